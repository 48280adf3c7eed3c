"""The seeded fault test, and the evidence that it can fail."""

import pytest

from tests.faults.campaign import run_campaign
from tests.faults.judge import FALSE_SUCCESS
from tests.faults.plan import STORIES


@pytest.mark.parametrize(
    "uploads", [17, pytest.param(300, marks=[pytest.mark.slow, pytest.mark.timeout(1800)])]
)
async def test_no_fault_gives_a_false_success_or_loses_an_upload(tmp_path, uploads):
    report = await run_campaign(tmp_path, uploads, seed=1)
    print(report.table())
    assert not report.failures, "\n".join(report.failures)


async def test_the_campaign_fails_when_an_existing_key_counts_as_proof(tmp_path):
    report = await run_campaign(tmp_path, len(STORIES), seed=1, names=["oss"], key_exists=True)
    assert report.count(FALSE_SUCCESS)
    assert any(FALSE_SUCCESS in failure for failure in report.failures)

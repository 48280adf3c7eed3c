"""The fault test for all writes, and the evidence that it can fail."""

import pytest

from tests.faults.writes import judge
from tests.faults.writes.campaign import Plan, run_campaign
from tests.faults.writes.stories import Story

LONG = pytest.mark.slow, pytest.mark.timeout(1800)
# For each fix: the story that needs it, and what goes wrong without it.
FIXES = {
    "client-check": (Story.hang_up_and_write_again, {judge.LOST, judge.SENT_FOR_NOBODY}),
    "read-check": (Story.read_over_a_bad_line, {judge.NEVER_SENT}),
    "locks": (Story.race_to_create, {judge.TWO_CREATORS}),
}


def violations_in(report):
    return {kind for kind in judge.VIOLATIONS if any(kind in text for text in report.failures)}


async def test_the_campaign_notices_each_missing_fix_and_each_missing_fault(tmp_path):
    stories, violations = zip(*FIXES.values(), strict=True)
    stories += (Story.race_to_create,)  # of these races, only some are close enough
    plan = Plan(400, clouds=("oss",), locks="file", without=tuple(FIXES), only=stories)
    report = await run_campaign(tmp_path, plan)
    print(report.table())
    assert violations_in(report) >= set().union(*violations)
    assert "oss: never occurred: calls dropped" in report.failures


@pytest.mark.parametrize("fix", [pytest.param(fix, marks=LONG) for fix in FIXES])
async def test_the_whole_campaign_fails_without_one_fix(tmp_path, fix):
    plan = Plan(1000, locks="file" if fix == "locks" else "none", without=(fix,))
    assert violations_in(await run_campaign(tmp_path, plan)) >= FIXES[fix][1]


@pytest.mark.parametrize(
    "plan",
    [
        Plan(300, clouds=("oss", "jss")),
        Plan(300, clouds=("cos",), locks="etcd"),
        *(pytest.param(Plan(10_000, locks=each), marks=LONG) for each in ("none", "file", "etcd")),
    ],
    ids=lambda plan: f"{plan.locks}-{plan.operations}",
)
async def test_no_fault_loses_or_corrupts_a_write(tmp_path, plan):
    report = await run_campaign(tmp_path, plan)
    print(report.table())
    assert not report.failures, "\n\n".join(report.failures)

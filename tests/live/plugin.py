"""The pytest plugin that aims tests/behaviour at a run's gateway, and passes the results back."""

import json
import os
from contextlib import nullcontext

import pytest

from tests.live.suite import ORDERS_VARIABLE, RESULT_MARK, Result

_DETAIL_CHARACTERS = 20_000


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    # Late, since boto3 must not be loaded before tests/conftest.py has cleared its environment.
    from tests.support.clients import RawClient
    from tests.support.stack import MIN_PART
    from tests.support.targets import NOT_APPLICABLE, TARGETS, Account, Target

    orders = json.loads(os.environ[ORDERS_VARIABLE])

    def start(folder):
        account = Account(RawClient(*orders["login"]), orders["bucket"], orders["prefix"])
        return nullcontext((account, None))

    min_part = MIN_PART[orders["dialect"]]
    target = Target("live", orders["unmet"], min_part, start, orders["store"], is_ours=False)
    config.stash[TARGETS] = [target]
    config.pluginmanager.register(_Reporter(lambda: config.stash[NOT_APPLICABLE]))


def _send(node_id, *fields):
    test = node_id.removeprefix("tests/behaviour/").replace("[live]", "").replace("[live-", "[")
    print(RESULT_MARK + json.dumps(Result(test, *fields)), flush=True)


class _Reporter:
    def __init__(self, not_applicable):
        self._not_applicable = not_applicable

    def pytest_collection_finish(self):
        for node_id, _, reason in self._not_applicable():
            _send(node_id, "not applicable", reason)

    def pytest_runtest_logreport(self, report):
        if report.failed:
            # Whole lines only: half a secret would not be recognised.
            detail = (report.longreprtext + "\n")[:_DETAIL_CHARACTERS].rpartition("\n")[0]
            _send(report.nodeid, "failed", detail, report.start, report.stop)
        elif hasattr(report, "wasxfail"):
            _send(report.nodeid, "limit", report.wasxfail)
        elif report.when == "call":
            _send(report.nodeid, "passed")

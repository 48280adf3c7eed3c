import sys

import pytest

from tests.consistency.tools import LAG, Replica, Site


@pytest.fixture
def site(stack, tmp_path, capsys):
    site = Site(stack, tmp_path)
    yield site
    site.close()
    log = capsys.readouterr().err
    sys.stderr.write(log)  # for the report of a failed test
    assert "unexpected_error" not in log


@pytest.fixture
def one(site) -> Replica:
    return site.replica()


@pytest.fixture
def other(site) -> Replica:
    return site.replica()


@pytest.fixture
def lagging(site):
    emulator = site.stack.emulator
    usual, emulator.listing_lag_seconds = emulator.listing_lag_seconds, LAG
    emulator.behaviours.add("stale-listing")
    yield emulator
    emulator.listing_lag_seconds = usual

"""The searches find no violation, and do find one when a safeguard is taken out."""

import itertools

import pytest

from tests.simulator.judge import rules
from tests.simulator.rig import faults
from tests.simulator.rig import history as h
from tests.simulator.rig.setups import BUCKET_KINDS, ELSEWHERE, OFF, ON
from tests.simulator.search import random_search
from tests.simulator.search.random_search import RandomRun
from tests.simulator.search.systematic_search import Cell, SystematicRun, cells_of, explore
from tests.simulator.search.tally import Outcome, Tally

RANDOM_RUNS = 60
# Parts of the systematic search that are quick, and rich in ways to go wrong.
CELLS = [
    ("bursts", "oss-plain-locks", "copy-at-vendor"),
    ("rivals", "oss-plain-nolocks", "delete"),
    ("singles", "oss-plain-locks", "put-kms"),
    ("singles", "oss-versioned-locks", "delete"),
]
SAFEGUARDS = {
    "client-check": (Cell("oss-plain-locks", "create"), rules.SENT_FOR_NOBODY),
    "lease-check": (Cell("jss-plain-locks", "swap"), rules.BROKEN_CONDITION),
    "at-most-once": (Cell("oss-versioned-locks", "delete"), rules.TWICE),
    "attribute-locks": (Cell("oss-plain-locks", "set-acl"), rules.OVERTAKEN),
    "second-look": (Cell("oss-plain-locks", "change-encryption"), rules.STALE_COPY),
    "intents": (Cell("oss-plain-locks", "copy-at-vendor"), rules.OVERTAKEN),
    "record-first": (Cell("oss-plain-locks", "complete"), rules.UNTRUE_ERROR),
    "read-check": (Cell("oss-plain-locks", "read"), rules.WRONG_READ),
    "locks": (Cell("jss-plain-locks", "swap"), rules.BROKEN_CONDITION),
    "proof": (Cell("oss-plain-nolocks", "complete"), rules.FALSE_SUCCESS),
}


def outcomes_of(stage, cell, without=()):
    assert cell in cells_of(stage)
    return (Outcome.of(run.name, history) for run, history in explore(stage, cell, without))


def random_outcomes(runs, without=()):
    for name in itertools.islice(random_search.runs(seed=1), runs):
        yield Outcome.of(name, RandomRun.named(name).play(without))


def assert_is_clean(outcome):
    assert not outcome.found, f"replay {outcome.run!r}"


@pytest.mark.parametrize(("stage", "setup", "write"), CELLS)
def test_the_systematic_search_finds_no_violation(stage, setup, write):
    for outcome in outcomes_of(stage, Cell(setup, write)):
        assert_is_clean(outcome)


def test_a_run_is_named_only_by_the_faults_that_struck():
    played = list(explore("rivals", Cell("jss-plain-nolocks", "read")))
    assert any(run.rival and not run.faults for run, _ in played)
    assert not any(run.places_not_reached(history) for run, history in played)


def test_the_random_search_finds_no_violation():
    for outcome in random_outcomes(RANDOM_RUNS // 5):
        assert_is_clean(outcome)


@pytest.mark.wide
def test_the_random_search_meets_every_kind_of_fault_and_request_and_finds_no_violation():
    tally = Tally()
    for outcome in random_outcomes(RANDOM_RUNS):
        assert_is_clean(outcome)
        tally.add(outcome)
    assert set(tally.faults) == set(faults.KINDS)
    on_uploads = h.CREATE_UPLOAD, h.PART, h.LIST_PARTS, h.ABORT
    on_buckets = h.LIST, h.LIST_VERSIONS, h.CREATE_BUCKET, h.DELETE_BUCKET
    assert set(tally.successes) >= {*h.WRITES, *h.READS, *on_uploads, *on_buckets}
    assert sum(tally.successes[kind] for kind in h.WRITES) > tally.operations / 8


def test_the_random_search_draws_every_kind_of_set_up():
    names = itertools.islice(random_search.runs(seed=1), 200)
    setups = [RandomRun.named(name).setup for name in names]
    assert {(each.cloud, each.bucket, each.locks) for each in setups} == {
        (cloud, kind, locks)
        for cloud, kinds in BUCKET_KINDS.items()
        for kind, locks in itertools.product(kinds, (True, False))
    }
    places = {tuple(replica.records for replica in each.replicas) for each in setups}
    assert places == {(ON, ON), (OFF, OFF), (ELSEWHERE, ELSEWHERE), (ON, ELSEWHERE), (OFF, ON)}


@pytest.mark.parametrize("safeguard", SAFEGUARDS)
def test_the_systematic_search_notices_a_missing_safeguard(safeguard):
    cell, rule = SAFEGUARDS[safeguard]
    stage = "rivals" if safeguard == "lease-check" else "singles"  # it takes a pause and a rival
    outcome = next(each for each in outcomes_of(stage, cell, [safeguard]) if rule in each.found)
    assert rule not in Outcome.of("", SystematicRun.named(outcome.run).play()).found


@pytest.mark.wide
@pytest.mark.parametrize("safeguard", ["client-check", "read-check", "locks"])
def test_the_random_search_notices_a_missing_safeguard(safeguard):
    _, rule = SAFEGUARDS[safeguard]
    assert any(rule in each.found for each in random_outcomes(RANDOM_RUNS, [safeguard]))

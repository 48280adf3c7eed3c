"""The searches find no violation, and do find one when a safeguard is taken out."""

import itertools

import pytest

from gateway.upstream.budget import RetryBudget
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
    pytest.param("bursts", "oss-plain-locks", "copy-at-vendor", marks=pytest.mark.wide),
    ("rivals", "oss-plain-nolocks", "delete"),
    ("singles", "oss-plain-locks", "put-kms"),
    ("singles", "oss-versioned-locks", "delete"),
]
# For each, a run of the systematic search that needs it, and the rule that breaks without it.
SAFEGUARDS = {
    "client-check": ("oss-plain-locks create w.1/head/1=hang-up:10", rules.SENT_FOR_NOBODY),
    "lease-check": (
        "jss-plain-locks swap w.1/head/1=pause:10 w.1/head/1+swap",
        rules.BROKEN_CONDITION,
    ),
    "at-most-once": ("oss-versioned-locks delete w.1/delete/1=late:10", rules.TWICE),
    "attribute-locks": ("oss-plain-locks set-acl w.1/set-acl/1=late:10", rules.OVERTAKEN),
    "second-look": (
        "oss-plain-locks change-encryption w.1/head/1+replace-metadata",
        rules.STALE_COPY,
    ),
    "intents": ("oss-plain-locks copy-at-vendor w.1/copy/1=crash:10", rules.OVERTAKEN),
    "record-first": (
        "oss-plain-locks complete w.1/write-result-record/1=throttled:0.35",
        rules.UNTRUE_ERROR,
    ),
    "read-check": ("oss-plain-locks read w.1/get/1=flip-in", rules.WRONG_READ),
    "locks": ("jss-plain-locks swap w.1/head/1+swap", rules.BROKEN_CONDITION),
    "proof": ("oss-plain-nolocks complete w.1/merge/1=late:10", rules.FALSE_SUCCESS),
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


@pytest.mark.parametrize("write", ["put-and-removal", "delete-and-removal"])
def test_the_systematic_search_strikes_the_removal_of_records_after_an_answer(write):
    name = f"jss-plain-nolocks {write} w.1/delete-object-record/1=late:10"
    history = SystematicRun.named(name).play()
    assert [call.kind for call in history.calls if call.fault] == ["delete-object-record"]
    assert_is_clean(Outcome.of(name, history))


def test_a_rival_that_comes_after_the_writes_answer_is_waited_for():
    name = "jss-plain-nolocks complete w.1/write-result-record/1=throttled:0.35 w.1/head/3+complete"
    history = SystematicRun.named(name).play()
    assert [each.answer for each in history.requests if each.label == "rival.1"] == ["NoSuchUpload"]


@pytest.mark.wide
def test_a_run_is_named_only_by_the_faults_that_struck():
    played = list(
        itertools.islice(explore("rivals", Cell("jss-plain-nolocks", "replace-metadata")), 200)
    )
    assert any(run.rival and not run.faults for run, _ in played)
    assert not any(run.places_not_reached(history) for run, history in played)


@pytest.mark.parametrize("retries", ["as usual", "never in the budget"])
def test_the_random_search_finds_no_violation(retries, monkeypatch):
    if retries != "as usual":
        monkeypatch.setattr(RetryBudget, "is_spent", lambda budget, bucket: True)
    for outcome in random_outcomes(RANDOM_RUNS // 10):
        assert_is_clean(outcome)


@pytest.mark.wide
@pytest.mark.timeout(900)  # nearly a CPU-minute, on a core that other workers share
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
def test_a_run_fails_only_without_its_safeguard(safeguard):
    name, rule = SAFEGUARDS[safeguard]
    assert rule in Outcome.of(name, SystematicRun.named(name).play([safeguard])).found
    assert_is_clean(Outcome.of(name, SystematicRun.named(name).play()))


@pytest.mark.wide
@pytest.mark.parametrize("safeguard", SAFEGUARDS)
def test_the_systematic_search_notices_a_missing_safeguard(safeguard):
    name, rule = SAFEGUARDS[safeguard]
    cell = Cell(*name.split()[:2])
    stage = "rivals" if safeguard == "lease-check" else "singles"  # it takes a pause and a rival
    outcome = next(each for each in outcomes_of(stage, cell, [safeguard]) if rule in each.found)
    assert rule not in Outcome.of("", SystematicRun.named(outcome.run).play()).found


@pytest.mark.wide
@pytest.mark.parametrize("safeguard", ["client-check", "read-check", "locks"])
def test_the_random_search_notices_a_missing_safeguard(safeguard):
    _, rule = SAFEGUARDS[safeguard]
    assert any(rule in each.found for each in random_outcomes(RANDOM_RUNS, [safeguard]))

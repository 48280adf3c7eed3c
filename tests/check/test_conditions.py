"""`check --probe` on conditional writes: what it sees, and what it advises."""

import asyncio

import pytest

from gateway.commands.check.guard_trials import RACERS
from tests.check.conftest import BAD, HARMLESS
from tests.check.stores import condition_holds, ignore_condition, is_conditional
from tests.check.test_probe import left_in
from tests.support.proxy import answer, lose_reply, vendor_error

RACES = {"guard in a race", "If-Match in a race"}
GUARDS = {"guard on a put", "guard on a copy", "guard only at Complete"}
MATCHES = {
    "If-Match on a put",
    "If-Match on a copy",
    "If-Match at Complete",
    "If-Match on a delete",
}
CONDITIONS = RACES | GUARDS | MATCHES


@pytest.fixture(autouse=True)
def only_the_trials_of_conditions(only):
    only(*CONDITIONS)


@pytest.fixture
def locks(tmp_path):
    return {"file": str(tmp_path / "locks")}


def is_racer(exchange):
    is_guarded = is_conditional(exchange) or any("forbid" in name for name in exchange.headers)
    return "/race-to-" in exchange.target and is_guarded


@pytest.mark.on("s3")
def test_a_store_that_ignores_conditions(stack, probe, locks):
    stack.proxy.on(is_conditional, ignore_condition)
    bare = probe()
    assert (bare.code, bare.judged(*BAD)) == (1, CONDITIONS)
    for point in CONDITIONS:
        assert "Set honours_conditions: false" in bare.points[point]["advice"]
        assert "Set locks" in bare.points[point]["advice"]

    locked = probe(locks=locks)
    assert (locked.code, locked.judged(HARMLESS) >= CONDITIONS) == (0, True)
    advised = probe(locks=locks, honours_conditions=False)
    assert (advised.code, advised.judged("not tried") >= CONDITIONS) == (0, True)
    assert all("locks keep the condition" in advised.points[each]["seen"] for each in CONDITIONS)
    assert all(advised.points[each]["assumed"].startswith("nothing") for each in CONDITIONS)


@pytest.mark.on("s3")
def test_a_store_that_judges_if_match_only_where_it_finds_an_object(stack, probe):
    stack.proxy.on(lambda each: is_conditional(each) and "-absent" in each.target, ignore_condition)
    outcome = probe()
    assert outcome.judged(*BAD) == MATCHES - {"If-Match on a delete"}
    assert outcome.points["If-Match on a put"]["seen"] == "accepted for a key that does not exist"


@pytest.mark.on("s3")
def test_only_the_writes_that_ignore_a_condition_are_named(stack, probe, locks):
    def is_copy_or_delete(exchange):
        return exchange.method == "DELETE" or "x-amz-copy-source" in exchange.headers

    stack.proxy.on(is_copy_or_delete, ignore_condition)
    outcome = probe(locks=locks | {"buckets": ["another-bucket"]})
    assert outcome.judged(*BAD) == {"guard on a copy", "If-Match on a copy", "If-Match on a delete"}


@pytest.mark.on("s3")
@pytest.mark.parametrize(("status", "code"), [(501, "NotImplemented"), (412, "PreconditionFailed")])
def test_locks_do_not_mend_a_store_that_refuses_every_condition(stack, probe, locks, status, code):
    stack.proxy.on(is_conditional, vendor_error("s3", status, code))
    outcome = probe(locks=locks)
    assert (outcome.judged("WRONG"), outcome.judged("FAILED")) == (GUARDS | MATCHES, RACES)
    for point in GUARDS | MATCHES:
        assert outcome.points[point]["advice"].endswith(
            "honours_conditions: false on this backend."
        )


@pytest.mark.on("s3")
def test_a_store_that_looks_first_and_writes_later(stack, probe):
    all_have_looked = {}

    async def look_then_write(exchange):
        assert await condition_holds(exchange)
        await all_have_looked.setdefault(exchange.target, asyncio.Barrier(RACERS)).wait()
        return await ignore_condition(exchange)

    stack.proxy.on(is_racer, look_then_write)
    outcome = probe()
    assert outcome.judged(*BAD) == RACES
    assert {outcome.points[each]["seen"] for each in RACES} == {"8 of 8 writers won one race"}


@pytest.mark.on("s3")
def test_a_racer_that_fails_does_not_hide_that_several_won(stack, probe):
    def is_creator(exchange):
        return is_racer(exchange) and "create" in exchange.target

    stack.proxy.on(is_creator, vendor_error("s3", 500, "InternalError"), times=1)
    stack.proxy.on(is_creator, ignore_condition)
    assert probe().row("guard in a race") == ("7 of 8 writers won one race", "WRONG")


@pytest.mark.on("s3")
def test_one_broken_connection_decides_nothing(stack, bucket, probe):
    stack.proxy.on(lambda each: each.target.endswith("guarded-put-new"), lose_reply, times=1)
    assert (probe().judged(*BAD), left_in(stack, bucket)) == (set(), [])


@pytest.mark.on("s3")
def test_a_loser_that_is_stored_all_the_same(stack, probe):
    async def store_and_refuse(exchange):
        await ignore_condition(exchange)
        return await vendor_error("s3", 412, "PreconditionFailed")(exchange)

    stack.proxy.on(is_conditional, store_and_refuse)
    outcome = probe()
    assert outcome.judged("WRONG") == CONDITIONS
    assert "was refused replaced the object" in outcome.points["guard in a race"]["seen"]


@pytest.mark.on("oss")
def test_a_racer_that_is_slowed_down_has_lost_and_a_failure_decides_nothing(stack, probe):
    stack.proxy.on(is_racer, vendor_error("oss", 503, "SlowDown"), times=2)
    assert probe().points["guard in a race"]["verdict"] == "as assumed"
    stack.proxy.on(is_racer, vendor_error("oss", 500, "InternalError"), times=1)
    assert probe().judged(*BAD) == {"guard in a race"}


@pytest.mark.on("cos", "oss")
def test_a_guard_that_is_not_atomic_matters_only_where_it_is_relied_on(stack, probe, locks):
    stack.proxy.on(is_racer, answer(200, ETag=f'"{"0" * 32}"'))
    relying = {"create_only": True} if stack.dialect == "cos" else {}
    outcome = probe(**relying)
    advice = outcome.points["guard in a race"]["advice"]
    assert outcome.judged(*BAD) == {"guard in a race"}
    assert "Set locks" in advice and ("Remove create_only" in advice) == bool(relying)
    assert probe(locks=locks, **relying).judged(*BAD, HARMLESS) == {"guard in a race"}
    if relying:
        row = probe().points["guard in a race"]
        assert (row["seen"], row["verdict"]) == ("8 of 8 writers won one race", "as assumed")

"""What a conditional write is told, with locks and without."""

import pytest

from tests.consistency.tools import (
    CREATE,
    DELETED,
    FAILED,
    MISSING,
    OK,
    WRITES,
    Replica,
    changes,
    etag_of,
    matching,
)
from tests.losses.helpers import Hold, overtaken
from tests.support.proxy import Exchange, lose_reply
from tests.support.stack import APPID

OTHER_ETAG = '"0123456789abcdef0123456789abcdef"'


def failed_condition(answer):
    assert answer.outcome == FAILED
    return answer.text_of("Condition")


def check_every_condition(replica, kind):
    key = kind.replace(" ", "-")
    first, second, third = (replica.prepare(kind, key, text) for text in (b"1", b"2", b"3"))
    assert first.send({"If-Match": OTHER_ETAG}).outcome == MISSING
    created = first.send(CREATE)
    assert created.outcome == OK

    assert failed_condition(second.send(CREATE)) == "If-None-Match"
    assert failed_condition(second.send({"If-None-Match": etag_of(created)})) == "If-None-Match"
    assert failed_condition(second.send({"If-Match": OTHER_ETAG})) == "If-Match"
    assert replica.read(key) == first.data

    assert second.send(matching(created)).outcome == OK
    assert failed_condition(third.send(matching(created))) == "If-Match"
    assert replica.read(key) == second.data
    last = third.send({"If-None-Match": etag_of(created)})
    assert (last.outcome, replica.read(key)) == (OK, third.data)

    assert failed_condition(replica.delete(key, matching(created))) == "If-Match"
    assert replica.delete(key, matching(last)).outcome == DELETED
    assert replica.delete(key, matching(last)).outcome == MISSING
    assert replica.put(key, b"4", matching(last)).outcome == MISSING
    assert replica.put(key, b"4", CREATE).outcome == OK


@pytest.mark.parametrize("kind", WRITES)
def test_every_condition_gets_s3s_answer(stack, one, kind):
    check_every_condition(one, kind)


@pytest.mark.on("cos", "oss", "s3")
@pytest.mark.parametrize("status", ["Enabled", "Suspended"])
def test_conditions_hold_under_versioning(stack, one, status):
    one.set_versioning("Enabled")
    one.set_versioning(status)
    for kind in ("put", "copy", "complete"):
        check_every_condition(one, kind)


@pytest.mark.on("cos", "jss")
def test_conditions_hold_without_records(stack, site):
    replica = site.replica({"records": {"enabled": False}})
    for kind in ("put", "complete"):
        check_every_condition(replica, kind)


@pytest.mark.on("s3")
def test_locks_stand_in_for_a_store_that_ignores_conditions(stack, site):
    check_every_condition(site.replica({"honours_conditions": False}), "put")
    assert not any({"If-Match", "If-None-Match"} & each.headers.keys() for each in site.proxy.seen)


def test_a_batch_delete_judges_each_key(stack, one):
    etags = {key: etag_of(one.put(key, key.encode())) for key in ("right", "wrong", "plain")}
    asked = {"right": etags["right"], "wrong": OTHER_ETAG, "missing": OTHER_ETAG, "plain": None}
    assert one.delete_many(asked) == {
        "right": None,
        "wrong": "PreconditionFailed",
        "missing": "NoSuchKey",
        "plain": None,
    }
    assert one.listed() == {"wrong": etags["wrong"]}


def test_a_conditional_complete_can_be_repeated_on_another_replica(stack, one, other):
    condition = CREATE
    for text in (b"created", b"swapped"):
        write = one.prepare("complete", "k", text)
        first, repeat = write.send(condition), write.send(condition, through=other)
        assert (first.outcome, repeat.outcome) == (OK, OK)
        assert etag_of(repeat) == etag_of(first)
        condition = matching(first)
    assert other.put("k", b"next", condition).outcome == OK


def test_one_of_many_racers_wins(stack, site, one, other):
    condition = CREATE
    for round_ in (b"create", b"swap"):
        writes = [
            replica.prepare(kind, "k", round_ + f"{kind}{number}".encode())
            for number, replica in enumerate((one, other))
            for kind in WRITES
        ]
        racing = [site.meanwhile(write.send, condition) for write in writes]
        outcomes = [each.result().outcome for each in racing]
        assert sorted(outcomes) == [OK] + [FAILED] * 7
        assert one.read("k") == writes[outcomes.index(OK)].data
        condition = matching(racing[outcomes.index(OK)].result())


@pytest.mark.on("cos", "oss", "s3")
def test_the_vendors_guard_is_sent_too(stack, site, one):
    assert one.put("k", b"1", CREATE).outcome == OK
    (put,) = (each for each in site.proxy.seen if each.is_data_put and "/k" in each.target)
    guard = "If-None-Match" if stack.dialect == "s3" else f"x-{stack.dialect}-forbid-overwrite"
    assert guard in put.headers


def assert_names_locks(answer):
    assert answer.outcome == (501, "NotImplemented")
    assert "`locks`" in answer.text_of("Message")


def test_without_locks_each_refusal_names_them(stack, site):
    replica = site.replica(
        {"honours_conditions": False} if stack.dialect == "s3" else {}, locks=None
    )
    old = replica.put("k", b"old")
    conditions = [matching(old), {"If-None-Match": OTHER_ETAG}, CREATE]
    if stack.dialect in ("cos", "oss"):
        replica.set_versioning("Enabled")
    for kind in WRITES:
        write = replica.prepare(kind, "k")
        for condition in conditions:
            assert_names_locks(write.send(condition))
    assert_names_locks(replica.delete("k", matching(old)))
    assert_names_locks(replica.ask_to_delete({"k": etag_of(old)}))
    assert replica.read("k") == b"old"


@pytest.mark.on("oss")
@pytest.mark.parametrize("kind", ["put", "copy", "complete"])
@pytest.mark.parametrize("reply", [Exchange.forward, lose_reply])
def test_no_creator_is_acknowledged_if_versioning_came_after_the_check(stack, site, kind, reply):
    replica = site.replica(locks=None)
    write = replica.prepare(kind, "k")
    with overtaken(Hold(stack, changes("k"), reply), write.send, CREATE) as created:
        replica.put("k")
        replica.set_versioning("Suspended")
    assert created.result().outcome == (503, "ServiceUnavailable")
    assert_names_locks(write.send(CREATE))


@pytest.mark.on("cos")
@pytest.mark.parametrize("pattern", ["alias", "{}", f"{{}}-{APPID}"])
def test_a_bucket_is_locked_under_all_its_names(stack, site, pattern):
    unlocked = stack.gateway.new_bucket()
    backends = {name: stack.vendor.backend() for name in ("main", "second")}
    url = site.replica(
        backends=backends,
        default_backend="main",
        buckets={"alias": {"backend": "second", "bucket": site.bucket}},
        locks=site.locks | {"buckets": [pattern.format(site.bucket)], "wait_seconds": 0.05},
    ).raw.url
    names = [Replica(url, name) for name in ("alias", site.bucket, f"{site.bucket}-{APPID}")]
    gate = site.gate(lambda each: each.is_data_put)
    holder = site.meanwhile(names[0].put, "k")
    gate.await_call()
    assert [each.put("k").status for each in names] == [503] * 3
    assert_names_locks(Replica(url, unlocked).put("k", b"", {"If-Match": OTHER_ETAG}))
    gate.let_through()
    assert holder.result().outcome == OK

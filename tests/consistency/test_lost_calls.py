"""A call without an answer is settled under the lock, and the lock outlasts it."""

import asyncio
import shutil

import pytest

from tests.consistency.tools import (
    CONFLICT,
    CREATE,
    CUSTOMER_KEY,
    DELETED,
    FAILED,
    OK,
    SHORT_LEASE,
    WRITES,
    changes,
    etag_of,
    matching,
    md5_base64,
)
from tests.losses.helpers import Hold, overtaken
from tests.support import proxy
from tests.support.process import wait_until
from tests.support.proxy import drop_request, lose_reply, vendor_error


@pytest.mark.parametrize("kind", WRITES)
def test_a_write_whose_reply_was_lost_succeeds_and_frees_the_key(stack, site, kind):
    replica, condition = site.replica(wait=2), CREATE
    for text in (b"created", b"swapped"):
        write = replica.prepare(kind, "k", text)
        site.proxy.on(changes("k"), lose_reply, times=1)
        answer = write.send(condition)
        assert (answer.outcome, replica.read("k")) == (OK, write.data)
        condition = matching(answer)
    site.proxy.on(changes("k"), lose_reply, times=1)
    assert replica.delete("k", condition).outcome == DELETED
    assert replica.put("k", b"again", CREATE).outcome == OK


@pytest.mark.on("cos", "oss")
def test_a_lost_reply_leaves_one_version(stack, site, one):
    one.set_versioning("Enabled")
    site.proxy.on(changes("k"), lose_reply, times=1)
    answer = one.put("k", b"1", CREATE)
    assert one.listed_versions() == {answer.headers["x-amz-version-id"]}


def test_a_streamed_put_that_lands_late_succeeds(stack, site, one):
    write, gate = one.prepare("streamed put", "k"), site.gate(changes("k"), cut=True)
    writer = site.meanwhile(write.send, CREATE)
    gate.await_call()
    assert site.replica(wait=0.2).put("k", b"rival", CREATE).outcome == CONFLICT
    gate.let_through()
    assert (writer.result().outcome, one.read("k")) == (OK, write.data)


@pytest.mark.on("cos", "oss", "s3")
def test_a_merge_that_meets_its_own_first_try_is_not_told_412(stack, site, one):
    write = one.prepare("complete", "k")
    first, second = site.gate(changes("k"), cut=True), site.gate(changes("k"))
    writer = site.meanwhile(write.send, CREATE)
    second.await_call()
    first.let_through()
    second.let_through()
    assert writer.result().outcome == OK
    assert etag_of(writer.result()) == one.listed()["k"]


@pytest.mark.on("jss")
def test_a_swallowed_put_is_503_and_frees_the_key_later(stack, site, one):
    replica = site.replica(lease=SHORT_LEASE)
    site.proxy.on(changes("k"), drop_request, times=1)
    assert replica.prepare("streamed put", "k").send(CREATE).status == 503
    assert one.put("k", b"next", CREATE).outcome == OK


@pytest.mark.on("oss")
def test_an_identical_predecessor_is_not_taken_for_the_writes_own_object(stack, site, one):
    assert one.put("k", b"same", CREATE).outcome == OK
    site.proxy.on(changes("k"), lose_reply)
    assert one.put("k", b"same", CREATE).outcome == FAILED


@pytest.mark.on("cos")
@pytest.mark.parametrize("kind", WRITES)
def test_a_refusal_frees_the_key_at_once(stack, site, one, kind):
    write = one.prepare(kind, "k")
    site.proxy.on(changes("k"), vendor_error("cos", 403, "AccessDenied"))
    assert write.send(CREATE).outcome == (403, "AccessDenied")
    site.proxy.rules.clear()
    assert site.replica(wait=0.05).put("k", b"next", CREATE).outcome == OK


@pytest.mark.on("cos")
@pytest.mark.parametrize("kind", WRITES)
def test_lost_replies_under_a_customer_key(stack, site, kind):
    replica, condition = site.replica(wait=2), CREATE
    for text in (b"1", b"2"):
        write = replica.prepare(kind, "k", text, CUSTOMER_KEY)
        site.proxy.on(changes("k"), lose_reply, times=1)
        answer = write.send(condition)
        assert answer.outcome == OK
        condition = matching(answer)
    assert replica.put("k", b"3", CUSTOMER_KEY | condition).outcome == OK


@pytest.mark.parametrize("kind", ["put", "complete"])
@pytest.mark.on("jss")
def test_a_lost_reply_to_a_write_of_identical_bytes(stack, site, kind):
    replica = site.replica(lease=2, wait=2)
    a, b = replica.prepare(kind, "k"), replica.prepare(kind, "k")
    first = a.send()
    site.proxy.on(changes("k"), lose_reply, times=1)
    assert b.send(matching(first)).outcome == OK


@pytest.mark.on("cos", "oss")
def test_a_settled_delete_names_its_marker(stack, site, one):
    one.set_versioning("Enabled")
    old = one.put("k")
    site.proxy.on(changes("k"), lose_reply, times=1)
    answer = one.delete("k", matching(old))
    assert answer.outcome == DELETED
    assert answer.headers["x-amz-delete-marker"] == "true"


@pytest.mark.on("oss")
@pytest.mark.parametrize("status", [500, 504])
def test_a_merge_that_goes_on_after_an_error_keeps_its_key(stack, site, one, status):
    old, write = one.put("k", b"old"), one.prepare("complete", "k")

    async def fail_while_it_runs(exchange):
        exchange.proxy.kept = asyncio.create_task(exchange.forward())
        await asyncio.to_thread(
            wait_until, lambda: one.ask("GET", "k", query=write.query).status == 404
        )
        return await vendor_error("oss", status, "InternalError")(exchange)

    stack.emulator.merge_seconds = 1
    site.proxy.seen.clear()
    site.proxy.on(changes("k"), fail_while_it_runs, times=1)
    merging = site.meanwhile(write.send, matching(old))
    wait_until(lambda: any(map(changes("k"), site.proxy.seen)))
    assert one.put("k", b"rival", matching(old)).outcome == FAILED
    assert (merging.result().outcome, one.read("k")) == (OK, write.data)


@pytest.mark.on("oss")
def test_the_versions_of_one_key_do_not_give_up_on_each_other(stack, site):
    replica = site.replica(lease=1, wait=0.05)
    replica.set_versioning("Enabled")
    ids = [replica.put("k").headers["x-amz-version-id"] for _ in range(20)]
    rows = "".join(f"<Object><Key>k</Key><VersionId>{each}</VersionId></Object>" for each in ids)
    body = f"<Delete>{rows}</Delete>".encode()
    site.proxy.on(changes("k"), drop_request, times=1)
    answer = replica.ask("POST", "", body, {"Content-MD5": md5_base64(body)}, "?delete")
    assert (answer.body.count(b"<Deleted>"), replica.listed_versions()) == (20, set())


@pytest.mark.on("jss")
def test_a_put_is_not_sent_again_once_the_locks_have_been_wiped(stack, site, one, other):
    hold = Hold(stack, changes("k"), vendor_error("jss", 503, "SlowDown"))
    with overtaken(hold, one.put, "k", b"first", CREATE) as first:
        shutil.rmtree(site.locks["file"])
        assert other.put("k", b"second", CREATE).outcome == OK
    assert (first.result().status, one.read("k")) == (503, b"second")


NAMELESS_404 = proxy.answer(404)  # with no request id


def is_head_of_k(exchange):
    return exchange.method == "HEAD" and exchange.target.endswith("/k")


def test_a_404_that_is_not_the_vendors_lets_no_creator_in(site, one):
    one.put("k", b"old")
    site.proxy.on(is_head_of_k, NAMELESS_404, times=1)
    assert (one.put("k", b"new", CREATE).outcome, one.read("k")) == (FAILED, b"old")


def test_a_404_that_is_not_the_vendors_does_not_hide_an_object(site, one):
    one.put("k", b"old")
    site.proxy.on(lambda each: each.target.endswith("/k"), NAMELESS_404)
    assert [one.ask(method, "k").status for method in ("HEAD", "GET")] == [500, 500]


def test_a_404_with_a_proxys_own_code_is_no_delete(stack, site):
    replica = site.replica(locks=None)
    replica.put("k", b"old")
    in_json, in_xml = b'{"code": "NoRoute"}', b"<Error><Code>NoRoute</Code></Error>"
    body = in_json if stack.dialect == "jss" else in_xml
    site.proxy.on(changes("k"), proxy.answer(404, body=body))
    assert (replica.delete("k").status, replica.read("k")) == (500, b"old")


def test_a_head_that_is_short_of_a_request_id_still_shows_a_missing_key(site, one):
    site.proxy.on(is_head_of_k, NAMELESS_404)
    assert one.put("k", b"new", CREATE).outcome == OK


@pytest.mark.on("cos", "oss")
def test_an_acl_that_reads_back_as_private_is_seen_to_have_landed(site, one):
    one.put("k", headers={"x-amz-acl": "public-read"})
    site.proxy.on(changes("k"), lose_reply, times=1)
    assert (
        one.ask("PUT", "k", b"", {"x-amz-acl": "bucket-owner-full-control"}, "?acl").status == 200
    )

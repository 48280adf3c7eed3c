"""Who holds a key's lock, for how long, and what the others are told."""

import re
import shutil
import signal
import time

import pytest

from tests.consistency.tools import (
    BUSY,
    CONFLICT,
    CREATE,
    DELETED,
    FAILED,
    LARGE,
    OK,
    WRITES,
    changes,
    matching,
)
from tests.losses.helpers import Hold, overtaken
from tests.support.etcd import Etcd
from tests.support.process import wait_until
from tests.support.stack import APPID


@pytest.mark.parametrize("kind", [*WRITES, "delete", "batch delete"])
@pytest.mark.on("cos", "jss")
def test_every_change_holds_the_lock_and_reads_go_on(stack, site, one, kind):
    impatient = site.replica(wait=0.05)
    old = one.put("k", b"old")
    deletes = {
        "delete": lambda: one.delete("k"),
        "batch delete": lambda: one.ask_to_delete({"k": None}),
    }
    change = deletes.get(kind) or one.prepare(kind, "k").send
    gate = site.gate(changes("k"))
    holder = site.meanwhile(change)
    gate.await_call()

    assert impatient.put("k").outcome == BUSY
    assert impatient.put("k", b"", matching(old)).outcome == CONFLICT
    assert impatient.read("k") == b"old"
    assert impatient.put("another").outcome == OK
    gate.let_through()
    assert holder.result().status in (200, 204)
    assert impatient.put("k").outcome == OK


@pytest.mark.on("oss")
def test_every_change_waits_for_the_lock_and_is_counted(stack, site, one):
    impatient = site.replica(wait=0.05)
    old = one.put("k", b"old")
    writes = [one.prepare(kind, "k") for kind in WRITES]
    gate = site.gate(changes("k"))
    holder = site.meanwhile(one.put, "k", b"holder")
    gate.await_call()
    for condition, outcome in ((None, BUSY), (matching(old), CONFLICT)):
        assert [write.send(condition, impatient).outcome for write in writes] == [outcome] * 4
        assert impatient.delete("k", condition).outcome == outcome
    assert impatient.delete_many({"k": None, "free": None}) == {"k": "SlowDown", "free": None}
    gate.let_through()
    assert (holder.result().outcome, one.read("k")) == (OK, b"holder")
    assert impatient.metric("lock_timeouts_total") == 11
    assert impatient.metric("lock_wait_duration_seconds_count") == 12
    assert impatient.metric("lock_wait_duration_seconds_sum") > 0.25


def test_a_slow_body_holds_no_lock_and_is_judged_at_its_end(stack, site, one):
    old, body = one.put("k", b"old"), b"x" * 3 * LARGE
    target = one.target("k")
    headers = one.raw.sign("PUT", target, body, matching(old) | {"Content-Length": str(len(body))})
    slow = one.raw.start("PUT", target, body[:-1], headers)
    wait_until(lambda: one.metric("requests_in_flight"))
    assert site.replica(wait=0.05).put("k", b"quick").outcome == OK
    slow.send(body[-1:])
    assert slow.getresponse().status == 412
    slow.close()
    assert one.read("k") == b"quick"


@pytest.mark.on("oss")
@pytest.mark.parametrize("kind", WRITES)
def test_a_hang_up_neither_frees_the_key_early_nor_blocks_it(stack, site, one, kind):
    write, gate = one.prepare(kind, "k"), site.gate(changes("k"))
    connection = write.start(CREATE)
    gate.await_call()
    connection.close()
    assert site.replica(wait=0.2).put("k", b"rival", CREATE).outcome == CONFLICT
    gate.let_through()
    assert site.replica(wait=10).put("k", b"rival", CREATE).outcome == FAILED
    assert one.read("k") == write.data


@pytest.mark.on("oss")
@pytest.mark.parametrize("kind", WRITES)
def test_a_waiter_that_has_left_writes_nothing(stack, site, one, other, kind):
    write, gate = other.prepare(kind, "k"), site.gate(changes("k"))
    holder = site.meanwhile(one.put, "k", b"holder")
    gate.await_call()
    wait_until(lambda: not other.metric("requests_in_flight"))
    connection = write.start()
    wait_until(lambda: other.metric("requests_in_flight"))
    connection.close()
    gate.let_through()
    wait_until(lambda: not other.metric("requests_in_flight"))
    assert site.replica(wait=10).put("k", b"next", matching(holder.result())).outcome == OK


def test_a_file_lock_adds_no_vendor_request_to_a_plain_put(stack, site, one):
    def calls_of(replica, key):
        site.proxy.seen.clear()
        assert replica.put(key).outcome == OK
        return [each.method for each in site.proxy.seen]

    assert calls_of(one, "a") == calls_of(site.replica(locks=None), "b")


@pytest.mark.on("oss")
def test_the_lease_is_renewed_while_the_vendor_works(stack, site):
    holding, gate = site.replica(lease=2), site.gate(changes("k"))
    holder = site.meanwhile(holding.put, "k", b"holder", CREATE)
    gate.await_call()
    assert site.replica(wait=2.5).put("k", b"rival", CREATE).outcome == CONFLICT
    gate.let_through()
    assert holder.result().outcome == OK
    assert holding.metric("leases_lapsed_total") == 0


@pytest.mark.on("cos")
@pytest.mark.parametrize("skew", [0, -45, 45])
def test_cos_signatures_end_within_the_lease(stack, site, skew):
    stack.emulator.clock_offset = skew

    replica = site.replica(lease=10)
    assert replica.read("k") is None
    writes = [replica.prepare(kind, "k").send for kind in ("put", "copy", "complete")]
    for change in (*writes, lambda: replica.delete("k")):
        site.proxy.seen.clear()
        assert change().outcome in (OK, DELETED)
        (call,) = filter(changes("k"), site.proxy.seen)
        end = int(re.search(r"q-sign-time=\d+;(\d+)", call.headers["Authorization"])[1])
        assert end <= time.time() + skew + 10


@pytest.mark.on("oss")
def test_the_log_names_the_option_that_turns_on_etcds_json_api(stack, site, tmp_path, capsys):
    """etcd 3.4 has the API off when it is started with `--config-file`."""
    with Etcd(tmp_path / "etcd", config_file=True) as etcd:
        replica = site.replica(locks={"etcd": etcd.settings})
        assert replica.put("k", b"new").outcome == (503, "ServiceUnavailable")
    assert re.search("lock_store_down.*enable-grpc-gateway", capsys.readouterr().err)


@pytest.mark.on("oss")
def test_with_etcd_down_writes_get_503_and_reads_go_on(stack, site, tmp_path):
    with Etcd(tmp_path / "etcd") as etcd:
        locks = {"etcd": etcd.settings, "wait_seconds": 0.2}
        replica, rival = site.replica(locks=locks), site.replica(locks=locks)
        writes = [replica.prepare(kind, "k") for kind in WRITES]
        gate = site.gate(changes("k"))
        holder = site.meanwhile(replica.put, "k", b"old", CREATE)
        gate.await_call()
        assert rival.put("k", b"rival", CREATE).outcome == CONFLICT
        gate.let_through()
        assert holder.result().outcome == OK

        etcd.kill()
        for change in (*(write.send for write in writes), lambda: replica.delete("k")):
            assert change().outcome == (503, "ServiceUnavailable")
        assert replica.ask_to_delete({"k": None, "j": None}).outcome == (503, "ServiceUnavailable")
        assert replica.read("k") == b"old"
        assert "k" in replica.listed()
        assert replica.metric("lock_store_errors_total") >= 6

        etcd.start()
        wait_until(lambda: replica.put("k", b"new", matching(holder.result())).outcome == OK)


@pytest.mark.slow
@pytest.mark.on("jss")
def test_workers_share_file_locks(stack, site):
    _, replica = site.process(workers=2)
    replica.put("counter", b"0")

    def add_five():
        added = 0
        while added < 5:
            seen = replica.ask("GET", "counter")
            answer = replica.put("counter", b"%d" % (int(seen.body) + 1), matching(seen))
            assert answer.outcome in (OK, FAILED)
            added += answer.outcome == OK

    for each in [site.meanwhile(add_five) for _ in range(6)]:
        each.result()
    assert replica.read("counter") == b"30"


@pytest.mark.slow
@pytest.mark.on("cos", "oss")
@pytest.mark.parametrize("kind", ["copy", "complete"])
def test_work_that_outlasts_its_killed_holder_keeps_the_next_writer_waiting(stack, site, one, kind):
    process, doomed = site.process()
    write = one.prepare(kind, "k")
    stack.emulator.merge_seconds = stack.emulator.copy_seconds = 8
    gate = site.gate(changes("k"))
    connection = write.start(CREATE, doomed)
    gate.await_call()
    gate.opened.set()
    process.kill()
    connection.close()
    assert one.put("k", b"rival", CREATE).outcome == FAILED
    assert one.read("k") == write.data
    assert one.metric("leases_lapsed_total") == 1
    if kind == "complete":
        assert one.put("k", b"later").outcome == OK
        assert write.send(CREATE).outcome == OK
        assert one.read("k") == b"later"


@pytest.mark.slow
@pytest.mark.on("jss")
@pytest.mark.parametrize("kind", ["put", "streamed put", "complete"])
def test_a_holder_that_was_paused_beyond_its_lease_sends_nothing(stack, site, one, kind):
    process, paused = site.process()
    write = one.prepare(kind, "k")
    judging = site.gate(lambda each: each.method == "HEAD" and each.target.endswith("/k"))
    writer = site.meanwhile(write.send, CREATE, paused)
    judging.await_call()
    process.process.send_signal(signal.SIGSTOP)
    try:
        judging.let_through()
        assert one.put("k", b"rival", CREATE).outcome == OK
    finally:
        process.process.send_signal(signal.SIGCONT)
    assert writer.result().outcome == (503, "ServiceUnavailable")
    assert one.read("k") == b"rival"
    assert process.metric("s3gateway_leases_lapsed_total") == 1


@pytest.mark.on("oss")
@pytest.mark.parametrize("records", [True, False])
def test_completing_an_upload_that_is_gone_leaves_the_key_free(stack, site, records):
    replica = site.replica({"records": {"enabled": records}}, wait=0.5)
    repeated, aborted = (replica.prepare("complete", "k") for _ in range(2))
    assert repeated.send().outcome == OK
    assert repeated.send().status == (200 if records else 404)
    assert replica.ask("DELETE", "k", query=aborted.query).outcome == DELETED
    assert aborted.send().outcome == (404, "NoSuchUpload")
    assert replica.put("k").outcome == OK


@pytest.mark.on("oss")
def test_a_complete_that_an_abort_overtakes_does_not_block_the_key(stack, site):
    replica = site.replica({"records": {"enabled": False}}, wait=0.5)
    write, gate = replica.prepare("complete", "k"), site.gate(changes("k"))
    sent = site.meanwhile(write.send)
    gate.await_call()
    replica.ask("DELETE", "k", query=write.query)
    gate.let_through()
    assert sent.result().status == 404
    assert replica.put("k").outcome == OK


@pytest.mark.on("cos")
def test_the_first_write_when_the_vendors_clock_is_ahead(stack, site):
    stack.emulator.clock_offset = 45
    assert site.replica().put("k").outcome == OK
    last = list(filter(changes("k"), site.proxy.seen))[-1]
    end = int(re.search(r"q-sign-time=\d+;(\d+)", last.headers["Authorization"])[1])
    assert end <= time.time() + 45 + 30


@pytest.mark.on("cos")
def test_a_backend_without_the_account_suffix_takes_the_lock_too(stack, site):
    backends = {"main": stack.vendor.backend(), "bare": stack.vendor.backend(appid=None)}
    replica = site.replica(
        backends=backends,
        default_backend="main",
        buckets={"full": {"backend": "bare", "bucket": f"{site.bucket}-{APPID}"}},
        locks=site.locks | {"buckets": [site.bucket], "wait_seconds": 0.05},
    )
    gate = site.gate(changes("k"))
    holder = site.meanwhile(replica.put, "k")
    gate.await_call()
    assert replica.raw.request("PUT", "/full/k", b"other").outcome == BUSY
    gate.let_through()
    assert holder.result().outcome == OK


@pytest.mark.on("jss")
@pytest.mark.parametrize("step", ["HEAD", "PUT"])
def test_one_creator_at_most_is_acknowledged_if_the_locks_are_wiped(stack, site, one, other, step):
    hold = Hold(stack, lambda each: each.method == step, holds_reply=step == "HEAD")
    with overtaken(hold, one.put, "k", b"first", CREATE) as first:
        shutil.rmtree(site.locks["file"])
        assert other.put("k", b"second", CREATE).outcome == OK
    assert first.result().outcome == (503, "ServiceUnavailable")
    assert step == "PUT" or one.read("k") == b"second"


@pytest.mark.on("cos", "oss", "jss")
def test_a_conditional_complete_is_never_acknowledged_if_the_locks_are_wiped(site, one, other):
    condition, write = matching(one.put("k")), one.prepare("complete", "k")
    gate = site.gate(changes("k"))
    first = site.meanwhile(write.send, condition)
    gate.await_call()
    shutil.rmtree(site.locks["file"])
    assert other.put("k", b"second", condition).outcome == OK
    gate.let_through()
    assert first.result().status in (500, 503)
    assert write.send(condition, through=other).outcome == (500, "InternalError")

"""Connections are bounded in number and memory, and those that have not signed go first."""

import signal
import socket
import subprocess
from contextlib import ExitStack

import pytest

from gateway.admission.policy import Admission
from gateway.config.schema import Settings
from tests.front.wire import read_answer, read_until_closed
from tests.overload.rig import Rig
from tests.support.process import wait_until
from tests.support.stack import backend_settings, gateway_settings

LONG_LINES = b"GET / HTTP/1.1\r\n" + b"a: %s\r\n" % (b"x" * 14_000) * 4
MANY_LINES = b"GET / HTTP/1.1\r\n" + b"".join(b"a%d: %s\r\n" % (n, b"x" * 99) for n in range(250))
UNSIGNED_GET = b"GET / HTTP/1.1\r\nHost: gateway.test\r\n\r\n"
UNSIGNED_PUT = b"PUT /bucket/k HTTP/1.1\r\nHost: a\r\nContent-Length: %d\r\n\r\n"
FLOODS = {
    "unfinished heads": (LONG_LINES, 0),
    "many headers": (MANY_LINES, 0),
    "finished heads": (MANY_LINES + b"Host: a\r\n\r\n", 0),
    "a head behind a request": (UNSIGNED_GET + MANY_LINES, 0),
    "pipelined requests whose answers are not read": (UNSIGNED_GET * 2000, 0),
    "refused bodies": (UNSIGNED_PUT % 999_999, 200_000),
}


def evicted(rig, limit):
    return rig.gateway.metric("s3gateway_connections_evicted_total", limit=limit)


def open_connections(rig):
    return rig.gateway.metric("s3gateway_connections")


def ask(rig, connection, client="quiet"):
    connection.sendall(rig.head("GET", "/bucket/5", client=client))
    return read_answer(connection).status


@pytest.mark.parametrize(
    ("flood", "count"),
    [
        ("unfinished heads", 4000),
        ("many headers", 4000),
        ("finished heads", 4000),
        ("a head behind a request", 4000),
        pytest.param("pipelined requests whose answers are not read", 1000, marks=pytest.mark.slow),
        ("refused bodies", 1000),
    ],
)
def test_what_unsigned_connections_send_stays_within_the_memory_bound(lab, flood, count):
    with Rig(lab, {"memory_mb": 64}) as rig, rig.connect() as kept:
        assert ask(rig, kept) == 200
        rig.crowd(count, *FLOODS[flood])
        rig.check_serves()
        assert evicted(rig, "memory") > count / 2
        assert ask(rig, kept) == 200
        rig.check_within_bound()


def test_an_idle_connection_does_not_keep_its_last_body(lab):
    request = UNSIGNED_PUT % 30_000 + bytes(30_000)

    def ask_on_new_connections(count):
        for _ in range(count):
            connection = rig.enter_context(rig.connect())
            connection.sendall(request)
            assert read_answer(connection).status == 403
        return rig.resident_bytes()

    with Rig(lab) as rig:
        before = ask_on_new_connections(50)
        assert ask_on_new_connections(500) - before < 500 * 16 * 1024


def test_a_burst_of_signed_puts_is_not_taken_for_a_flood(lab):
    with Rig(lab, {"memory_mb": 200}) as rig:
        crowd = rig.crowd(400)
        rig.gateway.process.send_signal(signal.SIGSTOP)  # so that it finds all of them in one round
        request = rig.head("PUT", "/bucket/k", 60_000) + bytes(60_000)

        async def send():
            for each in crowd:
                each.transport.write(request)

        lab.loop.run(send())
        rig.gateway.process.send_signal(signal.SIGCONT)
        wait_until(lambda: all(each.status or each.is_closed for each in crowd))
        assert [each.status for each in crowd] == [200] * 400


def test_silent_connections_cannot_use_up_the_file_descriptors(lab):
    with Rig(lab, files=256) as rig, rig.connect() as kept:
        assert ask(rig, kept) == 200
        rig.crowd(300)
        rig.check_serves()
        assert ask(rig, kept) == 200
        assert rig.gateway.metric("s3gateway_connections_limit") == 96
        assert open_connections(rig) <= 96 and evicted(rig, "connections") > 200
        assert [each for each in rig.gateway.log_lines() if each["level"] != "info"] == []


def test_handshakes_that_never_end_are_evicted_too(lab):
    with Rig(lab, tls=True, files=256) as rig, ExitStack() as stack:
        address = rig.gateway.raw.address
        silent = [stack.enter_context(socket.create_connection(address, 30)) for _ in range(300)]
        rig.check_serves()
        assert read_until_closed(silent[0]) == b""
        stack.close()
        wait_until(lambda: open_connections(rig) == 0)
        rig.check_within_bound()


def test_the_gateways_own_lack_of_files_is_not_blamed_on_the_vendor(lab):
    with Rig(lab) as rig, rig.connect() as kept:
        wait_until(lambda: open_connections(rig) == 1)
        with rig.without_free_files():
            kept.sendall(rig.head("GET", "/bucket/5"))
            assert read_answer(kept).outcome == (503, "SlowDown")
        assert rig.shed(limit="out_of_files") > 0
        assert rig.gateway.metric("s3gateway_upstream_faults_total") == 0
        assert ask(rig, kept) == 200


def test_a_client_with_many_idle_connections_loses_its_own(lab):
    with Rig(lab, {"max_connections": 50}) as rig, ExitStack() as stack:
        kept = stack.enter_context(rig.connect())
        assert ask(rig, kept) == 200
        for _ in range(120):
            assert ask(rig, stack.enter_context(rig.connect()), "noisy") == 200
        assert (open_connections(rig), evicted(rig, "connections")) == (50, 71)
        assert ask(rig, kept) == 200


def test_a_request_under_way_is_never_evicted(lab):
    with Rig(lab, {"max_connections": 20, "memory_mb": 64}) as rig, rig.connect() as slow:
        slow.sendall(rig.head("PUT", "/bucket/k", 2, "quiet") + b"a")
        wait_until(rig.in_flight)
        rig.crowd(200, LONG_LINES)
        wait_until(lambda: evicted(rig, "connections") >= 181)
        slow.sendall(b"b")
        assert read_answer(slow).status == 200


def test_nor_is_one_with_a_long_head_whose_client_has_no_memory_to_spare(lab):
    with Rig(lab, {"memory_mb": 64}) as rig, rig.connect() as slow:
        rig.download_until(lambda _: rig.reserved() > 32e6)
        busy = rig.in_flight()
        slow.sendall(rig.head("PUT", "/bucket/k", 2, headers={"a": "x" * 3000}) + b"a")
        wait_until(lambda: rig.in_flight() > busy)
        rig.crowd(600, LONG_LINES)
        wait_until(lambda: evicted(rig, "memory") > 300)
        slow.sendall(b"b")
        assert read_answer(slow).status == 200


def test_idle_connections_to_the_hosts_of_many_buckets_cannot_use_up_the_files(lab):
    with Rig(lab, files=256) as rig, rig.connect() as connection:
        for number in range(300):
            connection.sendall(rig.head("HEAD", f"/bucket-{number}/5"))
            assert read_answer(connection, "HEAD").status == 200
        rig.check_serves(bucket="second")


def test_no_answer_is_taken_for_that_of_a_request_lost_behind_an_upgrade(lab):
    upgrade = {"Upgrade": "h2c", "Connection": "Upgrade"}
    with Rig(lab) as rig, rig.connect() as connection:
        pair = rig.head("GET", "/bucket/2", headers=upgrade) + rig.head("GET", "/bucket/3")
        connection.sendall(pair)
        answers = read_until_closed(connection)
        assert answers.count(b"HTTP/1.1 200") == answers.count(b"Connection: close") == 1


def test_a_shutdown_answers_a_request_that_waits_behind_an_unread_answer(lab):
    with Rig(lab) as rig, socket.socket() as connection:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        connection.settimeout(30)
        connection.connect(rig.gateway.raw.address)
        connection.sendall(rig.head("GET", "/bucket/60000") + rig.head("GET", "/bucket/5"))
        wait_until(lambda: rig.gateway.metric("s3gateway_requests_total"))
        rig.gateway.process.terminate()
        with pytest.raises(subprocess.TimeoutExpired):
            rig.gateway.process.wait(1)
        assert read_until_closed(connection).count(b"HTTP/1.1 200") == 2


def test_refused_requests_leave_no_charge_on_their_connection(lab):
    request = UNSIGNED_GET.replace(b"Host", b"a: %s\r\nHost" % (b"x" * 15_000))
    with Rig(lab, {"memory_mb": 64}) as rig, ExitStack() as stack:
        for connection in [stack.enter_context(rig.connect()) for _ in range(100)]:
            for _ in range(12):
                connection.sendall(request)
                assert read_answer(connection).status == 403
        assert evicted(rig, "memory") == 0


def test_pipelined_requests_are_all_answered_in_order(lab):
    sizes = [5, 300_000, 6, 7, 70_000, 8]
    with Rig(lab) as rig, rig.connect() as connection:
        put = rig.head("PUT", "/bucket/k", 200_000) + bytes(200_000)
        gets = [rig.head("GET", f"/bucket/{size}") for size in sizes]
        last = rig.head("GET", "/bucket/9", headers={"Connection": "close"})
        connection.sendall(b"".join([gets[0], put, *gets[1:], last]))
        answers = read_until_closed(connection).split(b"HTTP/1.1 200 OK\r\n")[1:]
    assert [len(each.partition(b"\r\n\r\n")[2]) for each in answers] == [5, 0, *sizes[1:], 9]


@pytest.mark.parametrize(
    ("limits", "expected"),
    [({}, 4096), ({"max_requests": 2000}, 8000), ({"max_requests": 2000, "max_connections": 9}, 9)],
)
def test_the_default_leaves_room_for_a_raised_max_requests(monkeypatch, limits, expected):
    monkeypatch.setattr("resource.getrlimit", lambda _: (10**6, 10**6))
    settings = gateway_settings({"main": backend_settings("oss", "127.0.0.1:9")}, limits=limits)
    admission = Admission()
    admission.configure(Settings.model_validate(settings))
    assert admission.connections.limit == expected

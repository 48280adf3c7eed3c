"""When its client leaves, a read ends and is not sent again, and a write yields its place."""

import socket
import struct

import pytest

from tests.front.wire import read_answer, read_until_closed
from tests.overload.rig import Rig, content
from tests.support.process import wait_until
from tests.support.uploads import MIB


def reset(connection):
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    connection.close()


def codes(rig):
    return [each["code"] for each in rig.gateway.log_lines() if each["event"] == "request"]


@pytest.mark.parametrize("tls", [False, True], ids=["plain", "tls"])
def test_however_it_leaves_and_whatever_it_reads(lab, tls):
    reads = [("GET", ""), ("HEAD", ""), ("GET", "?tagging"), ("GET", "?uploadId=u")]
    with Rig(lab, tls=tls) as rig:
        for leave in (lambda connection: connection.close(), reset):
            for method, query in reads:
                connection = rig.connect()
                connection.sendall(rig.head(method, f"/bucket/silent{query}"))
                wait_until(lambda: rig.vendor.waiting)
                leave(connection)
                wait_until(lambda: rig.vendor.waiting == rig.in_flight() == 0)
        assert rig.vendor.asked == {"silent": 8}
        wait_until(lambda: codes(rig) == ["ClientDisconnected"] * 8)
        assert [each for each in rig.gateway.log_lines() if each["level"] != "info"] == []


def test_also_when_the_vendor_has_fallen_silent_within_the_body(lab):
    with Rig(lab) as rig:
        with rig.connect() as connection:
            connection.sendall(rig.head("GET", "/bucket/halting"))
            received = b""
            while not received.endswith(b"first"):  # with nothing unread, closing sends no reset
                received += connection.recv(9999)
        wait_until(lambda: rig.vendor.waiting == rig.in_flight() == 0)


def test_readers_that_gave_up_during_a_hang_keep_no_places(lab):
    with Rig(lab, {"max_requests": 256}) as rig:
        for tries in range(1, 7):
            readers = [rig.connect() for _ in range(200)]
            for each in readers:
                each.sendall(rig.head("GET", "/bucket/silent"))
            wait_until(lambda tries=tries: rig.vendor.asked["silent"] == 200 * tries)
            for each in readers:
                each.close()
            wait_until(lambda: rig.in_flight() == 0)
        rig.check_serves("noisy")
        assert (rig.vendor.asked["silent"], rig.shed()) == (1200, 0)


def test_writers_that_gave_up_yield_their_places_and_only_those(lab):
    with Rig(lab, {"max_requests": 40}) as rig:
        for tries in range(1, 6):
            writers = [rig.connect() for _ in range(30)]
            for each in writers:
                each.sendall(rig.head("PUT", "/bucket/silent", 1) + b"a")
            wait_until(lambda tries=tries: rig.vendor.waiting == 30 * tries)
            for each in writers:
                each.close()
        rig.check_serves("noisy")
        assert (rig.shed(), rig.in_flight()) == (0, 150)
        rig.crowd(60, rig.head("GET", "/bucket/silent"))
        wait_until(lambda: rig.in_flight() + rig.shed() == 210)
        assert 30 < rig.in_flight() - 150 < 40


def test_a_request_sent_right_after_a_large_answer_is_answered_despite_a_half_close(lab):
    with Rig(lab) as rig, socket.socket() as connection:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        connection.settimeout(30)
        connection.connect(rig.gateway.raw.address)
        connection.sendall(rig.head("GET", "/bucket/60000"))
        wait_until(lambda: codes(rig))  # its end is still in the kernel
        connection.sendall(rig.head("GET", "/bucket/5"))
        connection.shutdown(socket.SHUT_WR)
        _, first, second = read_until_closed(connection).split(b"HTTP/1.1 200 OK\r\n")
    assert first.endswith(content(60_000)) and second.endswith(b"\r\n\r\n" + content(5))


@pytest.mark.parametrize("size", [5, 70_000, 20 * MIB])
@pytest.mark.parametrize("has_begun", [False, True], ids=["at once", "within the answer"])
def test_a_client_that_only_stops_sending_gets_every_byte(lab, size, has_begun):
    with Rig(lab) as rig:
        for _ in range(5):
            with rig.connect() as connection:
                connection.sendall(rig.head("GET", f"/bucket/{size}"))
                if has_begun:
                    connection.recv(1, socket.MSG_PEEK)
                connection.shutdown(socket.SHUT_WR)
                assert read_answer(connection).body == content(size)

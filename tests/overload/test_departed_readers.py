"""A read ends when its client leaves, and is not sent again."""

import socket
import struct

import pytest

from tests.front.wire import read_answer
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

"""What a client can make happen at will leaves no work for the cycle collector.

A collection holds up all other clients, for tens of milliseconds beside a thousand requests.
"""

import asyncio
import base64
import gc
import hashlib
import socket
import weakref
from contextlib import suppress

import psutil
import pytest

from gateway.server import process
from tests.overload import uncollected
from tests.overload.rig import HUGE, Rig
from tests.overload.uncollected import garbage_of
from tests.support.process import wait_until
from tests.support.uploads import MIB

TIMES = 20
WRONG_MD5 = {"Content-MD5": "A" * 22 + "=="}


def served(rig):
    assert rig.request("GET", "/bucket/5").status == 200
    assert rig.request("PUT", "/bucket/k", bytes(MIB)).status == 200


def unknown_key(rig):
    assert rig.request("GET", "/bucket/5", client="stranger").status == 403


def not_http(rig):
    with rig.connect() as connection:
        connection.sendall(b"\0 nonsense\r\n\r\n")
        assert connection.recv(12).endswith(b" 400")


def broken_http_chunk(rig):
    with rig.connect() as connection:
        connection.sendall(
            b"PUT /bucket/k HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n"
        )
        assert connection.recv(12).endswith(b" 403")
        connection.sendall(b"no size\r\n")


def half_a_head(rig):
    with rig.connect() as connection:
        connection.sendall(b"GET /bucket/5 HTTP/1.1\r\n")


def no_handshake(rig):
    socket.create_connection(rig.gateway.raw.address).close()


def refused_body(rig):
    with rig.connect() as connection:
        connection.sendall(rig.head("PUT", "/bucket/k", HUGE, "stranger") + bytes(100_000))
        assert connection.recv(12).endswith(b" 403")


def abandoned_held_put(rig):
    with rig.connect() as connection:
        connection.sendall(rig.head("PUT", "/bucket/k", 4 * MIB) + bytes(MIB))


def abandoned_streamed_put(rig):
    asked = rig.vendor.asked["k"]
    with rig.connect() as connection:
        connection.sendall(rig.head("PUT", "/bucket/k", HUGE) + bytes(MIB))
        wait_until(lambda: rig.vendor.asked["k"] > asked)


def put_that_the_vendor_drops(rig):
    (writer,) = rig.crowd(1, rig.head("PUT", "/bucket/dropped", HUGE), HUGE)
    wait_until(lambda: writer.status or writer.is_closed)
    rig.disperse()


def abandoned_download(rig):
    with rig.connect() as connection:
        connection.sendall(rig.head("GET", f"/bucket/{HUGE}"))
        assert connection.recv(12).endswith(b" 200")


def reader_who_gives_up(rig):
    asked = rig.vendor.asked["silent"]
    with rig.connect() as connection:
        connection.sendall(rig.head("GET", "/bucket/silent"))
        wait_until(lambda: rig.vendor.asked["silent"] > asked)


def download_that_the_vendor_cuts(rig):
    with rig.connect() as connection, suppress(OSError):
        connection.sendall(rig.head("GET", "/bucket/cut"))
        while connection.recv(MIB):
            pass


def listing_that_the_vendor_cuts(rig):
    assert rig.request("GET", "/bucket?prefix=cut").status >= 500


def put_that_the_vendor_denies(rig):
    assert rig.request("PUT", "/bucket/denied", bytes(MIB)).status >= 400


def wrong_digest(rig):
    for size in (MIB, 9 * MIB):
        assert rig.request("PUT", "/bucket/k", bytes(size), headers=WRONG_MD5).status == 400


def malformed_document(rig):
    body = b"<Delete>" + b"<Object><Key>k</Key></Object>" * 900
    md5 = {"Content-MD5": base64.b64encode(hashlib.md5(body).digest()).decode()}
    assert b"MalformedXML" in rig.request("POST", "/bucket?delete", body, headers=md5).body


def pipeline_left_behind(rig):
    with rig.connect() as connection:
        put = rig.head("PUT", "/bucket/k", 5) + bytes(5)
        connection.sendall(rig.head("GET", f"/bucket/{HUGE}") + put)
        assert connection.recv(12).endswith(b" 200")


@pytest.mark.parametrize("tls", [False, True], ids=["plain", "tls"])
@pytest.mark.parametrize(
    "event",
    [
        served,
        unknown_key,
        not_http,
        broken_http_chunk,
        half_a_head,
        no_handshake,
        refused_body,
        abandoned_held_put,
        abandoned_streamed_put,
        put_that_the_vendor_drops,
        abandoned_download,
        reader_who_gives_up,
        download_that_the_vendor_cuts,
        listing_that_the_vendor_cuts,
        put_that_the_vendor_denies,
        wrong_digest,
        malformed_document,
        pipeline_left_behind,
    ],
)
def test_it_leaves_no_cycle(lab, event, tls):
    with Rig(lab, tls=tls, command=uncollected.COMMAND) as rig:
        event(rig)  # the first of a kind may import modules
        garbage_of(rig.gateway)
        for _ in range(TIMES):
            event(rig)
        left = garbage_of(rig.gateway)
        assert left["objects"] < TIMES, left["commonest"]


def test_large_cycles_are_collected_though_they_are_too_few_for_python(monkeypatch):
    class Knot:
        pass

    async def leave_garbage():
        knot = Knot()
        knot.itself, knot.ballast = knot, b"x" * 100_000_000
        alive = weakref.ref(knot)
        del knot
        assert alive()
        tidying = asyncio.create_task(process.keep_giving_memory_back(lambda: before))
        while alive():
            await asyncio.sleep(0.01)
        tidying.cancel()

    before = psutil.Process().memory_info().rss
    monkeypatch.setattr(process, "_GIVE_BACK_SECONDS", 10**6)
    monkeypatch.setattr(process, "_MOST_UNCHARGED_BYTES", 50_000_000)
    gc.disable()
    try:
        asyncio.run(asyncio.wait_for(leave_garbage(), 30))
    finally:
        gc.enable()

"""A large download is read in large pieces, and no byte of it is kept waiting for the next."""

import asyncio
import socket

import pytest

from gateway.upstream import low_water
from tests.faults import wire as vendor_wire
from tests.front import wire
from tests.support.stack import backend_settings

MIB = 2**20
HEAD = (
    b'HTTP/1.1 200 OK\r\nContent-Length: %d\r\nETag: "opaque"\r\n'
    b"Last-Modified: Thu, 01 Jan 2026 00:00:00 GMT\r\n\r\n"
)


@pytest.fixture
def marks(monkeypatch):
    """The marks that the kernel has taken. However busy the machine is, a burst counts as fast."""
    taken, set_low_water = [], low_water.set_low_water

    def recorded(transport, size):
        set_low_water(transport, size)
        opened = transport.get_extra_info("socket")
        taken.append(opened.getsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT))

    monkeypatch.setattr(low_water, "set_low_water", recorded)
    monkeypatch.setattr(low_water, "_FAST_SECONDS", 1)
    return taken


def test_bytes_arrive_although_the_vendor_pauses_after_a_burst(lab, marks):
    burst, goes_on = 4 * MIB + 10, asyncio.Event()

    async def handle(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(HEAD % (burst + 4 * MIB) + bytes(burst))
        await goes_on.wait()
        writer.write(bytes(4 * MIB))
        await vendor_wire.never()

    async def go_on():
        goes_on.set()

    raw = lab.gateway({"oss": backend_settings("oss", vendor_wire.serve(lab, handle))}).raw
    with wire.connect(raw) as connection, connection.makefile("rb") as answer:
        connection.sendall(wire.head("GET", "/bucket/k", raw.sign("GET", "/bucket/k")))
        while answer.readline().strip():
            pass
        assert len(answer.read(burst)) == burst
        lab.loop.run(go_on())
        assert len(answer.read(4 * MIB)) == 4 * MIB
    assert marks[0] > 1 and marks[-1] == 1


def test_a_small_reply_is_heard_on_the_connection_of_a_large_one(lab, marks):
    sizes = [8 * MIB + 1, 4]

    async def handle(reader, writer):
        for size in sizes:
            await reader.readuntil(b"\r\n\r\n")
            writer.write(HEAD % size + bytes(size))
        await vendor_wire.never()

    raw = lab.gateway({"oss": backend_settings("oss", vendor_wire.serve(lab, handle))}).raw
    assert [len(raw.request("GET", "/bucket/k").body) for _ in sizes] == sizes
    assert marks[0] > 1 and marks[-1] == 1

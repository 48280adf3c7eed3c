"""Bare TCP stand-ins for a vendor, for faults below HTTP."""

import asyncio
import socket
import struct
from contextlib import asynccontextmanager, suppress

from gateway.server.lifecycle import address_of
from tests.support.stack import listen

PIECE = 32 * 1024


@asynccontextmanager
async def _serving(handle, listener):
    async def closing(reader, writer):
        with suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
            await handle(reader, writer)
        writer.transport.abort()

    async with await asyncio.start_server(closing, sock=listener, limit=PIECE):
        yield


def serve(lab, handle):
    """The address at which `await handle(reader, writer)` takes each connection."""
    listener = listen()
    # With a small window, what the handler has not read stays on the sender's side.
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, PIECE)
    lab.loop.enter(_serving(handle, listener))
    return str(address_of(listener))


def reset(writer):
    linger = struct.pack("ii", 1, 0)
    writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
    writer.transport.abort()


async def never():
    await asyncio.Event().wait()


async def relay(reader, writer, address, inspect):
    """Joins a connection to the vendor. `await inspect(piece)` sees what the gateway sends.

    The connection is reset, with that piece undelivered, if it returns False.
    """
    host, port = address.split(":")
    vendor_reader, vendor_writer = await asyncio.open_connection(host, int(port))

    async def replies():
        with suppress(OSError):
            while piece := await vendor_reader.read(PIECE):
                writer.write(piece)
                await writer.drain()

    replying = asyncio.create_task(replies())
    try:
        while piece := await reader.read(PIECE):
            if await inspect(piece) is False:
                reset(writer)
                return
            vendor_writer.write(piece)
            await vendor_writer.drain()
    finally:
        replying.cancel()
        vendor_writer.close()


def gateway_through(lab, vendor, handle, **backend):
    """A gateway whose connections to `vendor` all go to `handle`."""
    return lab.gateway(
        {vendor.dialect: vendor.backend(**backend) | {"connect_to": serve(lab, handle)}}
    )

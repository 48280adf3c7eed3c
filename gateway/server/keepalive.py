"""The connection of a slow reply, between its early 200 and its end."""

import asyncio
import socket
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import cast

from aiohttp import web
from aiohttp.http import StreamWriter

from gateway import metrics

# Without the second, nginx would keep the spaces in its buffer.
HEADERS = {"content-type": "application/xml", "X-Accel-Buffering": "no"}


@contextmanager
def sending_spaces(request: web.BaseRequest, seconds: float, backend: str) -> Iterator[None]:
    """From a bare timer, since a task's round for each space costs several times as much."""
    loop, sent = asyncio.get_running_loop(), metrics.keepalives(backend)
    space = b"1\r\n \r\n" if _is_chunked(request) else b" "
    timer: asyncio.TimerHandle

    def send() -> None:
        nonlocal timer
        if (transport := request.transport) and not transport.is_closing():
            transport.write(space)
            sent.inc()
            timer = loop.call_later(seconds, send)

    timer = loop.call_later(seconds, send)
    try:
        yield
    finally:
        timer.cancel()


def break_off(request: web.BaseRequest) -> None:
    """Ends the reply so that the client's HTTP library reports a failure."""
    if transport := request.transport:
        if not _is_chunked(request):  # in HTTP/1.0 a body ends with a close, so this takes a reset
            with suppress(OSError, AttributeError):
                transport.get_extra_info("socket").setsockopt(
                    socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)
                )
        transport.abort()


def _is_chunked(request: web.BaseRequest) -> bool:
    return cast(StreamWriter, request.writer).chunked

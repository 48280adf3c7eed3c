"""The body of a slow reply: spaces for as long as the work takes, and then a document.

Its end must be unmistakable, since many clients take a 200 that merely stops for a success. Chunks
see to that. HTTP/1.0, which nginx speaks by default, has none, so there the reply states a length
with room to spare, and spaces fill what is left.
"""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from typing import cast

from aiohttp import HttpVersion11, web
from aiohttp.http import StreamWriter

from gateway import metrics

_MOST_SPACES = 32 * 1024  # within a stated length; hours of them at the default pace


class SlowBody:
    def __init__(self, request: web.BaseRequest, most_document_bytes: int) -> None:
        self._request = request
        self._writer = cast(StreamWriter, request.writer)
        self._most_document_bytes = most_document_bytes
        # Without the second, nginx would keep the spaces in its buffer.
        self.headers = {"content-type": "application/xml", "X-Accel-Buffering": "no"}
        if request.version < HttpVersion11:
            self.headers["Content-Length"] = str(_MOST_SPACES + most_document_bytes)

    @contextmanager
    def sending_spaces(self, seconds: float, backend: str) -> Iterator[None]:
        """From a bare timer, since a task's round for each space costs several times as much."""
        self._send_space_in(seconds, backend)
        try:
            yield
        finally:
            self._timer.cancel()

    def _send_space_in(self, seconds: float, backend: str) -> None:
        loop = asyncio.get_running_loop()
        self._timer = loop.call_later(seconds, self._send_space, seconds, backend)

    def _send_space(self, seconds: float, backend: str) -> None:
        transport, writer = self._request.transport, self._writer
        if not transport or transport.is_closing():
            return
        if writer.length is not None:
            if writer.length <= self._most_document_bytes:
                return
            writer.length -= 1
        transport.write(b"1\r\n \r\n" if writer.chunked else b" ")
        metrics.keepalives(backend).inc()
        self._send_space_in(seconds, backend)

    async def end_with(self, document: bytes) -> None:
        room = self._writer.length
        if room is not None and len(document) > room:  # cut to fit, it would look whole
            raise OverflowError
        await self._writer.write(document.rjust(room or 0))

    async def break_off_with(self, document: bytes) -> None:
        """For an `Error`. The client's HTTP library reports a failure, as would its XML parser."""
        await self._writer.write(document.removesuffix(b"</Error>"))
        if transport := self._request.transport:
            transport.abort()

"""An answer whose head and body leave in one write."""

import time
from http import HTTPStatus
from typing import cast

from aiohttp import HttpVersion11, web
from aiohttp.http import StreamWriter

from gateway.s3.dates import http_date
from gateway.transports import next_round

_PHRASES = {status.value: status.phrase for status in HTTPStatus}
_CONTROL_BYTES = bytes([*range(0x09), *range(0x0A, 0x20), 0x7F])  # all but the tab


class SmallAnswer:
    """All that aiohttp's server asks of a response, at a fraction of the CPU of its own."""

    __slots__ = ("_wire", "keep_alive")

    def __init__(
        self,
        request: web.BaseRequest,
        status: int,
        headers: dict[str, str],
        body: bytes,
        *,
        closes_connection: bool,
    ) -> None:
        """Adds HTTP's own headers to `headers`. Raises ValueError if they cannot be sent."""
        version = request.version
        self.keep_alive = request.keep_alive and not closes_connection
        if self.keep_alive != (version >= HttpVersion11):
            headers["Connection"] = "keep-alive" if self.keep_alive else "close"
        if status in (204, 304):
            body = b""
        elif request.method == "HEAD":
            if body:
                headers["Content-Length"] = str(len(body))
            body = b""
        elif headers.setdefault("Content-Length", length := str(len(body))) != length:
            raise ValueError("a body of another length than stated")
        headers["Date"] = http_date(int(time.time()))

        status_line = f"HTTP/{version.major}.{version.minor} {status} {_PHRASES.get(status, '')}"
        lines = [status_line, *map(": ".join, headers.items()), "\r\n"]
        head = "\r\n".join(lines).encode("utf-8", "surrogateescape")
        if len(head) - len(head.translate(None, _CONTROL_BYTES)) != 2 * len(lines):
            raise ValueError("a control character in a header")
        self._wire = head + body

    async def prepare(self, request: web.BaseRequest) -> None:
        await next_round()
        writer = cast(StreamWriter, request.writer)
        writer._write(self._wire)
        if request.protocol.writing_paused:
            await writer.drain()

    async def write_eof(self) -> None:
        """`prepare` has sent everything."""

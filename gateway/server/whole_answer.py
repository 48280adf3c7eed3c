"""An answer whose body is at hand, sent in one write."""

import re
import time
from http import HTTPStatus

from aiohttp import HttpVersion11, web

from gateway.s3.dates import http_date
from gateway.transports import next_round

_PHRASES = {status.value: status.phrase for status in HTTPStatus}
_CONTROL = re.compile(rb"[\x00-\x08\x0a-\x1f\x7f]")
_CONTROL_BYTES = bytes(byte for byte in range(256) if _CONTROL.match(bytes([byte])))


class WholeAnswer:
    """What aiohttp's server asks of a response. Its own `Response` costs a tenth of a small get."""

    __slots__ = ("_unsent", "keep_alive")

    def __init__(
        self,
        request: web.BaseRequest,
        status: int,
        headers: dict[str, str],
        body: bytes,
        *,
        closes_connection: bool,
    ) -> None:
        """It completes `headers`. Those of a HEAD may state the length of the body left out."""
        self.keep_alive = request.keep_alive and not closes_connection
        version = request.version
        if status in (204, 304):
            body = b""
        elif request.method == "HEAD":
            body = b""
        else:
            headers["Content-Length"] = str(len(body))
        headers["Date"] = http_date(int(time.time()))
        if self.keep_alive != (version >= HttpVersion11):
            headers["Connection"] = "keep-alive" if self.keep_alive else "close"
        lines = "\r\n".join(map(": ".join, headers.items()))
        phrase = _PHRASES.get(status, "")
        head = f"HTTP/{version.major}.{version.minor} {status} {phrase}\r\n{lines}\r\n\r\n".encode()
        if len(head) - len(head.translate(None, _CONTROL_BYTES)) != 2 * (len(headers) + 2):
            raise ValueError("a control character in an answer's head")
        self._unsent = head + body

    async def prepare(self, request: web.BaseRequest) -> None:
        if unsent := self._unsent:
            self._unsent = b""
            await next_round()
            await request.writer.write_eof(unsent)

    async def write_eof(self) -> None:
        """`prepare` has sent everything."""

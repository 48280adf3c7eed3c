"""One client connection: time-outs, half-closes, and HTTP that cannot be parsed."""

import asyncio
import random
from collections.abc import Awaitable, Callable
from typing import Any, cast

from aiohttp import StreamReader, web
from aiohttp.http import RawRequestMessage
from aiohttp.http_exceptions import HttpProcessingError, LineTooLong
from aiohttp.streams import EMPTY_PAYLOAD
from aiohttp.web_protocol import RequestPayloadError, _ErrInfo
from yarl import URL

from gateway import logs, metrics
from gateway.config.schema import LimitSettings
from gateway.s3 import limits, results
from gateway.s3.errors import S3Error
from gateway.server.body_reader import BODY_ERRORS
from gateway.transports import StallGuard, shrink_reads

Handler = Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]

SERVER_NAME = "s3-dialect-gateway"
_ROOT = URL("/")


def new_request_id() -> str:
    return f"{random.getrandbits(64):016X}"


class Connection(web.RequestHandler):
    __slots__ = ("_guard", "_head_bytes", "_last_body", "_stall_seconds", "has_stopped_sending")

    def __init__(self, server: web.Server, settings: LimitSettings) -> None:
        super().__init__(
            server,
            loop=asyncio.get_running_loop(),
            access_log=None,  # type: ignore[arg-type]
            auto_decompress=False,
            # aiohttp also counts this while a request's head is still arriving.
            keepalive_timeout=settings.idle_seconds,
            max_line_size=limits.HEADER_BYTES,
            max_field_size=limits.HEADER_BYTES,
            max_headers=limits.HEADER_COUNT,
        )
        self._stall_seconds = settings.stall_seconds
        self._last_body: StreamReader = EMPTY_PAYLOAD
        self._head_bytes = 0
        self.has_stopped_sending = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        writable = cast(asyncio.Transport, transport)
        shrink_reads(writable)
        self._guard = StallGuard(writable, self._stall_seconds)
        # With any unsent byte pausing the writer, the guard sees every reader that has stalled.
        writable.set_write_buffer_limits(high=1)

    def pause_writing(self) -> None:
        super().pause_writing()
        self._guard.start()

    def resume_writing(self) -> None:
        self._guard.stop()
        super().resume_writing()

    def connection_lost(self, exc: BaseException | None) -> None:
        self._guard.stop()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        if self._head_bytes > limits.HEAD_BYTES:
            return
        body, parsed = self._last_body, self._request_count
        in_head = body.is_eof()
        super().data_received(data)
        if self._request_count != parsed:
            self._head_bytes, self._last_body = 0, self._messages[-1][1]
            if not body.is_eof():  # broken chunked framing; aiohttp would leave its reader waiting
                body.set_exception(RequestPayloadError())
        elif in_head:
            # aiohttp limits each line and their number, which together allow megabytes.
            self._head_bytes += len(data)
            if self._head_bytes > limits.HEAD_BYTES:
                self._refuse_head()

    def _refuse_head(self) -> None:
        too_long = LineTooLong(b"", limits.HEAD_BYTES)
        self._messages.append((_ErrInfo(400, too_long, ""), EMPTY_PAYLOAD))
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    def eof_received(self) -> bool:  # type: ignore[override]
        """A client that has only stopped sending still gets its answer."""
        self.has_stopped_sending = True
        is_idle = self._waiter is not None and not self._waiter.done()
        if is_idle or self.ssl_context:
            return False
        if not self._last_body.is_eof():
            self._last_body.set_exception(ConnectionResetError())
        self.close()
        return True

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        """aiohttp's own version would log and echo the offending bytes, secrets and all."""
        if not isinstance(exc, HttpProcessingError):
            return super().handle_error(request, status, exc, message)
        too_large = isinstance(exc, LineTooLong) or "Too many headers" in exc.message
        error = S3Error("InvalidRequest", "The request is not valid HTTP.")
        if too_large:
            error = S3Error("RequestHeaderSectionTooLarge")
        request_id = new_request_id()
        metrics.requests("Unknown", "", error.code).inc()
        logs.info("request", request_id=request_id, status=error.status, code=error.code)
        response = web.Response(
            status=error.status,
            body=results.error(error, "", request_id),
            content_type="application/xml",
            headers={"Server": SERVER_NAME, "x-amz-request-id": request_id},
        )
        response.force_close()
        return response

    def log_exception(self, *args: object, **kwargs: object) -> None:
        # Raised again when aiohttp drains a broken body; the request's own line has told of it.
        if not isinstance(kwargs.get("exc_info"), BODY_ERRORS):
            super().log_exception(*args, **kwargs)


class S3Server(web.Server):
    def __init__(self, handler: Handler, settings: Callable[[], LimitSettings]) -> None:
        super().__init__(handler)
        self._limits = settings

    def __call__(self) -> Connection:
        return Connection(self, self._limits())

    def _make_request(self, message: RawRequestMessage, *rest: Any) -> web.BaseRequest:
        # Only the raw target is used, and aiohttp fails on some hosts of an absolute one.
        if message.url.absolute:
            message = message._replace(url=_ROOT)
        return super()._make_request(message, *rest)

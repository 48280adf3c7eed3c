"""One client connection: time-outs, half-closes, and HTTP that cannot be parsed."""

import asyncio
import secrets
from collections.abc import Awaitable, Callable
from typing import cast

from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError, LineTooLong
from aiohttp.web_protocol import RequestPayloadError

from gateway import logs, metrics
from gateway.config.schema import LimitSettings
from gateway.s3 import limits, results
from gateway.s3.errors import S3Error
from gateway.stall import StallGuard

Handler = Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]

SERVER_NAME = "s3-dialect-gateway"


def new_request_id() -> str:
    return secrets.token_hex(8).upper()


class Connection(web.RequestHandler):
    __slots__ = ("_guard", "_stall_seconds")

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

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        writable = cast(asyncio.Transport, transport)
        # With any unsent byte pausing the writer, the guard sees every reader that has stalled.
        writable.set_write_buffer_limits(high=1)
        self._guard = StallGuard(writable, self._stall_seconds)

    def pause_writing(self) -> None:
        super().pause_writing()
        self._guard.start()

    def resume_writing(self) -> None:
        self._guard.stop()
        super().resume_writing()

    def connection_lost(self, exc: BaseException | None) -> None:
        self._guard.stop()
        super().connection_lost(exc)

    def eof_received(self) -> bool:  # type: ignore[override]
        """A client that has only stopped sending still gets its answer."""
        bodies = [body for _, body in self._messages]
        if self._current_request:
            bodies.append(self._current_request.content)
        if not bodies or self.ssl_context:
            return False
        for body in bodies:
            if not body.is_eof():
                body.set_exception(ConnectionResetError())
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
        if not isinstance(kwargs.get("exc_info"), _BODY_ERRORS):
            super().log_exception(*args, **kwargs)


# RuntimeError is how aiohttp reports a read from a connection that has just closed.
_BODY_ERRORS = (ConnectionError, HttpProcessingError, RequestPayloadError, RuntimeError)


class S3Server(web.Server):
    def __init__(self, handler: Handler, settings: LimitSettings) -> None:
        super().__init__(handler)
        self._limits = settings

    def __call__(self) -> Connection:
        return Connection(self, self._limits)


class BodyReader:
    """Reads a request's raw body. The first read is what sends 100 Continue."""

    __slots__ = ("_owes_continue", "_request", "_stall_seconds", "_trace")

    def __init__(self, request: web.BaseRequest, stall_seconds: float, trace: logs.Trace) -> None:
        self._request = request
        self._stall_seconds = stall_seconds
        self._trace = trace
        self._owes_continue = request.headers.get("Expect", "").lower() == "100-continue"

    async def read(self) -> bytes:
        request = self._request
        try:
            if self._owes_continue and request.transport:
                self._owes_continue = False
                request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            async with asyncio.timeout(self._stall_seconds):
                data = await request.content.readany()
        except TimeoutError:
            raise S3Error("RequestTimeout") from None
        except (OSError, *_BODY_ERRORS):
            raise S3Error("IncompleteBody") from None
        self._trace.bytes_in += len(data)
        return data

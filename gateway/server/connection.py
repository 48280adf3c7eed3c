"""One client connection: its place in the limits, time-outs, half-closes, and broken HTTP."""

import asyncio
import random
import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, cast

from aiohttp import StreamReader, web
from aiohttp.http import RawRequestMessage
from aiohttp.http_exceptions import HttpProcessingError, LineTooLong
from aiohttp.streams import EMPTY_PAYLOAD
from aiohttp.web_protocol import RequestPayloadError, _ErrInfo
from yarl import URL

from gateway import logs, metrics
from gateway.admission.account import Account, is_ordinary_head
from gateway.admission.memory import Allowance, Tenant
from gateway.admission.policy import Admission
from gateway.config.schema import LimitSettings
from gateway.s3 import limits, results
from gateway.s3.errors import S3Error
from gateway.transports import (
    SMALL_READ_BYTES,
    UNSENT_QUEUE,
    StallGuard,
    abort_and_discard,
    bytes_in_kernel,
    shrink_reads,
)

Handler = Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]

SERVER_NAME = "s3-dialect-gateway"
READ_METHODS = ("GET", "HEAD", "OPTIONS")
# RuntimeError is how aiohttp reports a read from a connection that has just closed.
BODY_ERRORS = (OSError, HttpProcessingError, RequestPayloadError, RuntimeError)
_ROOT = URL("/")
_UNCOUNTED_ANSWER_BYTES = 8 * limits.KIB
_FRAMING_BYTES = 128  # of the last few HTTP chunks, which is no part of a next request


def new_request_id() -> str:
    return f"{random.getrandbits(64):016X}"


class Connection(web.RequestHandler):
    __slots__ = (
        "_guard",
        "_head_bytes",
        "_last_body",
        "_next_head",
        "_socket",
        "_stall_seconds",
        "_stirred",
        "_wire",
        "account",
        "has_stopped_sending",
        "on_leaving",
    )

    def __init__(
        self,
        server: "S3Server",
        settings: LimitSettings,
        accepted: socket.socket | None,
        *,
        is_secure: bool,
    ) -> None:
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
            read_bufsize=SMALL_READ_BYTES,
        )
        # aiohttp would read ahead by 32 pipelined requests, bodies and all.
        self._max_msg_queue_size, self._msg_queue_resume_size = 2, 1
        self._stall_seconds = settings.stall_seconds
        self._last_body: StreamReader = EMPTY_PAYLOAD
        self._head_bytes = 0
        self._next_head = b""  # what came in one read with the end of the last request
        self._socket = accepted
        self._wire: asyncio.Transport | None = None  # unlike `transport`, kept while it closes
        self._stirred: asyncio.Future[None] | None = None  # set while an answer's end is awaited
        self.has_stopped_sending = False
        self.on_leaving: Callable[[], None] | None = None  # when it stops sending, or is lost
        self.account = Account(server.admission, self._evict, is_secure=is_secure)

    def admit(
        self, request: web.BaseRequest, tenant: Tenant, clients_limit: int | None
    ) -> Allowance:
        """Raises SlowDown. Otherwise the request must be released from `Admission`."""
        missing = 0 if request.content.is_eof() else request.content_length or limits.PUT_BYTES
        is_read = request.method in READ_METHODS
        memory = self.account.admit(tenant, clients_limit, missing, is_read=is_read)
        if self.account.unclaimed:
            self._settle_account()
        return memory

    def fit_send_buffer(self) -> None:
        memory = self.account.memory
        if memory and self._wire and not memory.fit_send_buffer(self._wire):
            self.account.note_capped_buffer()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        writable = self._wire = cast(asyncio.Transport, transport)
        shrink_reads(writable)
        self._guard = StallGuard(writable, self._stall_seconds)
        # With any unsent byte pausing the writer, the guard sees every reader that has stalled.
        writable.set_write_buffer_limits(high=1)
        if not self.account.is_open:  # it was evicted as it opened
            writable.abort()

    def pause_writing(self) -> None:
        super().pause_writing()
        self._guard.start()

    def resume_writing(self) -> None:
        if not self._stirred:
            self._guard.stop()
        super().resume_writing()

    def connection_lost(self, exc: BaseException | None) -> None:
        self._guard.stop()
        super().connection_lost(exc)
        self.account.close()
        self._note_leaving()

    def data_received(self, data: bytes) -> None:
        if self._head_bytes > limits.HEAD_BYTES:
            return
        body, parsed, account = self._last_body, self._request_count, self.account
        in_head, was_idle, fed = body.is_eof(), self._is_idle(), body.total_bytes
        super().data_received(data)
        has_head = self._request_count != parsed
        if has_head:
            self._head_bytes, self._last_body = 0, self._messages[-1][1]
            if not body.is_eof():  # broken chunked framing; aiohttp would leave its reader waiting
                body.set_exception(RequestPayloadError())
            end_of_head = data.find(b"\r\n\r\n") + 4
            if was_idle and end_of_head == len(data) and is_ordinary_head(data):
                self._next_head = b""
                return
            account.awaits_verdict |= was_idle
            self._keep_next_head(data, end_of_head + self._last_body.total_bytes)
        elif in_head:
            # aiohttp limits each line and their number, which together allow megabytes.
            self._head_bytes += len(data)
            if self._head_bytes > limits.HEAD_BYTES:
                self._refuse_head()
        else:
            self._keep_next_head(data, body.total_bytes - fed)
        has_head = has_head or in_head or bool(self._next_head)
        if data and self._wire and (has_head or self._messages or not account.memory):
            account.note_unclaimed(data, self._wire, has_head=has_head)
            self._stir()

    def _keep_next_head(self, data: bytes, end_of_request: int) -> None:
        """Only to charge for it, so it may err towards too much."""
        has_more = len(data) - end_of_request > _FRAMING_BYTES and self._last_body.is_eof()
        self._next_head = data[end_of_request:] if has_more else b""

    def _settle_account(self) -> None:
        if self._messages or self._head_bytes:
            self.account.charge_unclaimed()
        else:
            self.account.forgive_all_but(self._next_head)

    async def _handle_request(self, request: web.BaseRequest, *rest: Any) -> Any:
        try:
            outcome = await super()._handle_request(request, *rest)
            if self.account.memory:
                if request.writer.output_size > _UNCOUNTED_ANSWER_BYTES:
                    await self._wait_until_sent()
            elif self._wire and not bytes_in_kernel(self._wire, UNSENT_QUEUE):
                self._settle_account()
            return outcome
        finally:
            moved = request.writer.output_size + request.content.total_bytes
            self.account.finish(moved, has_unread_body=not request.content.is_eof())

    async def _wait_until_sent(self) -> None:
        """What the kernel holds for a client that does not read is still that request's memory."""
        pause = 0.01
        while self.transport and bytes_in_kernel(self.transport, UNSENT_QUEUE):
            if not self._stirred:
                self._guard.start()
            self._stirred = self._loop.create_future()
            await asyncio.wait([self._stirred], timeout=pause)
            pause = min(2 * pause, 1)
        if self._stirred and not self.writing_paused:
            self._guard.stop()
        self._stirred = None

    def _stir(self) -> None:
        if self._stirred and not self._stirred.done():
            self._stirred.set_result(None)

    def _note_leaving(self) -> None:
        self._stir()
        if self.on_leaving:
            self.on_leaving()

    def _is_idle(self) -> bool:
        return self._waiter is not None and not self._waiter.done()

    def _evict(self) -> None:
        if self._wire:
            abort_and_discard(self._wire)
        elif self._socket:  # still in its handshake
            with suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)

    def _refuse_head(self) -> None:
        too_long = LineTooLong(b"", limits.HEAD_BYTES)
        self._messages.append((_ErrInfo(400, too_long, ""), EMPTY_PAYLOAD))
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    def eof_received(self) -> bool:  # type: ignore[override]
        """A client that has only stopped sending still gets its answer."""
        self.has_stopped_sending = True
        if self._is_idle() or self.ssl_context:
            return False
        if not self._last_body.is_eof():
            self._last_body.set_exception(ConnectionResetError())
        self.close()
        self._note_leaving()
        return True

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        """aiohttp's own version would log and echo the offending bytes, secrets and all."""
        self.account.charge_unclaimed()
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
    def __init__(
        self, handler: Handler, settings: Callable[[], LimitSettings], admission: Admission
    ) -> None:
        super().__init__(handler)
        self.admission = admission
        self._limits = settings

    def __call__(
        self, accepted: socket.socket | None = None, *, is_secure: bool = False
    ) -> Connection:
        return Connection(self, self._limits(), accepted, is_secure=is_secure)

    def _make_request(self, message: RawRequestMessage, *rest: Any) -> web.BaseRequest:
        # Only the raw target is used, and aiohttp fails on some hosts of an absolute one.
        if message.path[:1] != "/" and message.url.absolute:
            message = message._replace(url=_ROOT)
        return super()._make_request(message, *rest)

"""One client connection: its place in the limits, its time-outs, and how it ends."""

import asyncio
import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import cast

from aiohttp import StreamReader, web
from aiohttp.streams import EMPTY_PAYLOAD
from aiohttp.web_protocol import RequestPayloadError, _ErrInfo

from gateway.admission.account import Account, head_cost
from gateway.admission.memory import Allowance, Tenant
from gateway.admission.policy import Admission
from gateway.admission.socket_buffers import SendQueue
from gateway.config.schema import LimitSettings
from gateway.cycles import drop_tracebacks
from gateway.s3 import limits
from gateway.server.request_loop import RequestLoop
from gateway.transports import (
    UNSENT_QUEUE,
    StallGuard,
    abort_and_discard,
    bytes_in_kernel,
    has_failed,
    shrink_reads,
)

Handler = Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]

READ_METHODS = ("GET", "HEAD", "OPTIONS")
# What every connection is charged covers this much, so the kernel is not asked after each answer.
_UNCHECKED_BYTES = 10 * limits.KIB


class Connection(RequestLoop):
    __slots__ = (
        "_guard",
        "_head_bytes",
        "_last_body",
        "_last_head_cost",
        "_next_head_cost",
        "_send_queue",
        "_socket",
        "_stall_seconds",
        "_stirred",
        "_unchecked_bytes",
        "_wire",
        "account",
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
        super().__init__(server, settings.idle_seconds)
        self._stall_seconds = settings.stall_seconds
        self._last_body: StreamReader = EMPTY_PAYLOAD
        self._head_bytes = self._unchecked_bytes = 0
        # The parser keeps the last head, and the start of the next if one read held both.
        self._last_head_cost = self._next_head_cost = 0
        self._socket = accepted
        self._send_queue: SendQueue | None = None
        self._wire: asyncio.Transport | None = None  # unlike `transport`, kept while it closes
        self._stirred: asyncio.Future[None] | None = None  # set while an answer's end is awaited
        self.on_leaving: Callable[[], None] | None = None
        self.account = Account(server.admission, self._evict, is_secure=is_secure)

    def admit(
        self, request: web.BaseRequest, tenant: Tenant, clients_limit: int | None, *, is_read: bool
    ) -> Allowance:
        """Raises SlowDown. Otherwise the request must be released from `Admission`."""
        missing = 0 if request.content.is_eof() else request.content_length or limits.PUT_BYTES
        memory = self.account.admit(tenant, clients_limit, missing, is_read=is_read)
        if self.account.unclaimed:
            self._settle_account(0)  # its own head is in its allowance
        return memory

    def when_client_leaves(self, callback: Callable[[], None]) -> None:
        """Also when it only stops sending, and at once if it has. Until `on_leaving` is cleared."""
        self.on_leaving = callback
        if self.has_stopped_sending or not self.transport:
            callback()

    @property
    def owes_answers(self) -> bool:
        """Beyond what the kernel would go on sending if the process ended."""
        return self.writing_paused or bool(self._stirred and self._messages)

    def note_written(self, size: int) -> None:
        """For each piece of a large answer."""
        if (memory := self.account.memory) and self._wire:
            self._send_queue = self._send_queue or SendQueue(memory, self._wire)
            if not self._send_queue.fit(size):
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

    def handshake_failed(self) -> None:
        """In place of both `connection_made` and `connection_lost`."""
        self.account.close()
        self._parser = None  # it refers back to this connection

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
        self._messages.clear()  # each body refers back to this connection
        self._last_body = EMPTY_PAYLOAD
        self._note_leaving()

    def data_received(self, data: bytes) -> None:
        if self._head_bytes > limits.HEAD_BYTES:
            return
        body, parsed, account = self._last_body, self._request_count, self.account
        in_head, was_idle, fed = body.is_eof(), self._is_idle(), body.total_bytes
        super().data_received(data)
        has_head = self._request_count != parsed
        if has_head:
            if not body.is_eof():  # broken chunked framing; aiohttp would leave its reader waiting
                body.set_exception(RequestPayloadError())
            (message, body), end = self._messages[-1], data.find(b"\r\n\r\n") + 4
            if isinstance(message, _ErrInfo):
                drop_tracebacks(message.exc)
            lines = 0 if isinstance(message, _ErrInfo) else len(message.raw_headers)
            self._last_head_cost = head_cost(self._head_bytes + end, lines)
            self._head_bytes, self._last_body = 0, body
            if was_idle and end == len(data) and not self._last_head_cost:
                self._next_head_cost = 0
                return
            if was_idle and lines:
                account.await_verdict()
            self._note_next_head(data, end + body.total_bytes)
        elif in_head:
            # aiohttp limits each line and their number, which together allow megabytes.
            self._head_bytes += len(data)
            if self._head_bytes > limits.HEAD_BYTES:
                self._refuse_head()
        else:
            self._note_next_head(data, body.total_bytes - fed)
        has_head = has_head or in_head or bool(self._next_head_cost)
        if data and self._wire and (has_head or self._messages or not account.memory):
            account.note_unclaimed(data, self._wire, has_head=has_head)
            self._stir()

    def _note_next_head(self, data: bytes, end_of_request: int) -> None:
        """It may err towards too much, by taking the framing of HTTP chunks for a head."""
        rest = data[end_of_request:] if self._last_body.is_eof() else b""
        self._next_head_cost = head_cost(len(rest), rest.count(b"\n"))

    def _pause_transport_reading(self) -> None:
        super()._pause_transport_reading()
        if self._wire and (self._messages or self._upgraded):
            self.account.note_backed_up(self._wire)

    def _settle_account(self, last_head_cost: int) -> None:
        if self._messages or self._head_bytes:
            self.account.charge_unclaimed()
        else:
            self.account.forgive_all_but(last_head_cost + self._next_head_cost)

    def _after_answer(self, size: int) -> Awaitable[None] | None:
        self._unchecked_bytes += size
        if self._unchecked_bytes <= _UNCHECKED_BYTES:
            return None
        self._unchecked_bytes = 0
        is_sent = not (self.transport and bytes_in_kernel(self.transport, UNSENT_QUEUE))
        return None if is_sent else self._wait_until_sent()

    def _after_request(self, answer_size: int, body: StreamReader) -> None:
        if self._send_queue:
            self._send_queue.close()
            self._send_queue = None
        has_ended = body.is_eof()
        self.account.finish(answer_size, has_unread_body=not has_ended)
        if has_ended:
            if self._last_body is body:
                self._last_body = EMPTY_PAYLOAD  # with whatever was not read of it
            if self._last_head_cost or self.account.unclaimed:
                self._settle_account(self._last_head_cost)

    async def _wait_until_sent(self) -> None:
        """What the kernel holds for a client that does not read is still that request's memory."""
        pause = 0.01
        while self.transport and bytes_in_kernel(self.transport, UNSENT_QUEUE):
            if has_failed(self.transport):
                self.transport.abort()
                break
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

    def _evict(self) -> None:
        if self._wire:
            abort_and_discard(self._wire)
        elif self._socket:  # still in its handshake
            with suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)

    def eof_received(self) -> bool:  # type: ignore[override]
        """A client that has only stopped sending still gets its answers."""
        self.has_stopped_sending = True
        if self._is_idle():
            return False
        if self.account.is_secure and self._wire:  # asyncio's TLS has no half-close
            abort_and_discard(self._wire)
            return False
        if not self._last_body.is_eof():
            self._last_body.set_exception(ConnectionResetError())
        self._note_leaving()
        return True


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

"""A request's body on its way to the vendor."""

from collections.abc import AsyncIterator, Awaitable, Callable

from gateway.admission.memory import current_allowance
from gateway.admission.socket_buffers import SendQueue
from gateway.dialects.faults import Fault, fault_error
from gateway.s3.model import Buffer
from gateway.transports import StallGuard
from gateway.upstream.connection import Connection
from gateway.upstream.outflow import Outflow

# Runs just before the bytes that make a request whole leave, and raises to stop them.
LastLook = Callable[[], Awaitable[None]]


class StreamedBody:
    """Can be tried until it has started. If its source fails or the vendor stalls, the connection
    is broken off.

    With `awaits_reply` the watch for a stall lasts until `stop_watching`. A read time-out would
    start while megabytes are still moving out of the kernel's queue.
    """

    def __init__(
        self,
        chunks: AsyncIterator[Buffer],
        size: int,
        stall_seconds: float,
        *,
        awaits_reply: bool,
        last_look: LastLook | None = None,
    ) -> None:
        self._last_look = last_look
        self._awaits_reply = awaits_reply
        self._chunks = chunks
        self._first: Buffer | None = b""  # until it is written
        self._unsent = size
        self._stall_seconds = stall_seconds
        self._guard: StallGuard | None = None
        self._outflow: Outflow | None = None
        self._source_failure: Exception | None = None
        self.is_answered_early = False  # the reply began before the vendor had the whole body

    @property
    def started(self) -> bool:
        """Until then not even the request's head has left."""
        return self._first is None

    @property
    def is_sent(self) -> bool:
        """The transport has taken the last byte, so the vendor may get it."""
        return self._unsent == 0

    @property
    def failure(self) -> Exception | None:
        """Why this side broke the connection. The reader sees only that it broke."""
        if self._guard and self._guard.tripped:
            return fault_error(Fault.TIMEOUT, "the vendor neither read nor answered")
        return self._source_failure

    async def await_first_bytes(self) -> None:
        """To call before a connection is taken, which the vendor might close while it waits."""
        async for chunk in self._chunks:
            if chunk:
                self._first = chunk
                break

    def start_watching(self, connection: Connection) -> None:
        def note_reply() -> None:
            self.is_answered_early = not (self.is_sent and outflow.is_delivered())

        self._guard = StallGuard(connection.transport, self._stall_seconds)
        outflow = self._outflow = Outflow(connection.transport)
        self.is_answered_early = False
        connection.on_head = note_reply

    def stop_watching(self) -> None:
        if self._guard and self._outflow:
            self._guard.stop()
            self._outflow.stop()
            self._outflow = None

    async def write(self, head: bytes, connection: Connection, silence_seconds: float) -> None:
        transport, guard, outflow = connection.transport, self._guard, self._outflow
        assert guard and outflow
        chunk, memory = self._first, current_allowance.get()
        queue = SendQueue(memory, transport) if memory else None
        try:
            while chunk is not None:
                if self._last_look and len(chunk) >= self._unsent:
                    await self._last_look()
                if self.is_answered_early or outflow.has_failed or transport.is_closing():
                    return
                self._unsent -= len(chunk)
                if self.started:
                    transport.write(chunk)
                else:
                    self._first = None
                    transport.writelines((head, chunk))
                if queue:
                    queue.fit(len(chunk))
                if connection.is_writing_paused:
                    guard.start()
                    await connection.drain()
                    guard.stop()
                chunk = await anext(self._chunks, None)
        except Exception as error:
            self._source_failure = error
            connection.break_off(error)
            return
        finally:
            if queue:
                queue.close()
        if self._awaits_reply:
            guard.start()
        else:
            connection.expect_within(silence_seconds)

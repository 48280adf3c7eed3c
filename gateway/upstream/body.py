"""A request's body on its way to the vendor."""

from collections.abc import AsyncIterator, Awaitable, Callable

from gateway.dialects.faults import Fault, fault_error
from gateway.s3.model import Buffer
from gateway.transports import StallGuard
from gateway.upstream.connection import Connection

# Runs just before the bytes that make a request whole leave, and raises to stop them.
LastLook = Callable[[], Awaitable[None]]


class StreamedBody:
    """Can be sent once. If its source fails or the vendor stalls, the connection is broken off.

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
        self._unsent = size
        self._stall_seconds = stall_seconds
        self._guard: StallGuard | None = None
        self._source_failure: Exception | None = None

    @property
    def started(self) -> bool:
        """Until then not even the request's head has left."""
        return self._guard is not None

    @property
    def is_sent(self) -> bool:
        return self._unsent == 0

    @property
    def failure(self) -> Exception | None:
        """Why this side broke the connection. The reader sees only that it broke."""
        if self._guard and self._guard.tripped:
            return fault_error(Fault.TIMEOUT, "the vendor neither read nor answered")
        return self._source_failure

    def stop_watching(self) -> None:
        if self._guard:
            self._guard.stop()

    async def write(self, head: bytes, connection: Connection, silence_seconds: float) -> None:
        transport = connection.transport
        if transport.is_closing():
            return
        guard = self._guard = StallGuard(transport, self._stall_seconds)
        try:
            async for chunk in self._chunks:
                if self._last_look and len(chunk) >= self._unsent:
                    await self._last_look()
                if transport.is_closing():
                    return
                self._unsent -= len(chunk)
                transport.writelines((head, chunk))
                head = b""
                if connection.is_writing_paused:
                    guard.start()
                    await connection.drain()
                    guard.stop()
        except Exception as error:
            self._source_failure = error
            connection.break_off(error)
            return
        if self._awaits_reply:
            guard.start()
        else:
            connection.expect_within(silence_seconds)

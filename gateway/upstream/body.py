"""A request's body on its way to the vendor."""

from collections.abc import AsyncIterator

import aiohttp
from aiohttp.abc import AbstractStreamWriter
from aiohttp.http import StreamWriter

from gateway.dialects.faults import Fault, fault_error
from gateway.s3.model import Buffer
from gateway.stall import StallGuard


class StreamedBody(aiohttp.Payload):
    """Can be sent once. If its source fails or the vendor stalls, the connection is broken off.

    With `awaits_reply` the watch for a stall lasts until `stop_watching`. aiohttp's own read
    time-out would start while megabytes are still moving out of the kernel's queue.
    """

    _autoclose = True

    def __init__(
        self, chunks: AsyncIterator[Buffer], size: int, stall_seconds: float, *, awaits_reply: bool
    ) -> None:
        super().__init__(chunks)
        self._size = self._unsent = size
        self._stall_seconds = stall_seconds
        self._guard: StallGuard | None = None
        self._source_failure: Exception | None = None
        self.awaits_reply = awaits_reply

    @property
    def started(self) -> bool:
        """Until then not even the request's head has left."""
        return self._guard is not None

    @property
    def is_sent(self) -> bool:
        return self._unsent == 0

    @property
    def failure(self) -> Exception | None:
        """Why this side broke the connection. aiohttp reports only that it broke."""
        if self._guard and self._guard.tripped:
            return fault_error(Fault.TIMEOUT, "the vendor neither read nor answered")
        return self._source_failure

    def stop_watching(self) -> None:
        if self._guard:
            self._guard.stop()

    def decode(self, encoding: str = "utf-8", errors: str = "strict") -> str:
        raise TypeError("a streamed body cannot be read twice")

    async def write(self, writer: AbstractStreamWriter) -> None:
        assert isinstance(writer, StreamWriter)
        transport = writer.transport
        if transport is None:
            raise ConnectionResetError
        guard = self._guard = StallGuard(transport, self._stall_seconds)
        try:
            while (chunk := await self._next_chunk()) is not None:
                self._unsent -= len(chunk)
                await writer.write(chunk, drain=False)
                if writer.protocol.writing_paused:
                    guard.start()
                    await writer.drain()
                    guard.stop()
        except BaseException:
            guard.stop()
            transport.abort()
            raise
        if self.awaits_reply:
            guard.start()

    async def _next_chunk(self) -> Buffer | None:
        try:
            return await anext(self._value, None)
        except Exception as error:
            self._source_failure = error
            raise

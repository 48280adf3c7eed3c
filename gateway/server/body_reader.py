"""A request's raw body, read in bounded portions and with a watch for a stalled client."""

import asyncio
from typing import cast

from aiohttp import HttpVersion11, web

from gateway import metrics
from gateway.admission.memory import Allowance
from gateway.admission.socket_buffers import fit_receive_buffer
from gateway.cycles import drop_tracebacks
from gateway.logs import Trace
from gateway.s3.chunked import ChunkPortions
from gateway.s3.errors import S3Error
from gateway.s3.limits import KIB, PUT_BYTES
from gateway.server.connection import Connection
from gateway.server.request_loop import BODY_ERRORS
from gateway.transports import enlarge_reads, shrink_reads

# Memory for this much of a body is set aside when its request is admitted.
_FIRST_BYTES = 64 * KIB
# A client that has sent this much is taken to be fast.
_LARGE_READS_AFTER_BYTES = 128 * KIB
_LARGE_PORTION_BYTES = 256 * KIB


class BodyReader:
    """The first read is what sends 100 Continue."""

    __slots__ = (
        "_deadline",
        "_has_begun",
        "_has_large_reads",
        "_length",
        "_memory",
        "_offset",
        "_portions",
        "_received",
        "_request",
        "_stall_seconds",
        "_timer",
        "_trace",
    )

    def __init__(self, request: web.BaseRequest, stall_seconds: float, trace: Trace) -> None:
        self._memory: Allowance | None = None
        self._request = request
        self._stall_seconds = stall_seconds
        self._trace = trace
        self._has_begun = self._has_large_reads = False
        self._deadline: float | None = None  # set while a read waits
        self._timer: asyncio.TimerHandle | None = None
        self._portions = ChunkPortions()
        self._received = b""  # handed on up to `_offset`
        self._offset = self._length = 0

    def charge_to(self, memory: Allowance) -> None:
        """Before this, only a form's fields may be read."""
        self._memory = memory
        self._charge(memory)

    async def read(self) -> bytes:
        """The next bytes: never more than can be decoded without holding up other requests."""
        if self._received:
            await asyncio.sleep(0)
        elif (
            self._has_begun
            and (content := self._request.content).at_eof()
            and not content.exception()
        ):
            return b""
        data, start = self._received or await self._receive(), self._offset
        end = self._portions.end_of_next(data, start)
        self._received, self._offset = (data, end) if end < len(data) else (b"", 0)
        return data[start:end]

    async def _receive(self) -> bytes:
        if not self._has_begun:
            self._begin()
        elif "Transfer-Encoding" in self._request.headers:
            # aiohttp parses the next batch of HTTP chunks inside a read, without waiting.
            await asyncio.sleep(0)
        content = self._request.content
        if not content.is_eof():
            # One timer for the whole body: one for each read would show in an upload's CPU.
            loop = asyncio.get_running_loop()
            self._deadline = loop.time() + self._stall_seconds
            self._timer = self._timer or loop.call_at(self._deadline, self._check, self._deadline)
        try:
            data = await content.readany()
        except BODY_ERRORS as error:
            drop_tracebacks(error)
            code = "RequestTimeout" if isinstance(error, TimeoutError) else "IncompleteBody"
            raise S3Error(code) from None
        finally:
            self._deadline = None
        self._trace.bytes_in += len(data)
        metrics.payload_bytes(self._trace.backend, "in").inc(len(data))
        if self._memory and self._trace.bytes_in > _FIRST_BYTES:
            self._memory.reserve_upload(self._trace.bytes_in)
            self._charge(self._memory)
        return data

    def _charge(self, memory: Allowance) -> None:
        """For larger buffers, in the kernel and here. They are for speed alone."""
        request, transport = self._request, self._request.transport
        if not transport or request.content.is_eof():
            return
        self._length = self._length or request.content_length or PUT_BYTES
        missing = self._length - self._trace.bytes_in
        if missing <= _FIRST_BYTES:  # too little to stop the reading
            return
        if not fit_receive_buffer(memory, transport):
            cast(Connection, request.protocol).account.note_capped_buffer()
        may_enlarge = not self._has_large_reads and self._trace.bytes_in >= _LARGE_READS_AFTER_BYTES
        if may_enlarge and memory.can_spare_large_reads(missing):
            self._has_large_reads = True
            enlarge_reads(transport)
            request.content.set_read_chunk_size(_LARGE_PORTION_BYTES)

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        if self._has_large_reads and (transport := self._request.transport):
            shrink_reads(transport)

    def _begin(self) -> None:
        self._has_begun, request = True, self._request
        expects = request.headers.get("Expect", "").lower() == "100-continue"
        if expects and request.version >= HttpVersion11 and request.transport:
            request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")

    def _check(self, due: float) -> None:
        self._timer, deadline = None, self._deadline
        if deadline == due:
            self._request.content.set_exception(TimeoutError())
        elif deadline:
            self._timer = asyncio.get_running_loop().call_at(deadline, self._check, deadline)

"""A request's raw body, read in bounded portions and with a watch for a stalled client."""

import asyncio

from aiohttp import HttpVersion11, web
from aiohttp.http_exceptions import HttpProcessingError
from aiohttp.web_protocol import RequestPayloadError

from gateway import metrics
from gateway.logs import Trace
from gateway.operations.memory import Allowance
from gateway.s3.chunked import ChunkPortions
from gateway.s3.errors import S3Error
from gateway.transports import enlarge_reads, shrink_reads

# RuntimeError is how aiohttp reports a read from a connection that has just closed.
BODY_ERRORS = (OSError, HttpProcessingError, RequestPayloadError, RuntimeError)
_SMALL_PORTION_BYTES = 128 * 1024


class BodyReader:
    """The first read is what sends 100 Continue."""

    __slots__ = (
        "_deadline",
        "_has_begun",
        "_memory",
        "_offset",
        "_portions",
        "_received",
        "_request",
        "_stall_seconds",
        "_timer",
        "_trace",
    )

    def __init__(
        self, request: web.BaseRequest, stall_seconds: float, memory: Allowance, trace: Trace
    ) -> None:
        self._memory = memory
        self._request = request
        self._stall_seconds = stall_seconds
        self._trace = trace
        self._has_begun = False
        self._deadline: float | None = None  # set while a read waits
        self._timer: asyncio.TimerHandle | None = None
        self._portions = ChunkPortions()
        self._received = b""  # handed on up to `_offset`
        self._offset = 0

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
        content, is_large = self._request.content, self._memory.has_room_for_large_reads
        if not content.is_eof():
            # One timer for the whole body: one for each read would show in an upload's CPU.
            loop = asyncio.get_running_loop()
            self._deadline = loop.time() + self._stall_seconds
            self._timer = self._timer or loop.call_at(self._deadline, self._check, self._deadline)
        try:
            data = await (content.readany() if is_large else content.read(_SMALL_PORTION_BYTES))
        except TimeoutError:
            raise S3Error("RequestTimeout") from None
        except BODY_ERRORS:
            raise S3Error("IncompleteBody") from None
        finally:
            self._deadline = None
        self._trace.bytes_in += len(data)
        metrics.payload_bytes(self._trace.backend, "in").inc(len(data))
        return data

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        if self._has_begun and (transport := self._request.transport):
            shrink_reads(transport)

    def _begin(self) -> None:
        self._has_begun, request = True, self._request
        is_large = self._memory.has_room_for_large_reads and not request.content.is_eof()
        if request.transport and is_large:
            enlarge_reads(request.transport)
        expects = request.headers.get("Expect", "").lower() == "100-continue"
        if expects and request.version >= HttpVersion11 and request.transport:
            request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")

    def _check(self, due: float) -> None:
        self._timer, deadline = None, self._deadline
        if deadline == due:
            self._request.content.set_exception(TimeoutError())
        elif deadline:
            self._timer = asyncio.get_running_loop().call_at(deadline, self._check, deadline)

"""A vendor's HTTP reply, parsed as it arrives and read at the reader's pace."""

import asyncio
from collections import deque
from typing import Protocol

from httptools import HttpParserError, HttpParserUpgrade, HttpResponseParser

from gateway.admission.memory import Allowance, current_allowance
from gateway.admission.socket_buffers import fit_receive_buffer
from gateway.dialects.faults import Fault, VendorError, bad_reply, fault_error
from gateway.s3.limits import KIB, MIB
from gateway.text import whole_number
from gateway.upstream import caller
from gateway.upstream.low_water import SMALLEST_BODY_BYTES, LowWater
from gateway.upstream.shortage import shortage_behind, shortage_error

MAX_REPLY_BYTES = 32 * MIB
_MAX_HEAD_BYTES = 1 * MIB
_READ_AHEAD_BYTES = 256 * KIB


class Line(Protocol):
    """What a reply needs of its connection."""

    transport: asyncio.Transport

    def expect_within(self, seconds: float | None) -> None: ...
    def finish(self, *, is_reusable: bool) -> None: ...


class _Surplus(Exception):
    """Bytes came after the reply's end."""


class Response:
    """It must be released. The `on_` methods are the parser's callbacks."""

    __slots__ = (
        "_buffered",
        "_failure",
        "_fields",
        "_framing_bytes",
        "_has_no_body",
        "_is_paused",
        "_line",
        "_low_water",
        "_missing",
        "_parser",
        "_pieces",
        "_silence_seconds",
        "_waiter",
        "has_ended",
        "has_surplus",
        "headers",
        "is_reusable",
        "status",
    )

    def __init__(self, line: Line, silence_seconds: float, *, has_no_body: bool) -> None:
        self.status = 0  # until the head of the final reply is whole
        self.headers: dict[str, str] = {}  # by lower-case name
        self.has_ended = self.is_reusable = self._is_paused = False
        self.has_surplus = False  # bytes came after the end, and not just a line break
        self._line: Line | None = line
        self._silence_seconds = silence_seconds
        self._has_no_body = has_no_body
        self._pieces: deque[bytes] = deque()
        self._buffered = self._framing_bytes = 0
        self._missing: int | None = None  # of a body whose length is stated
        self._low_water: LowWater | None = None
        self._failure: BaseException | None = None
        self._waiter: asyncio.Future[None] | None = None
        self._fields: dict[str, str] = {}
        parser = HttpResponseParser(self)
        # Lenient in how lines look, and never in where a body ends.
        parser.set_dangerous_leniencies(
            lenient_headers=True,
            lenient_optional_cr_before_lf=True,
            lenient_spaces_after_chunk_size=True,
        )
        self._parser: HttpResponseParser | None = parser

    async def await_head(self) -> None:
        while not self.status:
            await self._progress()

    async def read(self) -> bytes:
        """The body's next bytes, or none at its end."""
        while not self._pieces:
            if self.has_ended:
                return b""
            progress = self._progress()
            assert self._line
            self._line.expect_within(self._silence_seconds)
            await progress
        data = self._pieces.popleft()
        self._buffered -= len(data)
        if self._is_paused and not self._pieces:
            self._resume()
        return data

    @property
    def is_too_large(self) -> bool:
        """For `read_all`, by the length that it states."""
        return (whole_number(self.headers.get("content-length", "")) or 0) > MAX_REPLY_BYTES

    async def read_all(self) -> bytes:
        if self.has_ended and len(self._pieces) < 2:
            return self._pieces.pop() if self._pieces else b""
        body, memory = bytearray(), current_allowance.get()
        while data := await self.read():
            body += data
            if memory and memory.is_read:
                memory.reserve_document("reply", len(body))
                self.fit_receive_buffer(memory)
            if len(body) > MAX_REPLY_BYTES:
                raise bad_reply("the reply is too large")
        return bytes(body)

    def fit_receive_buffer(self, memory: Allowance) -> None:
        if self._line and not self.has_ended:
            fit_receive_buffer(memory, self._line.transport, self._missing)

    def release(self) -> None:
        if line := self._line:
            if self._low_water:
                self._low_water.lower()
            if self._is_paused:
                self._resume()
            if not self.has_ended:
                self.fail(ConnectionAbortedError())
            self._line = self._parser = None
            self._pieces.clear()
            line.finish(is_reusable=self.has_ended and self.is_reusable)

    def feed(self, data: bytes) -> None:
        if self.has_ended or self._failure:
            self._note_surplus(data)
        elif self._missing is None:
            self._parse(data)
        elif len(data) <= self._missing:  # the parser would only copy it
            self.on_body(data)
        else:
            self._note_surplus(data[self._missing :])
            self.on_body(data[: self._missing])
        if self.status and self._line:
            self._line.expect_within(None)  # the clock runs only while a reader waits
            self._wake()
            if self._buffered > _READ_AHEAD_BYTES:
                # Not from here: paused in the middle of a read, aiofastnet keeps decrypted bytes
                # back until the socket has more, which at a body's end it never has.
                asyncio.get_running_loop().call_soon(self._pause_if_unread)

    def closed(self, error: BaseException | None) -> None:
        self.is_reusable = False
        is_chunked = "transfer-encoding" in self.headers
        if self.status and self._missing is None and not (is_chunked or error or self._failure):
            self.has_ended = True  # a body without a length ends with its connection
            self._wake()
        else:
            self.fail(error or EOFError())

    def fail(self, error: BaseException) -> None:
        self.is_reusable = False
        if not self.has_ended:
            self._failure = self._failure or error
            self._wake()

    def on_message_begin(self) -> None:
        if self.has_ended:
            raise _Surplus

    def on_header(self, raw_name: bytes, raw_value: bytes) -> None:
        if self.status:
            return  # a trailer
        name, fields = raw_name.lower().decode(), self._fields
        value = raw_value.rstrip().decode("utf-8", "surrogateescape")
        if name in fields and fields[name] != value:  # one list (RFC 9110, 5.3)
            value = ", ".join(filter(None, (fields[name], value)))
        fields[name] = value

    def on_headers_complete(self) -> None:
        assert self._parser
        status = self._parser.get_status_code()
        if status < 200:
            self._fields.clear()
            return
        headers = self.headers = self._fields
        self.status, self.is_reusable = status, self._parser.should_keep_alive()
        if self._has_no_body or status in (204, 304):
            self.has_ended = True
        elif "content-length" in headers and "transfer-encoding" not in headers:
            self._missing = int(headers["content-length"])
            if self._missing > SMALLEST_BODY_BYTES and self._line:
                self._low_water = LowWater(self._line.transport)

    def on_body(self, data: bytes) -> None:
        if self.has_ended:
            raise _Surplus
        if data:
            self._pieces.append(data)
            self._buffered += len(data)
            self._framing_bytes = 0
        if self._missing is not None:
            self._missing -= len(data)
            self.has_ended = not self._missing
            if self._low_water:
                self._low_water.note(len(data), self._missing)

    def on_message_complete(self) -> None:
        self.has_ended = bool(self.status)

    def _parse(self, data: bytes) -> None:
        assert self._parser
        self._framing_bytes += len(data)
        try:
            self._parser.feed_data(data)
        except (HttpParserError, HttpParserUpgrade) as error:
            self.has_surplus = self.has_ended
            self.fail(error)
        if self._framing_bytes > _MAX_HEAD_BYTES:
            self.fail(OverflowError())

    def _note_surplus(self, data: bytes) -> None:
        self.is_reusable = False
        self.has_surplus |= data != b"\r\n"

    def _progress(self) -> asyncio.Future[None]:
        if self._failure:
            raise _as_fault(self._failure)
        self._waiter = asyncio.get_running_loop().create_future()
        return self._waiter

    def _wake(self) -> None:
        if (waiter := self._waiter) and not waiter.done():
            waiter.set_result(None)

    def _pause_if_unread(self) -> None:
        is_unread = self._buffered > _READ_AHEAD_BYTES and not self.has_ended
        if self._line and is_unread and not self._line.transport.is_closing():
            self._is_paused = True
            self._line.transport.pause_reading()

    def _resume(self) -> None:
        self._is_paused = False
        if self._line and not self._line.transport.is_closing():
            with caller.left_out():
                self._line.transport.resume_reading()


def _as_fault(error: BaseException) -> VendorError:
    if shortage := shortage_behind(error):
        return shortage_error(shortage)
    cause = type(error).__name__  # a message could quote the reply
    return fault_error(Fault.TIMEOUT if isinstance(error, TimeoutError) else Fault.CUT, cause)

"""A connection's requests, one after another, and the answer to HTTP that cannot be parsed.

This takes the place of aiohttp's own loop, which spends a task on each request and keeps the last
one in memory. It relies on private names of aiohttp, whose version is therefore pinned.
"""

import asyncio
import random
from collections.abc import Awaitable
from functools import partial

from aiohttp import StreamReader, web
from aiohttp.http import RawRequestMessage, StreamWriter
from aiohttp.http_exceptions import HttpProcessingError, LineTooLong
from aiohttp.streams import EMPTY_PAYLOAD
from aiohttp.web_protocol import ERROR, RequestPayloadError, _ErrInfo
from yarl import URL

from gateway import logs, metrics
from gateway.cycles import drop_tracebacks
from gateway.s3 import limits, results
from gateway.s3.errors import S3Error
from gateway.transports import SMALL_READ_BYTES

SERVER_NAME = "s3-dialect-gateway"
# RuntimeError is how aiohttp reports a read from a connection that has just closed.
BODY_ERRORS = (OSError, HttpProcessingError, RequestPayloadError, RuntimeError)
_ROOT = URL("/")
_DISCARD_SECONDS = 10


def new_request_id() -> str:
    return random.getrandbits(64).to_bytes(8).hex().upper()


class RequestLoop(web.RequestHandler):
    __slots__ = ("has_stopped_sending",)

    def __init__(self, server: web.Server, idle_seconds: float) -> None:
        super().__init__(
            server,
            loop=asyncio.get_running_loop(),
            access_log=None,  # type: ignore[arg-type]
            auto_decompress=False,
            # aiohttp also counts this while a request's head is still arriving.
            keepalive_timeout=idle_seconds,
            max_line_size=limits.HEADER_BYTES,
            max_field_size=limits.HEADER_BYTES,
            max_headers=limits.HEADER_COUNT,
            read_bufsize=SMALL_READ_BYTES,
        )
        # aiohttp would read ahead by 32 pipelined requests, bodies and all.
        self._max_msg_queue_size, self._msg_queue_resume_size = 2, 1
        self.has_stopped_sending = False

    async def start(self) -> None:
        loop = self._loop
        try:
            while not self._force_close:
                if not self._messages:
                    if self.has_stopped_sending:
                        break
                    self._waiter = loop.create_future()
                    await self._waiter
                    self._waiter = None
                    continue
                if not await self._serve(*self._messages.popleft()) or self._close:
                    break
                due = self._next_keepalive_close_time = loop.time() + self._keepalive_timeout
                if not self._keepalive_handle:
                    self._keepalive_handle = loop.call_at(due, self._process_keepalive)
        except (ConnectionError, asyncio.CancelledError) as error:  # nothing awaits this task
            drop_tracebacks(error)
        except Exception as error:
            self.log_exception("Unhandled exception", exc_info=error)
        finally:
            self._resume_transport_reading()  # or TLS, if the client has closed, would never end
            self.force_close()

    async def _serve(self, message: RawRequestMessage | _ErrInfo, body: StreamReader) -> bool:
        """One request, to its last byte both ways. False if no other may follow."""
        server, handler = self._manager, self._request_handler
        assert server and self._parser and handler and self._task_handler
        self._parser.message_consumed()
        if self._buffer_paused and len(self._messages) <= self._msg_queue_resume_size:
            self._resume_reading_if_drained()
        if isinstance(message, _ErrInfo):
            handler, message = partial(_refuse, message.exc), ERROR
        elif message.path[:1] != "/" and message.url.absolute:
            # Only the raw target is used, and aiohttp fails on some hosts of an absolute one.
            message = message._replace(url=_ROOT)
        if message.upgrade:
            # The parser may drop the request behind it, and a later answer would pass for that one.
            message = message._replace(should_close=True)
        server.requests_count += 1
        writer = StreamWriter(self, self._loop)
        request = web.BaseRequest(message, body, self, writer, self._task_handler, self._loop)
        self._current_request = request  # so that its body fails if the connection is lost
        try:
            response = await handler(request)
            await response.prepare(request)
            await response.write_eof()
            if pending := self._after_answer(writer.output_size):
                await pending
        finally:
            self._current_request = None
            self._after_request(writer.output_size, body)
        if not (body.is_eof() or self._force_close):
            # Closing on unread bytes would reset the connection, and the answer with it.
            try:
                async with asyncio.timeout(_DISCARD_SECONDS):
                    while await body.readany():
                        pass
            except BODY_ERRORS as error:
                drop_tracebacks(error)
        return bool(response.keep_alive) and body.is_eof()

    def _after_answer(self, size: int) -> Awaitable[None] | None:
        """What to wait for once the answer has been written, if anything."""
        raise NotImplementedError

    def _after_request(self, answer_size: int, body: StreamReader) -> None:
        """However it has ended."""
        raise NotImplementedError

    def _is_idle(self) -> bool:
        return self._waiter is not None and not self._waiter.done()

    def _refuse_head(self) -> None:
        too_long = LineTooLong(b"", limits.HEAD_BYTES)
        self._messages.append((_ErrInfo(400, too_long, ""), EMPTY_PAYLOAD))
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)


async def _refuse(fault: BaseException, request: web.BaseRequest) -> web.StreamResponse:
    """aiohttp's own answer would log and echo the offending bytes, secrets and all."""
    error = S3Error("InvalidRequest", "The request is not valid HTTP.")
    if isinstance(fault, LineTooLong) or "Too many headers" in getattr(fault, "message", ""):
        error = S3Error("RequestHeaderSectionTooLarge")
    request_id = new_request_id()
    metrics.requests("Unknown", "", error.code).inc()
    outcome = {"status": error.status, "code": error.code, "reason": error.message}
    logs.info("request", request_id=request_id, **outcome)
    response = web.Response(
        status=error.status,
        body=results.error(error, "", request_id),
        content_type="application/xml",
        headers={"Server": SERVER_NAME, "x-amz-request-id": request_id},
    )
    response.force_close()
    return response

"""One connection to a vendor, which carries one exchange at a time."""

import asyncio
import random
import re
from collections.abc import Callable
from functools import lru_cache
from typing import cast

from gateway.transports import abort_and_discard
from gateway.upstream import caller
from gateway.upstream.response import Response

IDLE_SECONDS = 15
_GROWING_BYTES = 32 * 1024
# Only a new connection follows a changed DNS record. The spread keeps those that were opened
# together from ending together.
LIFE_SECONDS = 60, 120
# The vendor has lost its place in the stream of requests, or wants them on another connection.
_LAST_STATUSES = frozenset({400, 408, 421})
_TIMEOUT = re.compile(r'(?:^|[,;])\s*timeout\s*=\s*"?([0-9]+)', re.IGNORECASE)


class Connection(asyncio.Protocol):
    transport: asyncio.Transport

    def __init__(self, host: str, on_idle: "Listener", on_lost: "Listener") -> None:
        self.host = host
        self.is_writing_paused = False
        self.is_grown = False  # its transport keeps the buffers of a large transfer
        self.on_head: Callable[[], None] | None = None  # called as this exchange's reply begins
        self._on_idle = on_idle
        self._on_lost = on_lost
        self._loop = asyncio.get_running_loop()
        self._response: Response | None = None
        self._drained: asyncio.Future[None] | None = None
        self._deadline: float | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._idle_seconds: float = IDLE_SECONDS
        self._retires_at = self._loop.time() + random.uniform(*LIFE_SECONDS)

    def begin(self, silence_seconds: float, *, has_no_body: bool) -> Response:
        """The reply to the request that is written next."""
        self._response = Response(self, silence_seconds, has_no_body=has_no_body)
        return self._response

    def finish(self, *, is_reusable: bool) -> None:
        response, transport = self._response, self.transport
        self._response = self.on_head = None
        if response:
            if response.status in _LAST_STATUSES:
                is_reusable = False
            elif keep_alive := response.headers.get("keep-alive"):
                self._idle_seconds = _idle_seconds(keep_alive)
        if not self._idle_seconds or self._loop.time() >= self._retires_at:
            is_reusable = False
        if is_reusable and not (transport.is_closing() or transport.get_write_buffer_size()):
            self.expect_within(self._idle_seconds)
            self._on_idle(self)
        else:
            abort_and_discard(transport)  # closing would wait for unsent bytes

    def expect_within(self, seconds: float | None) -> None:
        """Breaks the connection off after that time, unless this is called again."""
        if seconds is None:
            self._deadline = None
            return
        # The timer is moved only to an earlier time, so most exchanges set none.
        deadline = self._deadline = self._loop.time() + seconds
        if self._timer is None or self._timer.when() > deadline:
            self._set_timer(deadline)

    async def drain(self) -> None:
        if self.is_writing_paused:
            self._drained = self._loop.create_future()
            await self._drained

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        if self._response:
            self.is_grown |= len(data) > _GROWING_BYTES
            self._response.feed(data)
            if self.on_head and self._response.status:
                on_head, self.on_head = self.on_head, None
                on_head()
        else:
            self.transport.abort()  # it spoke while idle, which is no answer to what comes next

    def pause_writing(self) -> None:
        self.is_writing_paused = True

    def resume_writing(self) -> None:
        self.is_writing_paused = False
        if self._drained and not self._drained.done():
            self._drained.set_result(None)

    def connection_lost(self, exc: Exception | None) -> None:
        self._set_timer(None)
        self.resume_writing()
        if self._response:
            self._response.closed(exc)
        self._on_lost(self)

    def break_off(self, cause: BaseException) -> None:
        if self._response:
            self._response.fail(cause)
        abort_and_discard(self.transport)

    def _set_timer(self, when: float | None) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = None
        if when is not None:
            with caller.left_out():
                self._timer = self._loop.call_at(when, self._check, when)

    def _check(self, due: float) -> None:
        self._timer = None
        if self._deadline is not None and self._deadline <= due:
            self.break_off(TimeoutError())
        else:
            self._set_timer(self._deadline)


@lru_cache(maxsize=16)
def _idle_seconds(keep_alive: str) -> float:
    """Short of the vendor's own limit, so that no request is on its way when the vendor closes."""
    if not (timeout := _TIMEOUT.search(keep_alive)):
        return IDLE_SECONDS
    seconds = float(timeout[1])
    return min(max(seconds - 1, seconds / 2), IDLE_SECONDS)


Listener = Callable[[Connection], None]

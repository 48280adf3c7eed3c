"""One connection to a vendor, which carries one exchange at a time."""

import asyncio
from collections.abc import Callable
from typing import cast

from gateway.upstream.response import Response

IDLE_SECONDS = 15


class Connection(asyncio.Protocol):
    transport: asyncio.Transport

    def __init__(self, host: str, on_idle: "Listener", on_lost: "Listener") -> None:
        self.host = host
        self.is_writing_paused = False
        self._on_idle = on_idle
        self._on_lost = on_lost
        self._loop = asyncio.get_running_loop()
        self._response: Response | None = None
        self._drained: asyncio.Future[None] | None = None
        self._deadline: float | None = None
        self._timer: asyncio.TimerHandle | None = None

    def begin(self, silence_seconds: float, *, has_no_body: bool) -> Response:
        """The reply to the request that is written next."""
        self._response = Response(self, silence_seconds, has_no_body=has_no_body)
        return self._response

    def finish(self, *, is_reusable: bool) -> None:
        self._response, transport = None, self.transport
        if is_reusable and not (transport.is_closing() or transport.get_write_buffer_size()):
            self.expect_within(IDLE_SECONDS)
            self._on_idle(self)
        else:
            transport.abort()  # closing would wait for unsent bytes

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
            self._response.feed(data)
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
        self.transport.abort()

    def _set_timer(self, when: float | None) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = None if when is None else self._loop.call_at(when, self._check, when)

    def _check(self, due: float) -> None:
        self._timer = None
        if self._deadline is not None and self._deadline <= due:
            self.break_off(TimeoutError())
        else:
            self._set_timer(self._deadline)


Listener = Callable[[Connection], None]

"""Spares a burst of calls a TLS handshake each.

A handshake costs more than a call, and a connection holds about 60 KB. So while many are being
opened, further calls wait briefly for one that comes free.
"""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

T = TypeVar("T")

DIALS_AT_ONCE = 64
# After this a call dials all the same, so that a distant or silent vendor builds up no queue.
PATIENCE_SECONDS = 3.0


class DialLimiter:
    """The calls that need a connection to one host, which has none idle."""

    def __init__(self) -> None:
        self._dials = 0
        self._waiters: deque[asyncio.Future[None]] = deque()

    async def connection(
        self, take_idle: Callable[[], T | None], dial: Callable[[], Awaitable[T]]
    ) -> T:
        """One that has come free, or else a new one."""
        with suppress(TimeoutError):
            async with asyncio.timeout(PATIENCE_SECONDS):
                while self._dials >= DIALS_AT_ONCE:
                    self._waiters.append(waiter := asyncio.get_running_loop().create_future())
                    await waiter
                    if connection := take_idle():
                        return connection
        self._dials += 1
        try:
            return await dial()
        finally:
            self._dials -= 1
            self.wake_one()

    def wake_one(self) -> None:
        while self._waiters:
            if not (waiter := self._waiters.popleft()).done():
                waiter.set_result(None)
                return

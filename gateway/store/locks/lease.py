"""Holding a lock safely around a vendor call.

The vendors take no fencing token, so time is the fence. A call is sent only while half of the
lease is left, and is assumed to be carried out within half a lease or never.
"""

import asyncio
import math
from collections.abc import Awaitable, Callable, Sequence, Sized
from contextlib import suppress

from gateway import clock, health, logs, metrics
from gateway.concurrency import map_bounded
from gateway.dialects.wire import Window
from gateway.s3.errors import S3Error
from gateway.store.locks.base import Hold, LockLost, LockStoreDown
from gateway.upstream import caller
from gateway.upstream.client import too_late

_RENEWALS_PER_LEASE = 6


class LocksUnavailable(S3Error):
    def __init__(self) -> None:
        message = "The gateway's lock store is not available. Try again."
        super().__init__("ServiceUnavailable", message)


def report_outage(backend: str, cause: LockStoreDown) -> LocksUnavailable:
    metrics.lock_store_errors(backend).inc()
    health.lock_store.note_trouble()
    logs.error("lock_store_down", backend=backend, cause=str(cause))
    return LocksUnavailable()


def count_lapse(backend: str, cause: str) -> None:
    metrics.leases_lapsed(backend).inc()
    logs.warning("lease_lapsed", backend=backend, cause=cause)


class Lease:
    """A lock that this process holds, and renews until it lets go."""

    def __init__(
        self,
        backend: str,
        hold: Hold,
        seconds: float,
        on_end: Callable[[], None],
        read_intent: Callable[[], Awaitable[str]],
        waiters: Sized,
    ) -> None:
        self.intent = hold.intent
        self.call_seconds = seconds / 2  # a call that has been sent lands within this time
        self._backend = backend
        self._hold = hold
        self._on_end = on_end
        self._read_intent = read_intent
        self._waiters = waiters
        self._lost_at = math.inf
        self._at_store = asyncio.Lock()
        self._renewal: asyncio.Task[None] | None = None
        self._timer: asyncio.TimerHandle | None = None  # None once it has been let go
        self._schedule_renewal()

    def is_unbroken(self) -> bool:
        """Whether no other write can have reached the key since the lock was taken."""
        return clock.now() < min(self._hold.expires, self._lost_at)

    def is_awaited(self) -> bool:
        """By its own client, or by another writer in this process, such as that client's retry."""
        return bool(self._waiters) or caller.is_present()

    async def window(self) -> Window:
        """When the next call may be sent. Raises if the lock is lost."""
        if self._hold.expires - clock.now() < 1.5 * self.call_seconds:
            await self._renew()
        window = Window(self._hold.expires - self.call_seconds, self._hold.expires)
        if not self.is_unbroken() or clock.now() > window.send_by:
            raise too_late()
        return window

    async def check_is_kept(self) -> None:
        """Raises if the store has lost the lock before its time, as when it has been wiped."""
        with suppress(LockStoreDown):  # the lease holds for as long as it was granted
            async with self._at_store:
                if self.is_unbroken() and not await self._hold.is_held():
                    self._lose()
        if self._lost_at < self._hold.expires:
            raise S3Error("ServiceUnavailable", "The lock store lost this write's lock. Try again.")

    async def has_lost_intent(self) -> bool:
        """An abort removes its upload's intent without waiting for the lock."""
        with suppress(LockStoreDown):
            async with self._at_store:  # so that its own writes are not taken for that
                return bool(self.intent) and not await self._read_intent()
        return False

    async def write_intent(self, intent: str) -> None:
        try:
            async with self._at_store:
                await self._hold.write_intent(intent)
                self.intent = intent
        except LockLost:
            self._lose()
            raise too_late() from None
        except LockStoreDown as error:
            raise report_outage(self._backend, error) from None

    async def release(self) -> None:
        try:
            async with self._at_store:
                await self._hold.release()
        except LockStoreDown as error:
            report_outage(self._backend, error)  # the lock lapses, and the write stands
        finally:
            self.abandon()

    def abandon(self) -> None:
        """Leaves the lock to lapse."""
        if self._timer:
            self._timer.cancel()
            self._timer = None
            if self._renewal:
                self._renewal.cancel()
            self._on_end()

    def _schedule_renewal(self) -> None:
        async def renew_and_go_on() -> None:
            await self._renew()
            self._schedule_renewal()

        def start() -> None:
            self._renewal = asyncio.create_task(renew_and_go_on())

        pause = 2 * self.call_seconds / _RENEWALS_PER_LEASE
        self._timer = asyncio.get_running_loop().call_later(pause, start)

    async def _renew(self) -> None:
        try:
            async with self._at_store:
                if self._lost_at == math.inf:
                    await self._hold.renew()
        except LockLost:
            self._lose()
        except LockStoreDown as error:
            report_outage(self._backend, error)  # the lease holds for as long as it was granted

    def _lose(self) -> None:
        if self._lost_at == math.inf:
            self._lost_at = clock.now()
            count_lapse(self._backend, "it ran out or was lost while this process held it")


class Leases:
    """Several locks without intents, around one call. Together they are as good as the worst."""

    def __init__(self, leases: Sequence[Lease]) -> None:
        self._leases = leases
        self.call_seconds = leases[0].call_seconds

    def is_unbroken(self) -> bool:
        return all(each.is_unbroken() for each in self._leases)

    def is_awaited(self) -> bool:
        return any(each.is_awaited() for each in self._leases)

    async def window(self) -> Window:
        return min(await map_bounded(Lease.window, self._leases), key=lambda each: each.ends)

    async def check_is_kept(self) -> None:
        await map_bounded(Lease.check_is_kept, self._leases)

    async def has_lost_intent(self) -> bool:
        return False

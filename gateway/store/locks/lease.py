"""Holding a lock safely around a vendor call.

The vendors take no fencing token, so time is the fence. A call is sent only while half of the
lease is left, and is assumed to be carried out within half a lease or never.
"""

import asyncio
from collections.abc import Coroutine
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from gateway import clock, logs, metrics
from gateway.config.locks import LockSettings
from gateway.dialects.wire import Window
from gateway.s3.errors import S3Error
from gateway.store.locks.base import Hold, LockBusy, LockLost, LockStore, LockStoreDown
from gateway.upstream.client import too_late

_RENEWALS_PER_LEASE = 6


def _store_down(backend: str, error: LockStoreDown) -> S3Error:
    metrics.lock_store_errors(backend).inc()
    logs.error("lock_store_down", backend=backend, cause=str(error))
    return S3Error("ServiceUnavailable", "The gateway's lock store is not available. Try again.")


class Lease:
    """What a write may ask of its lock. This base serves buckets without locks."""

    is_lock = False
    intent = ""

    def is_unbroken(self) -> bool:
        """Whether no other write can have reached the key since the lock was taken."""
        return False

    async def window(self) -> Window | None:
        """When the next call may be sent. Raises if the lock is lost."""
        return None

    def expect_late_call(self) -> None:
        """A call has had no answer, so the lock must outlast it."""

    def late_call_landed(self) -> None:
        """One such call was seen to be carried out."""

    def awaits_late_call(self) -> bool:
        return False

    async def write_intent(self, intent: str) -> None:
        """For work that could outlast both the lease and this process."""

    async def clear_intent(self) -> None:
        """If this fails, the next writer finds out for itself that the work is over."""

    async def release(self) -> None:
        """Lets go now, or once no late call can land."""

    def abandon(self) -> None:
        """Leaves the lock to lapse."""


NO_LEASE = Lease()


@dataclass(slots=True)
class _Queue:
    """This process's writers of one key. Only the first asks the store."""

    turn: asyncio.Lock = field(default_factory=asyncio.Lock)
    length: int = 0
    holder: Lease = NO_LEASE


class Locks:
    def __init__(self, settings: LockSettings, store: LockStore) -> None:
        self.settings = settings
        self._store = store
        self._queues: dict[str, _Queue] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    async def take(self, backend: str, name: str, deadline: float) -> Lease:
        """Raises LockBusy at the deadline."""
        queue = self._queues.setdefault(name, _Queue())
        queue.length += 1
        has_turn = False
        try:
            try:
                async with asyncio.timeout(max(deadline - clock.now(), 0.001)):
                    has_turn = await queue.turn.acquire()
            except TimeoutError:
                raise LockBusy(queue.holder.intent) from None
            hold = await self._store.take(name, max(deadline - clock.now(), 0))
        except BaseException as error:
            self.leave(name, has_turn=has_turn)
            if isinstance(error, LockStoreDown):
                raise _store_down(backend, error) from None
            raise
        if hold.follows_lapse:
            _count_lapse(backend, "its last holder never released it")
        queue.holder = _HeldLease(self, backend, name, hold)
        return queue.holder

    def leave(self, name: str, *, has_turn: bool = True) -> None:
        queue = self._queues[name]
        queue.length -= 1
        if has_turn:
            queue.holder = NO_LEASE
            queue.turn.release()
        if not queue.length:
            del self._queues[name]

    def in_background(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def close(self) -> None:
        for queue in list(self._queues.values()):
            queue.holder.abandon()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await self._store.close()


def _count_lapse(backend: str, cause: str) -> None:
    metrics.leases_lapsed(backend).inc()
    logs.warning("lease_lapsed", backend=backend, cause=cause)


class _HeldLease(Lease):
    is_lock = True

    def __init__(self, locks: Locks, backend: str, name: str, hold: Hold) -> None:
        self._locks = locks
        self._backend = backend
        self._name = name
        self._hold = hold
        self._half = locks.settings.lease_seconds / 2
        self._late_calls: list[float] = []  # when each stops being able to land
        self._at_store = asyncio.Lock()
        self._is_lost = self._is_over = False
        self.intent = hold.intent
        self._schedule_renewal()

    def is_unbroken(self) -> bool:
        return not self._is_lost and clock.now() < self._hold.expires

    async def window(self) -> Window:
        if self._hold.expires - clock.now() < 1.5 * self._half:
            await self._renew()
        window = Window(self._hold.expires - self._half, self._hold.expires)
        if self._is_lost or clock.now() > window.send_by:
            raise too_late()
        return window

    def expect_late_call(self) -> None:
        self._late_calls.append(clock.now() + self._half)

    def late_call_landed(self) -> None:
        del self._late_calls[:1]  # which one is not known, so the latest deadline stays

    def awaits_late_call(self) -> bool:
        return bool(self._late_calls) and clock.now() < self._late_calls[-1]

    async def write_intent(self, intent: str) -> None:
        self.intent = intent
        try:
            async with self._at_store:
                await self._hold.write_intent(intent)
        except LockLost:
            self._lose()
            raise too_late() from None
        except LockStoreDown as error:
            raise _store_down(self._backend, error) from None

    async def clear_intent(self) -> None:
        if self.intent:
            with suppress(S3Error):
                await self.write_intent("")

    async def release(self) -> None:
        if self.awaits_late_call():
            self._locks.in_background(self._release_later())
            return
        try:
            async with self._at_store:
                self._timer.cancel()
                await self._hold.release()
        except LockStoreDown as error:
            _store_down(self._backend, error)  # the lock lapses, and the write stands
        finally:
            self.abandon()

    def abandon(self) -> None:
        if not self._is_over:
            self._is_over = True
            self._timer.cancel()
            self._locks.leave(self._name)

    async def _release_later(self) -> None:
        while self.awaits_late_call():
            await asyncio.sleep(self._late_calls[-1] - clock.now())
        await self.release()

    def _schedule_renewal(self) -> None:
        async def renew_and_go_on() -> None:
            await self._renew()
            if not (self._is_over or self._is_lost):
                self._schedule_renewal()

        self._timer = asyncio.get_running_loop().call_later(
            2 * self._half / _RENEWALS_PER_LEASE,
            lambda: self._locks.in_background(renew_and_go_on()),
        )

    async def _renew(self) -> None:
        try:
            async with self._at_store:
                if not (self._is_over or self._is_lost):
                    await self._hold.renew()
        except LockLost:
            self._lose()
        except LockStoreDown as error:
            _store_down(self._backend, error)  # the lease holds for as long as it was granted

    def _lose(self) -> None:
        if not self._is_lost:
            self._is_lost = True
            _count_lapse(self._backend, "it ran out while this process held it")

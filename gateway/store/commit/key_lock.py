"""Taking a key's lock for one change."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, nullcontext
from typing import Any

from gateway import clock, metrics
from gateway.s3.errors import S3Error
from gateway.store.commit.change import Change
from gateway.store.commit.intents import Intent
from gateway.store.locks.base import LockBusy
from gateway.store.locks.lease import Lease, Locks
from gateway.upstream import backoff


class KeyBusy(S3Error):
    """Clients retry both of these answers."""

    def __init__(self, change: Change[Any], intent: Intent | None) -> None:
        code = "ConditionalRequestConflict" if change.condition else "SlowDown"
        super().__init__(code, "Another write to this key has not ended yet. Try again.")
        self.is_own_merge = intent is not None and intent.is_merge_of(change)


def key_lock(change: Change[Any]) -> AbstractAsyncContextManager[None]:
    locks = change.bucket.locks
    return _holding(locks, change) if locks else nullcontext()


@asynccontextmanager
async def _holding(locks: Locks, change: Change[Any]) -> AsyncIterator[None]:
    backend, started = change.bucket.backend.name, clock.now()
    try:
        lease = change.lease = await _take(locks, change, started + locks.settings.wait_seconds)
    except LockBusy as busy:
        refusal = KeyBusy(change, Intent.from_text(busy.intent))
        if not refusal.is_own_merge:
            metrics.lock_timeouts(backend).inc()
        raise refusal from None
    finally:
        metrics.lock_wait(backend).observe(clock.now() - started)
    try:
        yield
    except asyncio.CancelledError:
        lease.abandon()  # a call may be on its way
        raise
    except BaseException:
        await lease.release()
        raise
    await lease.release()


async def _take(locks: Locks, change: Change[Any], deadline: float) -> Lease:
    """The lock, once no earlier merge or copy can still land on the key."""
    bucket, looks = change.bucket, 0
    name = f"{bucket.global_name}/{change.ref.key}"
    while True:
        lease = await locks.take(bucket.backend.name, name, deadline)
        try:
            if await _is_clear(lease, change):
                return lease
        except BaseException:
            await lease.release()
            raise
        # Not held while waiting, so that the upload's own client can come and finish it.
        await lease.release()
        if clock.now() >= deadline:
            raise LockBusy(lease.intent)
        await asyncio.sleep(min(backoff(looks, longest=1), deadline - clock.now()))
        looks += 1


async def _is_clear(lease: Lease, change: Change[Any]) -> bool:
    intent = Intent.from_text(lease.intent)
    if intent is None:
        return True
    if await intent.is_over(change.bucket, change.ref.key):
        await lease.write_intent("")
        return True
    return intent.is_merge_of(change)  # a vendor merges an upload at most once

"""Taking the locks for one change, and saying why if a key's cannot be had."""

import asyncio
import math
from collections.abc import AsyncIterator, Iterable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, nullcontext, suppress
from typing import Any

from gateway import clock, logs, metrics
from gateway.concurrency import map_bounded
from gateway.s3.errors import S3Error
from gateway.store.backend.bucket import Bucket
from gateway.store.commit.change import Change
from gateway.store.commit.held_key import HeldKey
from gateway.store.commit.holders import Holder
from gateway.store.commit.intents import Intent
from gateway.store.locks.base import LockBusy, LockStoreDown
from gateway.store.locks.lease import Lease
from gateway.store.locks.manager import Locks
from gateway.upstream import caller

_WAITING_SHARE = 0.8  # of the time until the status is due; the rest is for getting it out
_LOOK_SECONDS = 0.25  # for the holder's name, which is only for the log


class KeyBusy(S3Error):
    """Clients retry both of these answers."""

    def __init__(self, change: Change[Any], intent: Intent | None) -> None:
        code = "ConditionalRequestConflict" if change.condition else "SlowDown"
        super().__init__(code, _explanation(intent))
        self.is_own_merge = _is_own_merge(change, intent)


def _explanation(intent: Intent | None) -> str:
    if intent is None or not intent.seconds_left():  # past its deadline, only the lock is awaited
        return "Another write to this key has not ended yet. Try again."
    time_left = f"for at most {intent.seconds_left()} s more"
    if not intent.upload_id:
        return f"This key awaits a copy onto it, {time_left}."
    return (
        f"This key awaits the outcome of a Complete of the upload {intent.upload_id}, {time_left}. "
        "If that upload is still open, an abort of it frees the key."
    )


def key_lock(change: Change[Any]) -> AbstractAsyncContextManager[HeldKey]:
    if locks := change.bucket.locks:
        return _holding(locks, change)
    return nullcontext(HeldKey(change.bucket, change.ref, change.customer_key, None))


@asynccontextmanager
async def _holding(locks: Locks, change: Change[Any]) -> AsyncIterator[HeldKey]:
    lease = await _take(locks, change)
    try:
        yield HeldKey(change.bucket, change.ref, change.customer_key, lease)
    except S3Error:
        await lease.release()
        raise
    except BaseException:
        lease.abandon()  # cancelled, or a bug: a call may be on its way
        raise
    await lease.release()


@asynccontextmanager
async def free_key_locks(
    bucket: Bucket, locks: Locks, keys: Iterable[str]
) -> AsyncIterator[dict[str, Lease]]:
    """Those that are free at once and have no intent. Whoever holds a lock never waits for one."""
    leases: dict[str, Lease] = {}
    failures: list[S3Error] = []

    async def never(lease: Lease) -> bool:
        return False

    async def take(key: str) -> None:
        await asyncio.sleep(0)  # the file store never yields, and other requests are waiting
        name, holder = bucket.lock_name(key), Holder.of(bucket, key, "").model_dump_json()
        backend, started = bucket.backend.name, clock.now()
        try:
            with suppress(LockBusy):
                if not failures:
                    leases[key] = await locks.take(backend, name, holder, never, 0)
                    metrics.lock_wait(backend).observe(clock.now() - started)
        except S3Error as error:  # the others are left to end, or they would strand their locks
            failures.append(error)

    try:
        try:
            await map_bounded(take, list(keys))
            if failures:
                raise failures.pop()
            yield leases
        except S3Error:
            await map_bounded(Lease.release, list(leases.values()))
            raise
        await map_bounded(Lease.release, list(leases.values()))
    finally:
        failures.clear()
        for lease in leases.values():  # unless released: cancelled, and a call may be on its way
            lease.abandon()


async def _take(locks: Locks, change: Change[Any]) -> Lease:
    """The lock, once no earlier merge or copy can still land on the key."""
    bucket, key, started = change.bucket, change.ref.key, clock.now()
    backend = bucket.backend.name
    most_seconds = caller.seconds_to_status() * _WAITING_SHARE if change.condition else math.inf

    async def may_pass(lease: Lease) -> bool:
        intent = Intent.from_text(lease.intent)
        if intent and await intent.is_over(bucket, key):
            await lease.write_intent("")
            return True
        return _is_own_merge(change, intent)  # a vendor merges an upload at most once

    name, holder = bucket.lock_name(key), Holder.of(bucket, key, change.upload_id)
    try:
        return await locks.take(backend, name, holder.model_dump_json(), may_pass, most_seconds)
    except LockBusy as busy:
        intent = Intent.from_text(busy.intent)
        if not _is_own_merge(change, intent):
            metrics.lock_timeouts(backend).inc()
            writer = intent.writer() if intent else await _holder_of(locks, name)
            _log_block(change, intent, writer, clock.now() - started)
        raise KeyBusy(change, intent) from None
    finally:
        metrics.lock_wait(backend).observe(clock.now() - started)


def _is_own_merge(change: Change[Any], intent: Intent | None) -> bool:
    return intent is not None and change.upload_id != "" and intent.upload_id == change.upload_id


async def _holder_of(locks: Locks, name: str) -> Holder | None:
    with suppress(LockStoreDown, TimeoutError):
        async with asyncio.timeout(_LOOK_SECONDS):
            return Holder.from_text((await locks.store.look(name)).holder)
    return None


def _log_block(
    change: Change[Any], intent: Intent | None, writer: Holder | None, seconds_waited: float
) -> None:
    obstacle: logs.Fields = {}
    if intent:
        obstacle |= {"upload_id": intent.upload_id, "seconds_left": intent.seconds_left()}
    if writer:
        obstacle |= {
            "writer": writer.client,
            "writer_request_id": writer.request_id,
            "writer_operation": writer.operation,
            "writer_replica": writer.replica,
        }
    logs.warning(
        "key_blocked",
        backend=change.bucket.backend.name,
        bucket=change.bucket.name,
        key=change.ref.key,
        seconds_waited=round(seconds_waited, 1),
        cause=_explanation(intent),
        **obstacle,
    )

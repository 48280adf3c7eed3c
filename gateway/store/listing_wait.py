"""Where listings lag, a write is acknowledged only once one shows it, or a later state of its key.

That needs no shared state. It assumes that what one listing has shown, later ones show too.
"""

import asyncio
import secrets
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple, Self

from gateway import clock, logs, metrics
from gateway.concurrency import PARALLEL_CALLS
from gateway.dialects.faults import VendorError
from gateway.s3.errors import S3Error
from gateway.s3.model import Deleted, Entry, ListQuery, ObjectInfo, ObjectRef, Written
from gateway.store.backend import Bucket
from gateway.store.key_state import KeyState
from gateway.store.paging import every_entry
from gateway.store.records.store import RecordStore
from gateway.store.records.uploads import UPLOADS_FOLDER
from gateway.upstream import backoff

DEFAULT_WAIT_SECONDS = 10
_CLOCK_ERROR_SECONDS = 2  # of `vendor_time`, with dates in whole seconds
_QUIET_SECONDS = 300  # between two warnings about a key that may not list


class Effect(NamedTuple):
    """What a change has done to a key."""

    key: str
    etag: str = ""  # empty if it left no object
    added_version: str = ""
    removed_version: str = ""

    @classmethod
    def of_write(cls, key: str, written: Written) -> Self:
        return cls(key, written.etag, _real(written.version_id))

    @classmethod
    def of_delete(cls, deleted: Deleted) -> Self:
        key, version_id = deleted.target
        return cls(key, "", "" if version_id else _real(deleted.marker_version_id), version_id)


def _real(version_id: str) -> str:
    return "" if version_id == "null" else version_id


async def await_listings(bucket: Bucket, effects: Sequence[Effect], sent_at: float) -> None:
    """`sent_at` is no later than the change, by the vendor's clock. Never fails: it did happen."""
    backend = bucket.backend
    if not effects or not bucket.can.listings_lag or backend.settings.listings == "eventual":
        return
    started, wait = clock.now(), _Wait(bucket, sent_at)
    try:
        async with (
            asyncio.timeout(backend.settings.listing_wait_seconds or DEFAULT_WAIT_SECONDS),
            asyncio.TaskGroup() as group,
        ):
            for effect in effects:
                group.create_task(wait.until_shown(effect))
    except TimeoutError:
        metrics.listing_waits_failed(backend.name, "timeout").inc()
        logs.warning("listing_wait_ran_out", backend=backend.name, bucket=bucket.name)
    if wait.is_denied:
        metrics.listing_waits_failed(backend.name, "denied").inc()
        if started > backend.quiet_until.get(bucket.name, 0):
            backend.quiet_until[bucket.name] = started + _QUIET_SECONDS
            advice = "let the vendor key list this bucket, or set listings: eventual"
            logs.warning("listing_denied", backend=backend.name, bucket=bucket.name, action=advice)
    metrics.listing_wait(backend.name).observe(clock.now() - started)


def _state_of(found: Entry | ObjectInfo | None) -> tuple[str, int] | None:
    return (found.etag, int(found.modified)) if found else None


class _Wait:
    def __init__(self, bucket: Bucket, sent_at: float) -> None:
        self.is_denied = False
        self._bucket = bucket
        self._earliest = int(sent_at)
        self._latest = bucket.backend.upstream.vendor_time() + _CLOCK_ERROR_SECONDS
        self._turns = asyncio.Semaphore(PARALLEL_CALLS)

    async def until_shown(self, effect: Effect) -> None:
        states_since: set[tuple[str, int] | None] = set()
        looks = 0
        while True:
            try:
                if effect.added_version or effect.removed_version:
                    is_shown = await self._versions_show(effect, looks)
                else:
                    is_shown = await self._objects_show(effect, looks, states_since)
                if is_shown:
                    return
            except S3Error as error:
                if not (isinstance(error, VendorError) and error.transient):
                    self.is_denied |= error.code != "NoSuchBucket"
                    return
            await asyncio.sleep(backoff(looks, first=0.04, longest=0.5))
            looks += 1

    async def _objects_show(
        self, effect: Effect, looks: int, states_since: set[tuple[str, int] | None]
    ) -> bool:
        bucket, key = self._bucket, effect.key
        entry = await bucket.backend.listing_watch.entry(bucket.list_objects, bucket.name, key)
        if entry is None:
            is_own = not effect.etag
        elif entry.modified > self._latest:
            return True
        else:
            is_own = entry.etag == effect.etag and entry.modified >= self._earliest
        if is_own and not (looks and effect.etag):
            return True
        if not is_own and looks % 2 == 0:
            return _state_of(entry) in states_since

        # Another write may have come since. Whatever the key holds now is no older than this one.
        async with self._turns:
            current = await KeyState.read(bucket, ObjectRef(key))
        if effect.etag and not current.exists:
            # Deleted since. A listing without the key could be from before the write or after the
            # delete, and between the two it shows an object that is gone.
            await self._until_caught_up()
            return True
        if not current.is_sealed:
            states_since.add(_state_of(current.info))
        return is_own or _state_of(entry) in states_since

    async def _versions_show(self, effect: Effect, looks: int) -> bool:
        bucket, version_id = self._bucket, effect.added_version or effect.removed_version
        is_listed = False
        async with self._turns:
            query = ListQuery(effect.key, limit=1000 if effect.removed_version else 20)
            async for entry in every_entry(bucket.list_versions, query):  # newest first
                is_listed = (entry.key, entry.id) == (effect.key, version_id)
                # Rows this old are not searched at first, since a key may have very many.
                is_older = effect.added_version and looks < 3 and entry.modified < self._earliest
                if is_listed or is_older or entry.key != effect.key:
                    break
        if effect.removed_version:
            return not is_listed
        if is_listed or looks % 4 != 3 or not effect.etag:
            return is_listed
        if (await KeyState.read(bucket, ObjectRef(effect.key, version_id))).exists:
            return False
        await self._until_caught_up()  # somebody has removed the version already
        return True

    async def _until_caught_up(self) -> None:
        records = RecordStore(self._bucket)
        if records.enabled and not records.is_elsewhere:
            folder = f"{UPLOADS_FOLDER}wait-{secrets.token_hex(8)}/"
            with suppress(S3Error):
                await records.await_listing(folder)
                await records.purge(folder)

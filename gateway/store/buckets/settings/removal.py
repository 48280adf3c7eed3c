"""Removing the records of a bucket's settings along with the bucket."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from functools import partial

from gateway.concurrency import map_bounded
from gateway.names import RESERVED_PREFIX
from gateway.s3.bucket_settings import POLICY, SELECTORS
from gateway.s3.errors import S3Error
from gateway.s3.model import Entry
from gateway.store.buckets.locking import under_lock
from gateway.store.buckets.settings.in_records import (
    delete_record,
    log_not_restored,
    unless_unusable,
    write_record,
)
from gateway.store.commit.held_key import HeldKey
from gateway.store.records.formats import Record
from gateway.store.records.object_names import is_dated_record
from gateway.store.records.objects import LINGER_SECONDS
from gateway.store.records.store import RecordStore
from gateway.upstream import Retries, caller, retrying

Check = Callable[[], Awaitable[None]]


class _AnyRecord(Record, extra="allow"):
    pass


class Removal:
    """Their names are used again, so unlike other records they are removed as a change is made."""

    def __init__(self, store: RecordStore, check: Check | None = None) -> None:
        """`check` runs under the lock before each removal, and raises to stop."""
        self._store = store
        self._check = check
        self._removed: dict[str, bytes] = {}

    async def remove(self, entries: Sequence[Entry]) -> None:
        """Takes any records. Those of settings go last."""
        store = self._store
        if any(map(is_dated_record, entries)):
            await asyncio.sleep(LINGER_SECONDS)  # its object may have gone just now, under a reader
        await store.remove([each for each in entries if each.key not in SELECTORS])
        for name, is_versioned in {it.key: it.id for it in entries if it.key in SELECTORS}.items():
            if not is_versioned:
                await self._delete(name)
                continue
            # All of them, and the current one last, or an older value would be in force again.
            versions = [
                it async for it in store.entries(name, with_versions=True) if it.key == name
            ]
            await store.remove([it for it in versions if not it.is_latest and it.id != "null"])
            for each in sorted(versions, key=lambda it: it.is_latest):
                if each.is_latest or each.id == "null":
                    await self._delete(name, each.id)

    async def remove_by_name(self) -> None:
        """A listing may miss one."""

        async def remove(name: str) -> None:
            with unless_unusable():
                if await self._store.read(name, _AnyRecord) is None:
                    return
            with unless_unusable():
                await self._delete(name)

        await map_bounded(remove, sorted(SELECTORS))

    async def undo(self) -> None:
        """For a bucket that stays after all."""
        store = self._store

        async def put_back(name: str, held: HeldKey) -> None:
            if not await store.find(name):
                await write_record(store, name, self._removed[name], held.lease)

        for name in self._removed:
            try:
                with caller.regardless(), retrying(Retries.FREE):
                    await under_lock(store.owner, RESERVED_PREFIX + name, partial(put_back, name))
            except S3Error as error:
                if error.code != "NoSuchBucket":
                    log_not_restored(store.owner, name, error.code)

    async def _delete(self, name: str, version_id: str = "") -> None:
        store = self._store

        async def delete(held: HeldKey) -> None:
            if self._check:
                await self._check()
            # Not the policy: to put that back could undo a rival's delete of it.
            if not store.is_elsewhere and name != POLICY.selector:
                with unless_unusable():
                    if record := await store.read(name, _AnyRecord):
                        self._removed[name] = record.to_bytes()
            await delete_record(store, name, held.lease, version_id)

        await under_lock(store.owner, RESERVED_PREFIX + name, delete)

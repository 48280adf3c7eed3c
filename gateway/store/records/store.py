"""Reading, writing, listing and removing one bucket's records."""

import asyncio
import secrets
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TypeVar

from gateway.dialects.faults import VendorError
from gateway.dialects.wire import Call, Reply
from gateway.names import RESERVED_PREFIX
from gateway.s3.checksums import MD5, digest_of
from gateway.s3.errors import S3Error
from gateway.s3.limits import DELETE_KEYS
from gateway.s3.model import (
    NO_ENCRYPTION,
    Attributes,
    Encryption,
    Entry,
    ListQuery,
    ObjectInfo,
    ObjectRef,
    Written,
)
from gateway.store.backend import Bucket
from gateway.store.paging import every_entry, every_page, find_entries
from gateway.store.records.formats import Record
from gateway.upstream import backoff

R = TypeVar("R", bound=Record)

OTHER_BUCKETS_FOLDER = "buckets/"
_FENCE_CHECKS = 16  # about a minute


class RecordStore:
    """Names given to it and by it are relative to the bucket's record prefix."""

    def __init__(self, owner: Bucket, *, in_own_bucket: bool = False) -> None:
        settings = owner.backend.settings.records
        self.enabled = settings.enabled
        self.owner = owner
        home = None if in_own_bucket else settings.bucket
        self.home = Bucket(owner.backend, home) if home else owner
        self.is_elsewhere = self.home.name != owner.name
        self.prefix = RESERVED_PREFIX + (
            f"{OTHER_BUCKETS_FOLDER}{owner.name}/" if self.is_elsewhere else ""
        )

    def put_call(self, name: str, encryption: Encryption = NO_ENCRYPTION) -> Call[Written]:
        attributes = Attributes({"content-type": "application/octet-stream"}, encryption=encryption)
        if self.home.can.inherits_from_bucket:
            # A public or archive bucket must not make records public or unreadable.
            attributes.acl, attributes.storage_class = "private", "STANDARD"
        return self.home.dialect.put_object(self.home.name, self.prefix + name, attributes)

    async def write(self, name: str, body: bytes = b"") -> None:
        call = self.put_call(name)
        call.body = body
        self.home.dialect.add_md5(call, digest_of(MD5, body))
        with self._explained():
            await self.home.run(call)
        self.owner.backend.buckets_with_records.add(self.owner.name)

    async def read(self, name: str, kind: type[R]) -> R | None:
        if not self.enabled:
            return None
        get = self.home.dialect.get_object(self.home.name, ObjectRef(self.prefix + name))

        def body_of(reply: Reply) -> bytes:
            get.read(reply)  # refuses a reply that is no object
            return reply.body

        try:
            with self._explained():
                call = Call(get.name, get.method, body_of, get.bucket, get.key)
                return kind.from_bytes(await self.home.run(call))
        except VendorError as error:
            if error.code != "NoSuchKey":
                raise
            return None

    async def find(self, name: str) -> ObjectInfo | None:
        with self._explained():
            return await self.home.find(self.prefix + name)

    async def delete(self, name: str) -> None:
        with self._explained():
            await self.home.delete(ObjectRef(self.prefix + name))

    async def entries(self, folder: str, *, with_versions: bool = False) -> AsyncIterator[Entry]:
        with self._explained():
            versioned = with_versions and await self.home.versioning()
            fetch = self.home.list_versions if versioned else self.home.list_objects
            async for entry in every_entry(fetch, ListQuery(self.prefix + folder)):
                yield replace(entry, key=entry.key.removeprefix(self.prefix))

    async def names(self, folder: str) -> list[str]:
        """Relative to `folder`. Much cheaper than `entries` for thousands of records."""
        query, names = ListQuery(self.prefix + folder, names_only=True), []
        start = len(query.prefix)
        with self._explained():
            async for entries in every_page(self.home.list_objects, query):
                names += [entry.key[start:] for entry in entries]
        return names

    async def look_up(self, folder: str, names: Sequence[str]) -> dict[str, Entry]:
        keys = [self.prefix + name for name in names]
        with self._explained():
            found = await find_entries(self.home.list_objects, self.prefix + folder, keys)
        return {key.removeprefix(self.prefix): entry for key, entry in found.items()}

    async def await_listing(self, folder: str) -> None:
        """Where listings lag, waits until they show a record written now, and so those before."""
        if not self.home.can.listings_lag:
            return
        fence = f"{folder}fences/{secrets.token_hex(8)}"
        await self.write(fence)
        for check in range(_FENCE_CHECKS):
            if await self.names(fence):
                return
            await asyncio.sleep(backoff(check))
        raise S3Error("SlowDown", "The backend's listings are too far behind its writes.")

    async def remove(self, entries: Sequence[Entry]) -> None:
        """Takes entries listed `with_versions`, so that no version or delete marker is left."""
        refs = [ObjectRef(self.prefix + entry.key, entry.id) for entry in entries]
        with self._explained():
            for outcome in await self.home.delete_many(refs):
                if outcome.error_code:
                    raise VendorError(outcome.error_code, outcome.error_message)

    async def purge(self, folder: str, check: Callable[[], Awaitable[None]] | None = None) -> None:
        """`check` runs between listing a batch and removing it, and raises to stop."""
        # Listed afresh each round: a version that is gone cannot serve as a marker.
        removed: list[Entry] = []
        while True:
            batch = []
            async for entry in self.entries(folder, with_versions=True):
                batch.append(entry)
                if len(batch) == DELETE_KEYS:
                    break
            if batch == removed:
                return
            if check:
                await check()
            await self.remove(batch)
            if len(batch) < DELETE_KEYS:
                return
            removed = batch

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except VendorError as error:
            if error.code == "AccessDenied":
                message = (
                    f"The gateway's vendor key may not use its records under {RESERVED_PREFIX}. "
                    "Allow that, or set records.bucket or records.enabled."
                )
                raise S3Error("AccessDenied", message) from None
            if error.code == "NoSuchBucket" and self.is_elsewhere:
                raise S3Error("InternalError", "The gateway's records.bucket is missing.") from None
            raise

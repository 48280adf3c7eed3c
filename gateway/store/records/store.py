"""Reading, writing, listing and removing one bucket's records."""

import secrets
from collections.abc import (
    AsyncGenerator,
    AsyncIterator,
    Awaitable,
    Callable,
    Iterable,
    Iterator,
    Sequence,
)
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

from gateway import clock
from gateway.concurrency import map_bounded
from gateway.dialects.faults import VendorError, bad_reply
from gateway.dialects.header_map import UNKNOWN_SIZE
from gateway.dialects.wire import Call, Reply
from gateway.names import RESERVED_PREFIX
from gateway.s3.checksums import MD5, VENDOR_CRC64, digest_of
from gateway.s3.errors import S3Error
from gateway.s3.limits import DELETE_KEYS, PAGE_ENTRIES
from gateway.s3.model import (
    NO_ENCRYPTION,
    Attributes,
    Encryption,
    Entry,
    ListQuery,
    ObjectInfo,
    ObjectRef,
    Position,
    Written,
)
from gateway.store.backend.bucket import Bucket
from gateway.store.backend.paging import Fetch, entries_near, every_entry, every_page, pages_ahead
from gateway.store.records.formats import Record
from gateway.store.records.object_names import superseded_names
from gateway.upstream import backoff, between_looks

R = TypeVar("R", bound=Record)
Send = Callable[[Call[Written]], Awaitable[object]]

OTHER_BUCKETS_FOLDER = "buckets/"
_BARRIER_SECONDS = 60
_LOOKS_PER_HEAD = 8


def listings_too_far_behind() -> S3Error:
    return S3Error("SlowDown", "The backend's listings are too far behind its writes.")


class Found(NamedTuple):
    body: bytes
    info: ObjectInfo


class RecordStore:
    """Names given to it and by it are relative to the bucket's record prefix."""

    def __init__(self, owner: Bucket, *, in_own_bucket: bool = False) -> None:
        settings = owner.records
        self.enabled = settings.enabled
        self.owner = owner
        home = None if in_own_bucket else settings.bucket
        self.home = Bucket(owner.backend, home) if home else owner
        self.is_elsewhere = self.home.name != owner.name
        self.prefix = RESERVED_PREFIX + (
            f"{OTHER_BUCKETS_FOLDER}{owner.name}/" if self.is_elsewhere else ""
        )

    def attributes(self, encryption: Encryption) -> Attributes:
        attributes = Attributes({"content-type": "application/octet-stream"}, encryption=encryption)
        if self.home.can.inherits_from_bucket:
            # A public or archive bucket must not make records public or unreadable.
            attributes.acl, attributes.storage_class = "private", "STANDARD"
        return attributes

    def put_call(self, name: str, encryption: Encryption = NO_ENCRYPTION) -> Call[Written]:
        home = self.home
        return home.dialect.put_object(home.name, self.prefix + name, self.attributes(encryption))

    def write_call(self, name: str, body: bytes) -> Call[Written]:
        call = self.put_call(name)
        call.body = body
        self.home.dialect.add_md5(call, digest_of(MD5, body))
        return call

    async def write(self, name: str, body: bytes = b"", send: Send | None = None) -> bool:
        """False if the record exists and the bucket refuses overwrites.

        A record whose late landing could do harm is a change like any other, and needs `send`.
        """
        call = self.write_call(name, body)
        call.is_harmless = send is None
        try:
            with self._explained():
                await (send or self.home.run)(call)
        except VendorError as error:
            if not error.is_immutable:
                raise
            return False
        self.owner.backend.buckets_with_records.add(self.owner.name)
        return True

    async def read(self, name: str, kind: type[R]) -> R | None:
        found = await self.read_bytes(name) if self.enabled else None
        return kind.from_bytes(found.body) if found else None

    async def read_bytes(self, name: str) -> Found | None:
        get = self.home.dialect.get_object(self.home.name, ObjectRef(self.prefix + name))

        def checked_body(reply: Reply) -> Found:
            if not self._is_intact(info := get.read(reply), reply.body):
                raise bad_reply("a record does not match the vendor's digest of it")
            return Found(reply.body, info)

        try:
            with self._explained():
                call = Call(get.name, get.method, checked_body, get.bucket, get.key)
                return await self.home.run(call)
        except VendorError as error:
            if error.code != "NoSuchKey":
                raise
            return None

    def _is_intact(self, info: ObjectInfo, body: bytes) -> bool:
        if info.size not in (len(body), UNKNOWN_SIZE):
            return False
        if info.crc64 is not None:
            return info.crc64 == int.from_bytes(digest_of(VENDOR_CRC64, body))
        return self.home.can.stored_digest != MD5 or info.etag == digest_of(MD5, body).hex()

    async def find(self, name: str) -> ObjectInfo | None:
        with self._explained():
            return await self.home.find(self.prefix + name)

    async def entries(self, folder: str, *, with_versions: bool = False) -> AsyncIterator[Entry]:
        with self._explained():
            fetch = await self._lister(with_versions)
            async for entry in every_entry(fetch, ListQuery(self.prefix + folder)):
                yield replace(entry, key=entry.key.removeprefix(self.prefix))

    async def pages(
        self, folder: str, *, with_versions: bool = False
    ) -> AsyncIterator[list[Entry]]:
        """A page's records may be removed before the next is asked for."""
        with self._explained():
            fetch = await self._lister(with_versions)
            async for page in pages_ahead(fetch, ListQuery(self.prefix + folder)):
                yield [replace(each, key=each.key.removeprefix(self.prefix)) for each in page]

    async def _lister(self, with_versions: bool) -> Fetch:
        is_versioned = with_versions and await self.home.versioning()
        return self.home.list_versions if is_versioned else self.home.list_objects

    async def names(self, folder: str) -> list[str]:
        """Relative to `folder`. Much cheaper than `entries` for thousands of records."""
        query, names = ListQuery(self.prefix + folder, names_only=True, escaped=False), []
        start = len(query.prefix)
        with self._explained():
            async for page in every_page(self.home.list_objects, query):
                names += [entry.key[start:] for entry in page.entries]
        return names

    async def entries_after(
        self, folder: str, after: str, about: int
    ) -> AsyncGenerator[Entry, None]:
        """For a reader that stops after `about` entries. Keys are relative to `folder`."""
        folder = self.prefix + folder
        query = ListQuery(folder, after=Position(folder + after), limit=min(about, PAGE_ENTRIES))
        with self._explained():
            async for entry in every_entry(self.home.list_objects, query):
                yield replace(entry, key=entry.key[len(folder) :])

    async def entries_near(self, folder: str, stems: Iterable[str]) -> AsyncIterator[Entry]:
        keys = [self.prefix + stem for stem in stems]
        with self._explained():
            async for entry in entries_near(self.home.list_objects, self.prefix + folder, keys):
                yield replace(entry, key=entry.key.removeprefix(self.prefix))

    async def await_listing(self, folder: str) -> None:
        """Where listings lag, waits until they show a record written now, and so those before."""
        if self.home.can.listings_lag:
            barrier = f"{folder}fences/{secrets.token_hex(8)}"
            await self.write(barrier)
            await self.await_listed(barrier)

    async def await_listed(self, name: str) -> None:
        ends, looks = clock.now() + _BARRIER_SECONDS, 0
        while not await self.names(name):
            if looks % _LOOKS_PER_HEAD == _LOOKS_PER_HEAD - 1:
                with suppress(S3Error):
                    if not await self.find(name):
                        return  # an abort or a sweep has removed it, and so has seen it listed
            if clock.now() > ends:
                raise listings_too_far_behind()
            await between_looks(backoff(looks, first=0.04, longest=0.5))
            looks += 1

    async def remove(self, entries: Sequence[Entry]) -> None:
        """Takes entries listed `with_versions`, so that no version or delete marker is left."""
        # An object's newest record goes last, or a slow reader would take an older one for it.
        older = superseded_names(entries)
        await self._remove([each for each in entries if each.key in older])
        await self._remove([each for each in entries if each.key not in older])

    async def _remove(self, entries: Sequence[Entry]) -> None:
        home = self.home
        refs = [ObjectRef(self.prefix + entry.key, entry.id) for entry in entries]

        batched = [ref for ref in refs if home.fits_a_batch(ref.key)]
        with self._explained():
            await map_bounded(home.remove, [ref for ref in refs if not home.fits_a_batch(ref.key)])
            for start in range(0, len(batched), DELETE_KEYS):
                call = home.dialect.delete_objects(home.name, batched[start : start + DELETE_KEYS])
                call.is_harmless = True
                for outcome in await home.run(call):
                    if outcome.error_code:
                        raise S3Error(outcome.error_code, outcome.error_message)

    def remove_soon(self, entries: Sequence[Entry]) -> None:
        """No answer waits for it, and the sweep takes what it leaves."""
        if entries:
            names = (entry.key for entry in entries)
            self.owner.backend.chores.add(partial(self.remove, entries), names)

    async def purge(
        self, folder: str, remove: Callable[[list[Entry]], Awaitable[None]] | None = None
    ) -> None:
        """`remove` takes each batch in place of this store's own, and raises to stop."""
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
            await (remove or self.remove)(batch)
            if len(batch) < DELETE_KEYS:
                return
            removed = batch

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except VendorError as error:
            if error.code == "AccessDenied" and not error.is_immutable:
                error.message = (
                    "The storage vendor denied the gateway's own credentials the use of its "
                    f"records. Let them read and write under {RESERVED_PREFIX}, or read about "
                    "records.bucket and records.enabled in the manual."
                )
            if error.code == "BadDigest":  # of the gateway's own bytes, so no fault of the client
                raise S3Error("InternalError", "A record was damaged on its way.") from None
            if error.code == "NoSuchBucket" and self.is_elsewhere:
                raise S3Error("InternalError", "The gateway's records.bucket is missing.") from None
            raise

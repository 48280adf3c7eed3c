"""A prefix that a probe writes under. It remembers every write, so that it can undo them."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Mapping, Sequence
from typing import Any, TypeVar

from gateway.concurrency import map_bounded
from gateway.dialects.base import CopySource
from gateway.dialects.faults import VendorError
from gateway.dialects.wire import Call
from gateway.s3.checksums import MD5, digest_of
from gateway.s3.conditions import ByteRange, Span
from gateway.s3.errors import S3Error
from gateway.s3.model import (
    NO_ENCRYPTION,
    UNCONDITIONAL,
    Attributes,
    Entry,
    ListQuery,
    ObjectInfo,
    ObjectRef,
    Part,
    Upload,
    WriteCondition,
    Written,
)
from gateway.store.backend.bucket import Bucket
from gateway.store.backend.paging import Fetch, every_entry
from gateway.upstream import backoff

T = TypeVar("T")
Listing = dict[str, str]  # ETags by name

LISTING_WAIT_SECONDS = 20
_STREAMED_BYTES = 64 * 1024


def is_refusal(error: VendorError) -> bool:
    """Whether the vendor judged the request itself, rather than the key or its own health."""
    return not error.fault and error.code != "AccessDenied"


async def refusal_of(work: Awaitable[object]) -> VendorError | None:
    try:
        await work
    except VendorError as error:
        if not is_refusal(error):
            raise
        return error
    return None


class Scratch:
    """Names given to it are relative to its prefix."""

    def __init__(self, bucket: Bucket, prefix: str) -> None:
        self.bucket = bucket
        self.prefix = prefix
        # How long listings are watched: past the gateway's own limit, to learn what would do.
        gateways_limit = bucket.backend.settings.listing_wait_seconds or 0
        self.patience = max(LISTING_WAIT_SECONDS, 2 * gateways_limit)
        self._writes: list[asyncio.Task[Any]] = []
        self._objects: set[ObjectRef] = set()
        self._uploads: set[Upload] = set()
        self._upload_keys: set[str] = set()
        self._keys_in_doubt: set[str] = set()
        self._is_versioned = False

    async def put(
        self,
        name: str,
        body: bytes,
        condition: WriteCondition = UNCONDITIONAL,
        headers: Mapping[str, str] | None = None,
    ) -> Written:
        """`headers` are sent as they are, whatever the dialect expects the vendor to keep."""
        bucket = self.bucket
        call = bucket.dialect.put_object(bucket.name, self.prefix + name, Attributes(), condition)
        call.headers |= headers or {}
        call.is_harmless = not condition  # the clean-up removes whatever a repeat has made
        return await self.store(self.with_body(call, body))

    async def put_for_etag(self, name: str, body: bytes) -> str:
        """Like the gateway, it asks for the ETag if the put's reply has none."""
        return (await self.put(name, body)).etag or (await self.head(name)).etag

    def with_body(self, call: Call[Written], body: bytes) -> Call[Written]:
        call.body = body
        self.bucket.dialect.add_md5(call, digest_of(MD5, body))
        return call

    async def store(self, call: Call[Written]) -> Written:
        """Runs a call that makes an object."""

        async def work() -> Written:
            written = await self.bucket.run(call)
            self._objects.add(ObjectRef(call.key, written.version_id))
            return written

        return await self._write(call.key, work())

    async def copy(
        self, source: str, etag: str, name: str, condition: WriteCondition = UNCONDITIONAL
    ) -> Written:
        bucket, key = self.bucket, self.prefix + name
        origin = CopySource(bucket.name, ObjectRef(self.prefix + source), etag)
        return await self.store(
            bucket.dialect.copy_object(bucket.name, key, origin, Attributes(), condition, False)
        )

    async def delete(self, name: str, condition: WriteCondition = UNCONDITIONAL) -> None:
        bucket, ref = self.bucket, ObjectRef(self.prefix + name)

        async def work() -> None:
            deleted = await bucket.run(bucket.dialect.delete_object(bucket.name, ref, condition))
            if deleted.marker_version_id:
                self._objects.add(ObjectRef(ref.key, deleted.marker_version_id))

        await self._write(ref.key, work())

    async def begin(self, name: str, marker: str = "") -> Upload:
        bucket, key = self.bucket, self.prefix + name
        self._upload_keys.add(key)

        async def work() -> Upload:
            call = bucket.dialect.create_upload(bucket.name, key, Attributes(marker=marker))
            call.is_harmless = True
            upload = Upload(bucket.name, key, (await bucket.run(call))[0])
            self._uploads.add(upload)
            return upload

        return await self._write(key, work())

    async def put_parts(self, upload: Upload, bodies: Mapping[int, bytes]) -> list[Part]:
        parts = []
        for number, body in bodies.items():
            written = await self._write(upload.key, self._put_part(upload, number, body))
            parts.append(Part(number, written.etag, len(body)))
        return parts

    async def complete(
        self, upload: Upload, parts: Sequence[Part], condition: WriteCondition = UNCONDITIONAL
    ) -> Written:
        dialect = self.bucket.dialect
        return await self.store(dialect.complete_upload(upload, parts, Attributes(), condition))

    async def abort(self, upload: Upload) -> None:
        await self.bucket.run(self.bucket.dialect.abort_upload(upload))

    async def head(self, name: str) -> ObjectInfo:
        ref = ObjectRef(self.prefix + name)
        return await self.bucket.run(self.bucket.dialect.head_object(self.bucket.name, ref))

    async def read(self, name: str, byte_range: ByteRange | None = None) -> bytes:
        return (await self.read_span(name, byte_range))[1]

    async def content(self, name: str) -> bytes | None:
        """None if there is no such object."""
        try:
            return await self.read(name)
        except VendorError as error:
            if error.code != "NoSuchKey":
                raise
            return None

    async def read_span(self, name: str, byte_range: ByteRange | None) -> tuple[Span, bytes]:
        """Which bytes the vendor says that it sent, and those that it did send."""
        bucket, ref = self.bucket, ObjectRef(self.prefix + name)
        call = bucket.dialect.get_object(bucket.name, ref, NO_ENCRYPTION, byte_range)
        download = await bucket.backend.upstream.open(call)
        try:
            body = bytearray()
            while data := await download.read():
                body += data
            return download.span, bytes(body)
        finally:
            download.close()

    async def listing(self, folder: str) -> Listing:
        entries = every_entry(self.bucket.list_objects, ListQuery(self.prefix + folder))
        return {entry.key.removeprefix(self.prefix): entry.etag async for entry in entries}

    async def watch_listing(
        self, folder: str, is_awaited: Callable[[Listing], bool]
    ) -> tuple[Listing, float]:
        """The awaited listing, or the last when time is up, and how long that took."""
        started, waited, attempt = time.monotonic(), 0.0, 0
        while True:
            listing = await self.listing(folder)
            if is_awaited(listing) or waited >= self.patience:
                return listing, waited
            await asyncio.sleep(backoff(attempt, longest=0.5))
            waited, attempt = time.monotonic() - started, attempt + 1

    async def await_listing(self, folder: str, count: int = 1) -> Listing:
        return (await self.watch_listing(folder, lambda listing: len(listing) >= count))[0]

    async def clean_up(self) -> list[S3Error]:
        """Removes all that it can, and returns what went wrong."""
        await asyncio.gather(*self._writes, return_exceptions=True)
        if not (self._objects or self._uploads or self._keys_in_doubt):
            return []
        errors: list[S3Error] = []
        try:
            self._is_versioned = bool(await self.bucket.versioning())
        except S3Error as error:
            errors.append(error)

        async def for_each(work: Callable[[T], Awaitable[object]], items: Sequence[T]) -> None:
            async def attempt(item: T) -> None:
                try:
                    await work(item)
                except S3Error as error:
                    errors.append(error)

            await map_bounded(attempt, items)

        # What is known goes first, since listings may lag. They then show what a retry or
        # a lost reply made, and keys that the vendor stored under another name.
        await for_each(self._abort, list(self._uploads))
        await for_each(self._delete, list(self._objects))
        await for_each(self._delete_if_present, list(self._keys_in_doubt))
        await for_each(self._abort_listed, list(self._upload_keys))
        await for_each(self._delete_listed, [ListQuery(self.prefix)])
        return errors

    async def _write(self, key: str, work: Coroutine[Any, Any, T]) -> T:
        """A write outlives an interrupt, or it could land after the clean-up."""

        async def watched() -> T:
            try:
                return await work
            except VendorError as error:
                if error.transient:
                    self._keys_in_doubt.add(key)
                raise

        task = asyncio.create_task(watched())
        self._writes.append(task)
        return await asyncio.shield(task)

    async def _put_part(self, upload: Upload, number: int, body: bytes) -> Written:
        call = self.bucket.dialect.upload_part(upload, number, NO_ENCRYPTION)
        call.is_harmless = True
        if len(body) <= _STREAMED_BYTES:
            return await self.bucket.run(self.with_body(call, body))

        async def chunks() -> AsyncIterator[bytes]:
            for start in range(0, len(body), _STREAMED_BYTES):
                yield body[start : start + _STREAMED_BYTES]

        return await self.bucket.backend.upstream.stream(call, chunks(), len(body))

    async def _abort(self, upload: Upload) -> None:
        call = self.bucket.dialect.abort_upload(upload)
        call.is_harmless = True
        try:
            await self.bucket.run(call)
        except VendorError as error:
            if error.code != "NoSuchUpload":
                raise

    async def _delete(self, ref: ObjectRef) -> None:
        # Where there are versions, a delete that names none would leave a delete marker.
        needs_id = self._is_versioned and not ref.version_id
        await self.bucket.remove(ObjectRef(ref.key, "null") if needs_id else ref)

    async def _delete_if_present(self, key: str) -> None:
        if not self._is_versioned:  # no look first: what a failed put has left may be unreadable
            await self._delete(ObjectRef(key))
        elif info := await self.bucket.find(key):
            await self._delete(ObjectRef(key, info.version_id))

    async def _abort_listed(self, key: str) -> None:
        """By key, since some stores list no upload for a prefix that is not a whole key."""
        for entry in await self._own(self.bucket.list_uploads, ListQuery(key)):
            await self._abort(Upload(self.bucket.name, entry.key, entry.id))

    async def _delete_listed(self, query: ListQuery) -> None:
        """Only an empty listing shows that the deletes have worked."""
        bucket, deadline = self.bucket, time.monotonic() + self.patience
        fetch = bucket.list_versions if self._is_versioned else bucket.list_objects
        attempt = 0
        while entries := await self._own(fetch, query):
            if attempt and time.monotonic() > deadline:
                raise S3Error("InternalError", "What was deleted is still listed.")
            await map_bounded(bucket.remove, [ObjectRef(each.key, each.id) for each in entries])
            await asyncio.sleep(backoff(attempt, longest=2))
            attempt += 1

    async def _own(self, fetch: Fetch, query: ListQuery) -> list[Entry]:
        # A vendor that ignored the prefix must not cost the bucket its other objects.
        return [
            each async for each in every_entry(fetch, query) if each.key.startswith(self.prefix)
        ]

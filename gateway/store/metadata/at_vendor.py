"""The layer's interface, as it is for a vendor that keeps metadata itself. Most of it is idle."""

import secrets
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, Protocol, TypeVar

from gateway.dialects.faults import VendorError
from gateway.dialects.wire import Call
from gateway.s3.checksums import Digests
from gateway.s3.model import (
    Attributes,
    Checksum,
    Encryption,
    Entry,
    ListPage,
    ObjectInfo,
    ObjectRef,
    Tags,
    Written,
)
from gateway.store.backend.bucket import Bucket
from gateway.store.backend.key_state import KeyState, Witness
from gateway.store.locks.lease import Lease
from gateway.store.records.formats import Attempt, ObjectRecord
from gateway.store.records.object_names import Listed
from gateway.store.records.objects import ObjectRecords, add_parts

S = TypeVar("S")
T = TypeVar("T")


class Held(Protocol):
    """What the layer needs of the commit protocol's `HeldKey`."""

    ref: ObjectRef
    lease: Lease | None

    async def before(self) -> KeyState: ...
    async def look(self) -> KeyState: ...
    def send(self, call: Call[T], witness: Witness[Any, T] | None = None) -> Awaitable[T]: ...
    async def watch(
        self, read: Callable[[], Awaitable[S]], result_in: Callable[[S], T | None]
    ) -> Witness[S, T] | None: ...


class Draft:
    """The metadata of a put that is under way."""

    replaced: Sequence[Listed] = ()  # the records of the object that it overwrites

    async def publish(self, held: Held) -> None:
        """Comes once the object is written."""

    async def discard(self) -> None:
        """For a put that has surely failed."""


class Metadata:
    def __init__(self, bucket: Bucket) -> None:
        self._bucket = bucket

    @property
    def _records(self) -> ObjectRecords:
        return ObjectRecords(self._bucket)

    # Reads

    async def restore(self, key: str, info: ObjectInfo, asked: float, *, with_parts: bool) -> bool:
        """Adds what the vendor does not keep to `info`, which was `asked` for at that time.

        False if the object has changed since, so that it must be asked for again.
        """
        has_record = with_parts and info.attributes.marker
        if has_record and (record := await self._records.read_by_marker(key, info)):
            add_parts(record, info)
        return True

    async def restore_page(self, page: ListPage[Entry], asked: float) -> None:
        return

    async def shown_etag(self, key: str, info: ObjectInfo) -> str:
        return info.etag

    async def tags_of(self, ref: ObjectRef, describe: Callable[[], Awaitable[ObjectInfo]]) -> Tags:
        return await self._vendors_tags(ref)

    # Puts, tags and deletes

    def check_can_keep(self, attributes: Attributes, *, is_multipart: bool = False) -> None:
        return

    def add_checksum(
        self, call: Call[Any], checksum: Checksum, size: int, crc64: int | None
    ) -> None:
        self._bucket.dialect.header_map.add_checksum(call.headers, checksum, size, crc64)

    def add_marker(self, call: Call[Any]) -> str:
        """A token by which a put can know its object again. Empty if that cannot carry it."""
        marker = f"put-{secrets.token_hex(12)}"  # with a dash, so that readers seek no record of it
        return marker if self._bucket.dialect.header_map.add_marker(call.headers, marker) else ""

    def encryption_of(self, written: Written, asked_for: Encryption) -> Encryption:
        return written.encryption

    async def draft_put(
        self, held: Held, attributes: Attributes, digests: Digests, checksum: Checksum | None
    ) -> Draft:
        return Draft()

    async def set_tags(self, held: Held, tags: Tags) -> None:
        bucket = self._bucket
        call: Call[object] = bucket.dialect.put_tags(bucket.name, held.ref, tags)
        await bucket.check_is_understood(bucket.dialect.get_tags(bucket.name, held.ref))
        witness = await held.watch(
            lambda: self._vendors_tags(held.ref), lambda now: now == tags or None
        )
        await held.send(call, witness)

    async def records_to_forget(self, held: Held) -> Sequence[Listed]:
        """Those of the object that is about to be deleted."""
        return ()

    async def replaced_records(self, held: Held, new_etag: str) -> Sequence[Listed]:
        """Those of the object that is about to be overwritten. It never fails the write."""
        return ()

    def forget(self, key: str, records: Sequence[Listed]) -> None:
        """For an object that has gone. Its records follow soon, and no answer waits for that."""

    # Merges

    def new_marker(self) -> str:
        """Empty where the object could not carry it."""
        return secrets.token_hex(16) if self._bucket.records.enabled else ""

    async def draft_merge(self, held: Held, attempt: Attempt, record: ObjectRecord) -> None:
        """Notes in `attempt` what `publish_merge` and `may_be_from` will need."""

    async def publish_merge(self, attempt: Attempt, record: ObjectRecord, marker: str) -> None:
        if marker and (attempt.checksum or attempt.part_count > 1):
            # The attributes are on the object already.
            await self._records.write_by_marker(record.without_attributes(), marker)

    def merged_etag(self, etag: str, part_count: int) -> str:
        return etag

    async def may_be_from(self, key: str, etag: str, upload_ids: Sequence[str]) -> bool:
        """False if the object is known to come from another upload."""
        return True

    async def _vendors_tags(self, ref: ObjectRef) -> Tags:
        try:
            return await self._bucket.run(self._bucket.dialect.get_tags(self._bucket.name, ref))
        except VendorError as error:
            if error.code != "NoSuchTagSet":
                raise
            return {}

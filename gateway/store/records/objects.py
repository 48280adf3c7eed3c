"""Object records: what S3 knows about an object and the vendor does not keep.

A record is named by key and ETag. So it can be written before its object without touching the
object that is there now, and one that outlives its object is never read. Writes of the same bytes
have the same ETag; a generation tells their records apart. Where the object carries its upload's
marker, that is the generation. Elsewhere generations are times, and the newest counts.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from gateway import clock
from gateway.dialects.wire import Repeat
from gateway.s3.errors import S3Error, not_implemented
from gateway.s3.model import Attributes, Checksum, Entry, ObjectInfo, Tags, etag_part_count
from gateway.store.backend.bucket import Bucket
from gateway.store.records.formats import ObjectRecord, StoredAttributes
from gateway.store.records.object_names import (
    OBJECTS_FOLDER,
    Listed,
    generation_after,
    name_for,
    stem_for,
)
from gateway.store.records.store import RecordStore, listings_too_far_behind
from gateway.upstream import backoff

# A record stays this long after its object has gone. So a reader that finds the object and no
# record within this time knows that there was none.
GRACE_SECONDS = 0.1
_LOOKS = 8

# Raises unless the write may still go ahead.
Permission = Callable[[], Awaitable[object]]


def shown_etag(etag: str, part_count: int) -> str:
    """Without the count, clients would take a multipart ETag for the MD5 of the bytes."""
    return f"{etag}-{part_count}" if part_count and not etag_part_count(etag) else etag


def provisional_etag(size: int) -> str:
    """In place of an ETag that only the merge will tell.

    A provisional record is written before the merge, so that the object never shows other part
    sizes than its own. It holds no checksum, since a rival part list may be the one that is merged.
    """
    return f"size{size}"


def attributes_are_in_records(bucket: Bucket) -> bool:
    return not bucket.can.keeps_attributes and bucket.backend.settings.records.enabled


def _dropped(bucket: Bucket, attributes: Attributes) -> list[str]:
    kept = bucket.dialect.storable(attributes)
    headers = attributes.content_headers.items() - kept.content_headers.items()
    dropped = sorted(name for name, _ in headers)
    if attributes.metadata != kept.metadata:
        dropped.append("user metadata")
    if attributes.tags != kept.tags:
        dropped.append("tags")
    return dropped


def check_attributes_can_be_kept(bucket: Bucket, attributes: Attributes) -> None:
    has_room = bucket.can.keeps_attributes or attributes_are_in_records(bucket)
    if not has_room and (dropped := _dropped(bucket, attributes)):
        reason = "this backend drops it, and the gateway's records are switched off"
        raise not_implemented(f"Keeping {', '.join(dropped)}", reason)


def record_of_put(
    key: str, etag: str, attributes: Attributes, checksum: Checksum | None
) -> ObjectRecord:
    stored = StoredAttributes.of(attributes)
    return ObjectRecord(
        key=key,
        etag=etag,
        written=time.time(),
        attributes=stored,
        etag_is_digest=True,
        checksum=checksum,
    )


def is_worth_recording(bucket: Bucket, attributes: Attributes) -> bool:
    return bool(attributes.encryption.algorithm or _dropped(bucket, attributes))


@dataclass(slots=True)
class Draft:
    """The record of a write that is under way."""

    record: ObjectRecord
    generation: str
    superseded: Sequence[Listed]
    is_written: bool
    made: float = field(default_factory=clock.now)


class ObjectRecords:
    def __init__(self, bucket: Bucket) -> None:
        self._bucket = bucket
        self.store = RecordStore(bucket)

    def stem(self, key: str, etag: str) -> str:
        return stem_for(key, etag, self._bucket.can.key_bytes)

    async def restore(self, key: str, info: ObjectInfo) -> bool:
        """Puts into `info` what the vendor does not keep. False if there is no record."""
        record = await self._record_of(key, info)
        if record is None:
            return False
        info.part_sizes, info.part_checksums = record.part_sizes(), record.part_checksums()
        info.checksum, info.etag_is_digest = record.checksum, record.etag_is_digest
        if attributes_are_in_records(self._bucket):
            kept, attributes = record.attributes.value(), info.attributes
            attributes.content_headers |= kept.content_headers
            attributes.metadata, attributes.tags = kept.metadata, kept.tags
            attributes.encryption = kept.encryption
            info.tag_count = len(kept.tags)
            info.etag = shown_etag(info.etag, record.part_count)
        return True

    async def restore_etags(self, entries: list[Entry]) -> None:
        stems = {self.stem(entry.key, entry.etag): entry for entry in entries}
        nearby = self.store.entries_near(OBJECTS_FOLDER, stems)
        found = [each async for entry in nearby if (each := Listed.of(entry)).stem in stems]
        newest = {each.stem: each for each in sorted(found, key=lambda each: each.generation)}
        for stem, listed in newest.items():
            stems[stem].etag = shown_etag(stems[stem].etag, listed.part_count)

    async def generations(self, key: str, etag: str) -> list[Listed]:
        """Oldest first."""
        stem = self.stem(key, etag)
        listed = [Listed.of(entry) async for entry in self.store.entries(stem)]
        return sorted((each for each in listed if each.stem == stem), key=lambda e: e.generation)

    async def newest(self, key: str, etag: str) -> ObjectRecord | None:
        return (await self._newest(key, etag))[1]

    async def _newest(self, key: str, etag: str) -> tuple[list[Listed], ObjectRecord | None]:
        for look in range(_LOOKS):
            listed = await self.generations(key, etag)
            if not listed:
                return [], None
            if record := await self.store.read(listed[-1].entry.key, ObjectRecord):
                return listed, record if (record.key, record.etag) == (key, etag) else None
            await asyncio.sleep(backoff(look, first=0.01))  # it was removed just now
        raise listings_too_far_behind()

    async def draft(
        self,
        record: ObjectRecord,
        old: ObjectInfo | None,
        permitted: Permission,
        *,
        is_needed: bool,
    ) -> Draft | None:
        """Comes before the object is written, so that the object never shows without its record.

        If the `old` object has the same bytes it would show the new record too, although the write
        may yet fail. Then the record only gets its place in the order, and `publish` writes it.
        """
        has_identical_predecessor = old is not None and old.etag == record.etag
        earlier = (
            await self.generations(record.key, record.etag)
            if has_identical_predecessor or not is_needed
            else []
        )
        if not is_needed and not earlier:
            return None
        for _ in range(_LOOKS):
            draft = Draft(
                record, generation_after(earlier), earlier, is_written=not has_identical_predecessor
            )
            await permitted()  # only a write that is still wanted may take the newest place
            if has_identical_predecessor:
                return draft
            listed = await self._write_and_list(record, draft.generation)
            if listed[-1].generation == draft.generation:
                draft.superseded = listed[:-1]
                return draft
            earlier = listed
        raise S3Error("SlowDown", "Too many writes of this key are running at once.")

    async def publish(self, draft: Draft, permitted: Permission) -> None:
        """Comes once the object is written."""
        record = draft.record
        if not draft.is_written:
            await self._write_and_list(record, draft.generation)
        elif clock.now() - draft.made > GRACE_SECONDS:
            # There was time for another put of these bytes, and a delete that takes its record.
            listed = await self.generations(record.key, record.etag)
            if not listed or listed[-1].generation != draft.generation:
                await self.draft(record, None, permitted, is_needed=True)
        await self.forget(draft.superseded)

    async def discard(self, draft: Draft) -> None:
        """For a write that surely failed. A rival may have stored the same bytes meanwhile."""
        if draft.is_written:
            await self.forget([Listed.of(Entry(self.name(draft.record, draft.generation), 0))])

    async def amend(self, key: str, etag: str, tags: Tags, permitted: Permission) -> None:
        """The new generation comes just after the one it copies, so any put supersedes both."""
        listed, current = await self._newest(key, etag)
        blank = ObjectRecord(key=key, etag=etag, written=time.time())
        record = (current or blank).model_copy(update={"format": blank.format})
        record.attributes.tags = tags
        await permitted()
        # Not sent again for a client that has left: its next tags would have the same place.
        generation = generation_after(listed, at_once=True)
        await self._write_and_list(record, generation, Repeat.WHILE_WANTED)
        await self.forget(listed)

    async def write(
        self, record: ObjectRecord, generation: str, repeat: Repeat = Repeat.FREELY
    ) -> None:
        await self.store.write(self.name(record, generation), record.to_bytes(), repeat)

    def name(self, record: ObjectRecord, generation: str) -> str:
        # The count is in the name for listings, which lack it only where ETags do.
        count = record.part_count if attributes_are_in_records(self._bucket) else 0
        return name_for(self.stem(record.key, record.etag), generation, count)

    async def forget(self, listed: Sequence[Listed]) -> None:
        with suppress(S3Error):  # the sweep takes what is left
            await self.store.remove([each.entry for each in listed])

    async def _write_and_list(
        self, record: ObjectRecord, generation: str, repeat: Repeat = Repeat.FREELY
    ) -> list[Listed]:
        """Readers find records by listing them, and no vendor promises that this works at once."""
        await self.write(record, generation, repeat)
        for look in range(_LOOKS):
            listed = await self.generations(record.key, record.etag)
            if listed and listed[-1].generation >= generation:
                return listed
            await asyncio.sleep(backoff(look))
        raise listings_too_far_behind()

    async def _record_of(self, key: str, info: ObjectInfo) -> ObjectRecord | None:
        if attributes_are_in_records(self._bucket):
            return await self.newest(key, info.etag)
        marker = info.attributes.marker
        if not (marker.isascii() and marker.isalnum()):
            return None
        # A provisional record goes once the whole one is there, perhaps between two of these looks.
        has_parts = etag_part_count(info.etag) != 1
        for etag in (
            (info.etag, provisional_etag(info.size), info.etag) if has_parts else (info.etag,)
        ):
            record = await self.store.read(name_for(self.stem(key, etag), marker, 0), ObjectRecord)
            if record and (record.key, record.etag) == (key, etag):
                return record
        return None

"""A vendor that drops metadata, with object records that keep it instead.

An object and its record are two things, written and read one after the other. A record comes
before its object and goes after it, and a reader makes sure that the two belong together.
"""

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress
from os.path import commonprefix

from gateway import clock
from gateway.concurrency import together
from gateway.dialects.faults import VendorError
from gateway.s3.checksums import MD5, Digests
from gateway.s3.errors import S3Error
from gateway.s3.model import (
    Attributes,
    Checksum,
    Entry,
    ListPage,
    ObjectInfo,
    Tags,
    etag_part_count,
)
from gateway.store.backend.paging import entries_near
from gateway.store.metadata.at_vendor import Draft, Held
from gateway.store.metadata.dropped import DroppedMetadata
from gateway.store.metadata.generations import Generations
from gateway.store.records.formats import Attempt, ObjectRecord, StoredAttributes
from gateway.store.records.object_names import (
    OBJECTS_FOLDER,
    Listed,
    generation_after,
    generation_at,
    generation_beside,
)
from gateway.store.records.objects import (
    DATE_ERROR_SECONDS,
    GRACE_SECONDS,
    LINGER_SECONDS,
    add_parts,
)
from gateway.store.records.store import listings_too_far_behind
from gateway.upstream import Retries, retrying

_PAGE_ROUNDS = 3
_LOOK_SECONDS = 2  # that a write may be held up for, only to tidy


def record_of_put(
    key: str, etag: str, attributes: Attributes, checksum: Checksum | None
) -> ObjectRecord:
    return ObjectRecord(
        key=key,
        etag=etag,
        written=time.time(),
        attributes=StoredAttributes.of(attributes),
        etag_is_digest=True,
        checksum=checksum,
    )


class MetadataInRecords(DroppedMetadata):
    # Reads

    async def restore(self, key: str, info: ObjectInfo, asked: float, *, with_parts: bool) -> bool:
        generations = self._generations(key, info.etag)
        if not (listed := await generations.listed()):
            return clock.now() - asked < GRACE_SECONDS or await self._still_stands(key, info)
        # A record that was written since `asked` may be for a later put of the same bytes.
        newest, known = listed[-1], generations.recall(listed[-1])
        if not (known and known.since < asked) and not self._predates(newest, asked):
            stands, known = await together(self._still_stands(key, info), generations.load(newest))
            if not stands:
                return False
        known = known or await generations.load(newest)
        record = generations.if_own(known.record) if known else (await generations.newest())[1]
        is_in_doubt = not (known and record) or record.contradicts(info.size)
        if is_in_doubt and not await self._still_stands(key, info):
            return False
        if record:
            add_parts(record, info)
            kept, attributes = record.attributes.value(), info.attributes
            attributes.content_headers |= kept.content_headers
            attributes.metadata, attributes.tags = kept.metadata, kept.tags
            attributes.encryption = kept.encryption
            info.tag_count = len(kept.tags)
            info.etag = self.merged_etag(info.etag, record.part_count)
        return True

    def _predates(self, listed: Listed, moment: float) -> bool:
        age = self._bucket.backend.upstream.clock.now() - listed.entry.modified
        return age > clock.now() - moment + DATE_ERROR_SECONDS

    async def _still_stands(self, key: str, info: ObjectInfo) -> bool:
        now, seen = await self._bucket.find(key), (info.etag, info.modified, info.size)
        return now is not None and (now.etag, now.modified, now.size) == seen

    async def restore_page(self, page: ListPage[Entry], asked: float) -> None:
        rows, entries = {entry.key: entry for entry in page.entries}, page.entries
        for _ in range(_PAGE_ROUNDS):
            bare = await self._restore_etags(entries)
            if not bare or clock.now() - asked < GRACE_SECONDS:
                break
            # There was time for a record to go with its object, so those rows are listed again.
            asked, entries = clock.now(), []
            keys = [each.key for each in bare]
            prefix = commonprefix(keys)  # noqa: RUF071 (keys are text, not paths)
            nearby = entries_near(self._bucket.list_objects, prefix, keys)
            current = {entry.key: entry async for entry in nearby}
            for entry in bare:
                if (now := current.get(entry.key)) is None:
                    del rows[entry.key]
                elif (now.etag, now.modified) != (entry.etag, entry.modified):
                    rows[entry.key] = now
                    entries.append(now)
        page.entries = list(rows.values())

    async def shown_etag(self, key: str, info: ObjectInfo) -> str:
        _, record = await self._generations(key, info.etag).newest()
        return self.merged_etag(info.etag, record.part_count if record else 0)

    # Puts, tags and deletes

    def check_can_keep(self, attributes: Attributes, *, is_multipart: bool = False) -> None:
        return

    async def draft_put(
        self, held: Held, attributes: Attributes, digests: Digests, checksum: Checksum | None
    ) -> Draft:
        record = record_of_put(held.ref.key, digests.digest(MD5).hex(), attributes, checksum)
        generations, old = self._generations(record.key, record.etag), (await held.before()).info
        is_hidden = old is None or old.etag != record.etag
        is_needed = checksum or attributes.encryption.algorithm or self._dropped(attributes)

        async def write() -> Draft:
            earlier = [] if is_hidden and is_needed else await generations.listed()
            if not (is_needed or earlier):
                return Draft()
            return await generations.draft(held, record, earlier, is_hidden=is_hidden)

        if old is None:
            return await write()
        both = await together(write(), self.replaced_records(held, record.etag))
        draft: Draft = both[0]
        draft.replaced = both[1]
        return draft

    async def set_tags(self, held: Held, tags: Tags) -> None:
        """The new generation comes just after the one it copies, so any put supersedes both."""
        key, info = held.ref.key, (await held.before()).info
        if info is None:
            raise S3Error("NoSuchKey")
        generations = self._generations(key, info.etag)
        listed, current = await generations.newest()
        bare = ObjectRecord(key=key, etag=info.etag, written=time.time())
        record = (current or bare).with_tags(tags)
        generation = generation_after(listed, at_once=True)
        await generations.write(held, record, generation)
        try:
            await generations.await_listed(generation)
        except VendorError:  # a refusal would say that the tags have not changed
            raise listings_too_far_behind() from None
        generations.remove_soon(listed)

    async def records_to_forget(self, held: Held) -> Sequence[Listed]:
        before = await held.before()
        listed = before.info and await self._generations(held.ref.key, before.info.etag).listed()
        # If the object has gone meanwhile, one of them may be a new put's of the same bytes.
        return listed if listed and (held.lease or await held.look() == before) else ()

    async def replaced_records(self, held: Held, new_etag: str) -> Sequence[Listed]:
        old = (await held.before()).info
        with suppress(S3Error, TimeoutError), retrying(Retries.NONE):
            if old and old.etag != new_etag:  # else the new record supersedes them
                async with asyncio.timeout(_LOOK_SECONDS):
                    return await self.records_to_forget(held)
        return ()

    def forget(self, key: str, records: Sequence[Listed]) -> None:
        bucket, entries = self._bucket, [each.entry for each in records]

        async def remove() -> None:
            now = None if bucket.locks else await bucket.find(key)
            if not (now and self._records.stem(key, now.etag) == records[0].stem):
                await self._records.store.remove(entries)

        if entries:
            bucket.backend.chores.add(remove, (each.key for each in entries), LINGER_SECONDS)

    # Merges

    async def draft_merge(self, held: Held, attempt: Attempt, record: ObjectRecord) -> None:
        if not record.etag:
            return
        generations, old = self._generations(record.key, record.etag), (await held.before()).info
        earlier, attempt.twin_maker = list[Listed](), None
        if old and old.etag == record.etag:
            earlier, current = await generations.newest()
            attempt.twin_maker = current.upload_id if current else ""
        draft = await generations.draft(held, record, earlier, is_hidden=attempt.twin_maker is None)
        attempt.generation = draft.generation

    async def publish_merge(self, attempt: Attempt, record: ObjectRecord, marker: str) -> None:
        is_there = attempt.generation and attempt.twin_maker is None and record.etag_is_digest
        generations = self._generations(record.key, record.etag)
        if not is_there:
            generation = attempt.generation or generation_at(attempt.started)
            await generations.write_freely(record, generation)
        elif not self._bucket.locks and time.time() - attempt.started > LINGER_SECONDS:
            # It may be on its way out, with an identical object that was replaced meanwhile.
            await generations.write_freely(record, generation_beside(attempt.generation))

    def merged_etag(self, etag: str, part_count: int) -> str:
        """Without the count, clients would take a multipart ETag for the MD5 of the bytes."""
        return f"{etag}-{part_count}" if part_count and not etag_part_count(etag) else etag

    async def may_be_from(self, key: str, etag: str, upload_ids: Sequence[str]) -> bool:
        # Another upload of the same parts would have put its name on the object's record.
        _, record = await self._generations(key, etag).newest()
        return (record.upload_id if record else "") in upload_ids

    def _generations(self, key: str, etag: str) -> Generations:
        return Generations(self._records, key, etag)

    async def _restore_etags(self, entries: list[Entry]) -> list[Entry]:
        """Returns those that have no record."""
        stems = {self._records.stem(entry.key, entry.etag): entry for entry in entries}
        nearby = self._records.store.entries_near(OBJECTS_FOLDER, stems)
        found = [each async for entry in nearby if (each := Listed.of(entry)).stem in stems]
        newest = {each.stem: each for each in sorted(found, key=lambda each: each.generation)}
        for stem, listed in newest.items():
            stems[stem].etag = self.merged_etag(stems[stem].etag, listed.part_count)
        return [entry for stem, entry in stems.items() if stem not in newest]

"""The records of one key and ETag, where their generations are times and the newest counts."""

import asyncio
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from gateway import clock
from gateway.s3.errors import S3Error
from gateway.s3.model import Entry
from gateway.store.backend.chores import TIDY_SECONDS
from gateway.store.backend.key_state import Witness
from gateway.store.metadata.at_vendor import Draft, Held
from gateway.store.records.formats import ObjectRecord
from gateway.store.records.object_names import Listed, generation_after, generation_beside, name_for
from gateway.store.records.objects import LINGER_SECONDS, ObjectRecords
from gateway.store.records.store import listings_too_far_behind
from gateway.upstream import backoff, caller

_LOOKS = 8
# A put of the same bytes that outranks a listed record, and a delete after it, take more than this.
_RIVAL_TRIPS = 5


class Known(NamedTuple):
    record: ObjectRecord
    since: float  # by `gateway.clock`. It was written before that


class _Written(NamedTuple):
    """By `gateway.clock`, the first moments at which a record without a lock can be in danger."""

    removable_from: float  # it may have been listed with an identical object that has gone since
    outranked_from: float  # a rival, unless nearer to the vendor, took its place and left again


class Generations:
    def __init__(self, records: ObjectRecords, key: str, etag: str) -> None:
        self._records, self._store = records, records.store
        self._stem, self._owner = records.stem(key, etag), (key, etag)

    def name(self, record: ObjectRecord, generation: str) -> str:
        return name_for(self._stem, generation, record.part_count)  # listings need the count

    async def listed(self) -> list[Listed]:
        """Oldest first."""
        listed = [Listed.of(entry) async for entry in self._store.entries(self._stem)]
        return sorted(
            (each for each in listed if each.stem == self._stem), key=lambda e: e.generation
        )

    async def newest(self) -> tuple[list[Listed], ObjectRecord | None]:
        for look in range(_LOOKS):
            listed = await self.listed()
            if not listed:
                return [], None
            if known := await self.load(listed[-1]):
                return listed, self.if_own(known.record)
            await asyncio.sleep(backoff(look, first=0.01))  # it was removed just now
        raise listings_too_far_behind()

    def recall(self, listed: Listed) -> Known | None:
        known: Known | None = self._records.cache.recall(self._cache_name(listed))
        return known

    async def load(self, listed: Listed) -> Known | None:
        """None if it has been removed since it was listed."""
        if known := self.recall(listed):
            return known
        listed_by = clock.now()
        if not (record := await self._store.read(listed.entry.key, ObjectRecord)):
            return None
        self._records.cache.put(self._cache_name(listed), known := Known(record, listed_by))
        return known

    def if_own(self, record: ObjectRecord) -> ObjectRecord | None:
        return record if (record.key, record.etag) == self._owner else None

    def _cache_name(self, listed: Listed) -> Hashable:
        """A listing says which record counts, so the cache only ever supplies its content.

        Format 1 used a name more than once, which the record's own ETag and date show.
        """
        entry = listed.entry
        return self._records.cache_name(entry.key, entry.etag, entry.modified)

    async def draft(
        self, held: Held, record: ObjectRecord, earlier: list[Listed], *, is_hidden: bool = True
    ) -> "RecordDraft":
        """Comes before the object is written, so that the object never shows without its record.

        An identical predecessor would show the new record too, although the write may yet fail.
        So unless it `is_hidden`, the record only gets its place in the order for now.
        """
        if not is_hidden:
            return RecordDraft(self, record, generation_after(earlier), earlier, written=None)
        for look in range(_LOOKS):
            if look:
                # Without a pause, rivals outrank each other in turn. They write during it too.
                await asyncio.sleep(backoff(look - 1, first=0.02))
                earlier = [*earlier, *await self.listed()]
            generation, sent = generation_after(earlier), clock.now()
            await self.write(held, record, generation)
            written, earlier = clock.now(), await self.await_listed(generation)
            if earlier[-1].generation == generation:
                round_trip = min(written - sent, clock.now() - written)
                timing = _Written(sent + LINGER_SECONDS, written + _RIVAL_TRIPS * round_trip)
                return RecordDraft(self, record, generation, earlier[:-1], timing)
        raise S3Error("SlowDown", "Too many writes of this key are running at once.")

    async def write(self, held: Held, record: ObjectRecord, generation: str) -> None:
        """A change like any other: if it landed late, it could outrank a later write's record."""
        name = self.name(record, generation)
        find = partial(self._store.find, name)
        witness = Witness[object, object](None, find, lambda found: found, sees_token=True)
        await self._store.write(name, record.to_bytes(), lambda call: held.send(call, witness))

    async def write_freely(self, record: ObjectRecord, generation: str) -> None:
        await self._store.write(self.name(record, generation), record.to_bytes())

    async def await_listed(self, generation: str) -> list[Listed]:
        """Readers find records by listing them, and no vendor promises that this works at once."""
        for look in range(_LOOKS):
            listed = await self.listed()
            if listed and listed[-1].generation >= generation:
                return listed
            await asyncio.sleep(backoff(look))
        raise listings_too_far_behind()

    def remove_soon(self, superseded: Sequence[Listed]) -> None:
        self._store.remove_soon([each.entry for each in superseded])

    async def remove_now(self, record: ObjectRecord, generation: str) -> None:
        """It must not hold up an answer for long. The sweep takes what is left."""
        with suppress(S3Error, TimeoutError):
            async with asyncio.timeout(TIDY_SECONDS):
                await self._store.remove([Entry(self.name(record, generation), 0)])


@dataclass
class RecordDraft(Draft):
    generations: Generations
    record: ObjectRecord
    generation: str
    superseded: Sequence[Listed]
    written: _Written | None  # None if the record is not written yet

    async def publish(self, held: Held) -> None:
        has_lock = held.lease and held.lease.is_unbroken()
        if self.written is None:
            if held.lease:
                await self._write_behind_object(held, self.record, self.generation)
            else:  # a lost call is sent again, or the object would keep its predecessor's record
                await self.generations.write_freely(self.record, self.generation)
            await self.generations.await_listed(self.generation)
        elif not has_lock and clock.now() > min(self.written):
            await self._see_to_record(held, self.written.removable_from)
        self.generations.remove_soon(self.superseded)

    async def _see_to_record(self, held: Held, removable_from: float) -> None:
        """There was time for another put of these bytes, and a delete that takes its record."""
        listed, record = await self.generations.listed(), self.record
        if not listed or listed[-1].generation != self.generation:
            listed, newest = await self.generations.newest()
            if not newest or newest.written != record.written:
                await self.generations.draft(held, record, listed)
                return
            record = newest  # a copy of this one, with new tags
        if clock.now() > removable_from:  # its removal may be under way
            await self._write_behind_object(held, record, generation_beside(listed[-1].generation))

    async def _write_behind_object(self, held: Held, record: ObjectRecord, generation: str) -> None:
        """The object is there, and its place in the order was taken while its client waited."""
        with caller.regardless():
            await self.generations.write(held, record, generation)

    async def discard(self) -> None:
        """A rival may store the same bytes, and must not show this record."""
        if self.written:
            await self.generations.remove_now(self.record, self.generation)

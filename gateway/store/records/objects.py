"""Object records: what S3 knows about an object and the vendor does not keep.

A record is named by key and ETag. So it can be written before its object without touching the
object that is there now, and one that outlives its object is never read. Writes of the same bytes
have the same ETag; a generation tells their records apart. Where the object carries its upload's
marker, that is the generation. Elsewhere they are times: see metadata/generations.py.
"""

from collections.abc import Hashable

from gateway.s3.model import ObjectInfo, etag_part_count
from gateway.store.backend.bucket import Bucket
from gateway.store.records.formats import ObjectRecord
from gateway.store.records.object_names import name_for, stem_for
from gateway.store.records.store import RecordStore

# In every release, a record stays at least this long after its object has gone. So a reader that
# finds the object and no record within this time knows that there was none.
GRACE_SECONDS = 0.1
# After a delete or an overwrite it stays this long, for two reasons. The same bytes, put again once
# it has gone, then have a later date, by which a slow reader tells the two objects apart. And
# without locks it may belong to a write in flight: the remover then looks for the object again,
# and only a write that has taken longer than this must see to its record again.
LINGER_SECONDS = 1
DATE_ERROR_SECONDS = 1  # the vendor's dates are in whole seconds


def provisional_etag(size: int) -> str:
    """In place of an ETag that only the merge will tell.

    A provisional record is written before the merge, so that the object never shows other part
    sizes than its own. It holds no checksum, since a rival part list may be the one that is merged.
    """
    return f"size{size}"


def add_parts(record: ObjectRecord, info: ObjectInfo) -> None:
    if record.contradicts(info.size):
        info.contradicts_record = True
        return  # they came from the vendor's list of parts, and must not make the object unreadable
    info.part_sizes, info.part_checksums = record.part_sizes(), record.part_checksums()
    info.checksum, info.etag_is_digest = record.checksum, record.etag_is_digest


class ObjectRecords:
    def __init__(self, bucket: Bucket) -> None:
        self._bucket = bucket
        self.store = RecordStore(bucket)
        self.cache = bucket.backend.record_cache

    def cache_name(self, *identity: Hashable) -> Hashable:
        return self.store.home.name, self.store.prefix, *identity

    def stem(self, key: str, etag: str) -> str:
        return stem_for(key, etag, self._bucket.can.key_bytes)

    def name_by_marker(self, record: ObjectRecord, marker: str) -> str:
        return name_for(self.stem(record.key, record.etag), marker, 0)

    async def write_by_marker(self, record: ObjectRecord, marker: str) -> None:
        await self.store.write(self.name_by_marker(record, marker), record.to_bytes())

    async def has_by_marker(self, record: ObjectRecord, marker: str) -> bool:
        return await self.store.find(self.name_by_marker(record, marker)) is not None

    async def read_by_marker(self, key: str, info: ObjectInfo) -> ObjectRecord | None:
        marker = info.attributes.marker
        if not (marker.isascii() and marker.isalnum()):
            return None
        # A marker and an ETag never stand for other bytes or parts. That a record is missing or
        # provisional does change, so neither is kept.
        cache_name = self.cache_name(key, info.etag, marker)
        known: ObjectRecord | None = self.cache.recall(cache_name)
        if known:
            return known
        # A provisional record goes once the whole one is there, perhaps between two of these looks.
        has_parts = etag_part_count(info.etag) != 1
        for etag in (
            (info.etag, provisional_etag(info.size), info.etag) if has_parts else (info.etag,)
        ):
            record = await self.store.read(name_for(self.stem(key, etag), marker, 0), ObjectRecord)
            if record and (record.key, record.etag) == (key, etag):
                if etag == info.etag:
                    self.cache.put(cache_name, record)
                return record
        return None

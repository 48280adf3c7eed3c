"""Object records: metadata, tags and part counts for a vendor that drops them.

A record is named by key and ETag. So it can be written before its object without touching
the object that is there now, and one that outlives its object is never read.
"""

import time
from dataclasses import replace
from hashlib import sha256

from gateway.s3.errors import S3Error, not_implemented
from gateway.s3.model import Attributes, Entry, ObjectInfo, Tags, etag_part_count
from gateway.store.backend import Bucket
from gateway.store.records.formats import ObjectRecord, StoredAttributes
from gateway.store.records.store import RecordStore

OBJECTS_FOLDER = "objects/"
# A multipart object's record is padded to this size plus its part count, so that a listing
# of records gives the counts without reading any.
_COUNTED_SIZE = 65536
_MIRRORED_KEY_BYTES = 800


def record_name(key: str, etag: str) -> str:
    encoded = key.encode()
    if len(encoded) > _MIRRORED_KEY_BYTES:
        head = encoded[:_MIRRORED_KEY_BYTES].decode(errors="ignore")
        key = f"{head}~{sha256(encoded).hexdigest()[:32]}"
    return f"{OBJECTS_FOLDER}{key}.{etag}"


def shown_etag(etag: str, part_count: int) -> str:
    """Without the count, clients would take a multipart ETag for the MD5 of the bytes."""
    return f"{etag}-{part_count}" if part_count and not etag_part_count(etag) else etag


def uses_object_records(bucket: Bucket) -> bool:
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
    if not uses_object_records(bucket) and (dropped := _dropped(bucket, attributes)):
        reason = "this backend drops it, and the gateway's records are switched off"
        raise not_implemented(f"Keeping {', '.join(dropped)}", reason)


class ObjectRecords:
    def __init__(self, bucket: Bucket) -> None:
        self._bucket = bucket
        self._store = RecordStore(bucket)

    async def restore(self, key: str, info: ObjectInfo) -> None:
        """Puts back into `info` what the vendor dropped."""
        if record := await self._read(key, info.etag):
            kept, attributes = record.attributes.value(), info.attributes
            attributes.content_headers |= kept.content_headers
            attributes.metadata, attributes.tags = kept.metadata, kept.tags
            attributes.encryption = kept.encryption
            info.tag_count = len(kept.tags)
            info.etag = shown_etag(info.etag, record.part_count)

    async def restore_etags(self, entries: list[Entry]) -> None:
        names = [record_name(entry.key, entry.etag) for entry in entries]
        found = await self._store.look_up(OBJECTS_FOLDER, names)
        for entry, name in zip(entries, names, strict=True):
            if name in found and found[name].size > _COUNTED_SIZE:
                entry.etag = shown_etag(entry.etag, found[name].size - _COUNTED_SIZE)

    async def bind(
        self, key: str, etag: str, attributes: Attributes, part_count: int = 0, upload_id: str = ""
    ) -> None:
        name = record_name(key, etag)
        if not (
            part_count or attributes.encryption.algorithm or _dropped(self._bucket, attributes)
        ):
            await self._store.delete(name)  # an earlier object with these bytes may have left one
            return
        record = ObjectRecord(
            key=key,
            etag=etag,
            written=time.time(),
            part_count=part_count,
            upload_id=upload_id,
            attributes=StoredAttributes.of(attributes),
        )
        body = record.to_bytes()
        if len(body) > _COUNTED_SIZE:
            raise S3Error("MetadataTooLarge")
        await self._store.write(
            name, body.ljust(_COUNTED_SIZE + part_count) if part_count else body
        )

    async def set_tags(self, key: str, etag: str, tags: Tags) -> None:
        record = await self._read(key, etag) or ObjectRecord(key=key, etag=etag, written=0)
        attributes = replace(record.attributes.value(), tags=tags)
        await self.bind(key, etag, attributes, record.part_count, record.upload_id)

    async def maker(self, key: str, etag: str) -> str:
        """The id of the upload that wrote the record, if one did."""
        record = await self._read(key, etag)
        return record.upload_id if record else ""

    async def forget(self, key: str, etag: str) -> None:
        await self._store.delete(record_name(key, etag))

    async def _read(self, key: str, etag: str) -> ObjectRecord | None:
        record = await self._store.read(record_name(key, etag), ObjectRecord)
        return record if record and (record.key, record.etag) == (key, etag) else None

"""Removing the records from a bucket that holds nothing else, so that it can be deleted.

A write's records come before its object. So a bucket can look empty while they are needed.
"""

import asyncio
import re
from collections.abc import Sequence

from gateway.concurrency import map_bounded
from gateway.s3.errors import S3Error
from gateway.s3.model import Entry, ListQuery
from gateway.store.backend.bucket import Bucket
from gateway.store.buckets.locking import under_lock
from gateway.store.buckets.settings.removal import Removal
from gateway.store.listings.client_page import ClientPage
from gateway.store.proof.recording import MERGE_TIME_FACTOR
from gateway.store.records.formats import ObjectRecord, UploadRecord
from gateway.store.records.object_names import OBJECTS_FOLDER, is_dated_record
from gateway.store.records.objects import DATE_ERROR_SECONDS, LINGER_SECONDS
from gateway.store.records.store import OTHER_BUCKETS_FOLDER, RecordStore
from gateway.store.records.uploads import RESULT_NAME, UPLOADS_FOLDER


async def check_is_empty(bucket: Bucket, *, counts_uploads: bool = True) -> None:
    """Of all but its own records."""
    stored = bucket.list_versions if await bucket.versioning() else bucket.list_objects
    # In the order in which a merge passes them.
    for fetch in (bucket.list_uploads, stored) if counts_uploads else (stored,):
        if (await ClientPage(fetch, ListQuery(limit=1), bucket.can).read()).entries:
            raise S3Error("BucketNotEmpty")
    async for _ in RecordStore(bucket, in_own_bucket=True).entries(OTHER_BUCKETS_FOLDER):
        raise S3Error("BucketNotEmpty", "This bucket holds records of other buckets.")


async def remove_own_records(bucket: Bucket, removal: Removal) -> None:
    """Also when records are off or elsewhere now: an earlier setting may have left some."""
    records = RecordStore(bucket, in_own_bucket=True)

    async def remove_if_unneeded(batch: list[Entry]) -> None:
        has_hidden_merge = await await_writes(bucket, records, batch)
        await check_is_empty(bucket)
        if has_hidden_merge:
            raise S3Error("SlowDown", "A Complete in this bucket may still be running.")
        await removal.remove(batch)

    await check_is_empty(bucket)
    await records.await_listing(UPLOADS_FOLDER + "bucket/")
    await records.purge("", remove_if_unneeded)


async def await_writes(bucket: Bucket, records: RecordStore, entries: Sequence[Entry]) -> bool:
    """Waits for the writes that have left these. True if a merge may run that no lock shows."""

    async def await_write(entry: Entry) -> bool:
        folder, *is_attempt = re.split("/(?:attempts|retries)/", entry.key)
        record: ObjectRecord | UploadRecord | None = None
        if bucket.locks and entry.key.startswith(OBJECTS_FOLDER):
            record = await records.read(entry.key, ObjectRecord)
        elif (
            is_attempt
            and entry.key.startswith(UPLOADS_FOLDER)
            and not await records.find(f"{folder}/{RESULT_NAME}")
        ):
            record = await records.read(f"{folder}/upload", UploadRecord)
        if record and bucket.locks:
            await under_lock(bucket, record.key)
        return record is not None and not bucket.locks

    backend = bucket.backend
    lately = backend.upstream.clock.now() - LINGER_SECONDS - DATE_ERROR_SECONDS
    if not bucket.locks and any(is_dated_record(it) and it.modified > lately for it in entries):
        await asyncio.sleep(LINGER_SECONDS)
    since = backend.upstream.clock.now() - MERGE_TIME_FACTOR * backend.slow_seconds
    return any(await map_bounded(await_write, [each for each in entries if each.modified >= since]))

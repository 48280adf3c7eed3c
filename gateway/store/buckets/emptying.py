"""Removing the records from a bucket that holds nothing else, so that it can be deleted.

A write's records come before its object. So a bucket can look empty while they are needed.
"""

from gateway.concurrency import map_bounded
from gateway.s3.errors import S3Error
from gateway.s3.model import Entry, ListQuery, ObjectRef
from gateway.store.backend.bucket import Bucket
from gateway.store.backend.paging import ClientPage
from gateway.store.commit.change import Change
from gateway.store.commit.held_key import HeldKey
from gateway.store.commit.protocol import commit
from gateway.store.proof.outcome import MERGE_TIME_FACTOR
from gateway.store.records.formats import ObjectRecord, UploadRecord
from gateway.store.records.object_names import OBJECTS_FOLDER
from gateway.store.records.store import OTHER_BUCKETS_FOLDER, RecordStore
from gateway.store.records.uploads import RESULT_NAME, UPLOADS_FOLDER


async def remove_own_records(bucket: Bucket) -> None:
    """Also when records are off or elsewhere now: an earlier setting may have left some."""
    records, backend = RecordStore(bucket, in_own_bucket=True), bucket.backend

    async def check_is_empty() -> None:
        stored = bucket.list_versions if await bucket.versioning() else bucket.list_objects
        for fetch in (bucket.list_uploads, stored):  # in the order in which a merge passes them
            if (await ClientPage(fetch, ListQuery(limit=1), bucket.can).read()).entries:
                raise S3Error("BucketNotEmpty")
        async for _ in records.entries(OTHER_BUCKETS_FOLDER):
            raise S3Error("BucketNotEmpty", "This bucket holds records of other buckets.")

    async def await_its_write(entry: Entry) -> None:
        folder, is_attempt, _ = entry.key.partition("/attempts/")
        record: ObjectRecord | UploadRecord | None = None
        if is_attempt and not await records.find(f"{folder}/{RESULT_NAME}"):
            record = await records.read(f"{folder}/upload", UploadRecord)
        elif bucket.locks and entry.key.startswith(OBJECTS_FOLDER):
            record = await records.read(entry.key, ObjectRecord)
        if record and bucket.locks:
            await commit(_Nothing(bucket, ObjectRef(record.key)))
        elif record:
            await check_is_empty()
            raise S3Error("SlowDown", "A Complete in this bucket may still be running.")

    async def check_is_unneeded(batch: list[Entry]) -> None:
        since = backend.upstream.clock.now() - MERGE_TIME_FACTOR * backend.slow_seconds
        await map_bounded(await_its_write, [each for each in batch if each.modified >= since])
        await check_is_empty()

    await check_is_empty()
    await records.await_listing(UPLOADS_FOLDER + "bucket/")
    await records.purge("", check_is_unneeded)


class _Nothing(Change[None]):
    """It gets the key's lock only after any write that is under way, or has left an intent."""

    async def carry_out(self, held: HeldKey) -> None:
        return

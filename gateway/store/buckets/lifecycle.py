"""Making and removing buckets, and their versioning."""

from contextlib import suppress

from gateway.dialects.faults import VendorError
from gateway.s3.errors import S3Error
from gateway.s3.model import ListQuery
from gateway.store.backend.bucket import Bucket
from gateway.store.backend.paging import ClientPage
from gateway.store.records import cors
from gateway.store.records.store import OTHER_BUCKETS_FOLDER, RecordStore
from gateway.store.records.uploads import UPLOADS_FOLDER


async def create_bucket(bucket: Bucket, acl: str) -> None:
    call = bucket.dialect.create_bucket(bucket.name, acl)
    # Asked first, because some vendors make their own bucket again, and reset its ACL.
    try:
        await bucket.check_exists()
        if await _is_own(bucket):
            raise S3Error("BucketAlreadyOwnedByYou")
    except VendorError as error:
        if error.never_sent:
            raise
    try:
        await bucket.run(call)
    except VendorError as error:
        # Tools carry on after "owned by you", which OSS may call "already exists".
        if error.code == "BucketAlreadyExists" and await _is_own(bucket):
            raise S3Error("BucketAlreadyOwnedByYou") from None
        raise


async def _is_own(bucket: Bucket) -> bool:
    with suppress(S3Error):
        return any(entry.key == bucket.name for entry in await bucket.backend.list_buckets())
    return False


async def versioning_of(bucket: Bucket) -> str:
    if not bucket.can.versioning:
        await bucket.check_exists()
    return await bucket.versioning()


async def set_versioning(bucket: Bucket, status: str) -> None:
    await bucket.run(bucket.dialect.put_versioning(bucket.name, status))


async def delete_bucket(bucket: Bucket) -> None:
    records = RecordStore(bucket)
    if bucket.backend.settings.records.bucket and not records.is_elsewhere:
        raise S3Error("AccessDenied", "This bucket holds the gateway's records of other buckets.")
    call = bucket.dialect.delete_bucket(bucket.name)
    try:
        await bucket.run(call)
    except VendorError as error:
        if error.code != "BucketNotEmpty":
            raise
        await _remove_own_records(bucket)
        await bucket.run(call)
    bucket.backend.hierarchical.pop(bucket.name, None)
    if records.enabled and records.is_elsewhere:
        with suppress(_MadeAgain):
            # By name: if a listing missed it, the next bucket of this name would inherit it.
            await cors.remove_record(records, lambda: _check_is_gone(bucket))
            await records.purge("", lambda: _check_is_gone(bucket))


async def _remove_own_records(bucket: Bucket) -> None:
    """Also when records are off or elsewhere now: an earlier setting may have left some."""
    records = RecordStore(bucket, in_own_bucket=True)

    async def check_is_empty() -> None:
        stored = bucket.list_versions if await bucket.versioning() else bucket.list_objects
        for fetch in (stored, bucket.list_uploads):
            if (await ClientPage(fetch, ListQuery(limit=1), bucket.can).read()).entries:
                raise S3Error("BucketNotEmpty")
        async for _ in records.entries(OTHER_BUCKETS_FOLDER):
            raise S3Error("BucketNotEmpty", "This bucket holds records of other buckets.")

    await check_is_empty()
    await records.await_listing(UPLOADS_FOLDER + "bucket/")
    await records.purge("", check_is_empty)


class _MadeAgain(Exception):
    """The records now belong to a new bucket of the same name."""


async def _check_is_gone(bucket: Bucket) -> None:
    try:
        await bucket.check_exists()
    except VendorError as error:
        if error.code == "NoSuchBucket":
            return
    raise _MadeAgain

"""Operations on buckets, and the look-ups that tools make in passing."""

from collections.abc import Awaitable, Callable
from contextlib import suppress

from gateway.dialects.faults import VendorError
from gateway.operations.context import Context
from gateway.operations.replies import Reply
from gateway.s3 import acl, bodies, listings, xml
from gateway.s3.errors import S3Error, invalid_argument, not_implemented
from gateway.s3.model import ListQuery
from gateway.store.backend import Bucket
from gateway.store.paging import ClientPage
from gateway.store.records.store import OTHER_BUCKETS_FOLDER, RecordStore
from gateway.store.records.uploads import UPLOADS_FOLDER

_MAX_BUCKETS = 10_000


async def list_buckets(context: Context) -> Reply:
    query, region = context.request.query, context.service.settings.region
    limit = context.request.number("max-buckets", _MAX_BUCKETS)
    if not 1 <= limit <= _MAX_BUCKETS:
        raise invalid_argument("max-buckets", f"must be from 1 to {_MAX_BUCKETS}")
    after = listings.read_token(token) if (token := query.get("continuation-token")) else ""
    entries = [
        entry
        for entry in await context.service.catalog.visible_buckets(context.client)
        if entry.key > after
        and entry.key.startswith(query.get("prefix", ""))
        and query.get("bucket-region", region) == region
    ]
    following = listings.make_token(entries[limit - 1].key) if len(entries) > limit else None
    return Reply(listings.buckets(entries[:limit], region, query.get("prefix"), following))


async def create_bucket(context: Context) -> Reply:
    request, bucket = context.request, context.bucket
    if len(request.bucket) < 3:
        raise S3Error("InvalidBucketName")
    if request.headers.get("x-amz-bucket-object-lock-enabled", "false").lower() != "false":
        raise not_implemented("Object lock")
    bodies.check_bucket_configuration(await context.read_body())
    try:
        await bucket.run(bucket.dialect.create_bucket(bucket.name, acl.canned_acl(request.headers)))
    except VendorError as error:
        # Tools carry on after "owned by you", which OSS may call "already exists".
        if error.code == "BucketAlreadyExists" and await _is_own(bucket):
            raise S3Error("BucketAlreadyOwnedByYou") from None
        raise
    return Reply(headers={"Location": f"/{request.bucket}"})


async def _is_own(bucket: Bucket) -> bool:
    with suppress(S3Error):
        return any(entry.key == bucket.name for entry in await bucket.backend.list_buckets())
    return False


async def head_bucket(context: Context) -> Reply:
    await context.bucket.check_exists()
    return Reply(headers={"x-amz-bucket-region": context.service.settings.region})


async def delete_bucket(context: Context) -> Reply:
    bucket, records = context.bucket, RecordStore(context.bucket)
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
    if records.enabled and records.is_elsewhere:
        with suppress(_MadeAgain):
            await records.purge("", lambda: _check_is_gone(bucket))
    return Reply(status=204)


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


async def get_bucket_location(context: Context) -> Reply:
    await context.bucket.check_exists()
    region = context.service.settings.region
    return Reply(xml.document("LocationConstraint", "" if region == "us-east-1" else region))


async def get_bucket_versioning(context: Context) -> Reply:
    if not context.bucket.can.versioning:
        await context.bucket.check_exists()
    status = await context.bucket.versioning()
    return Reply(xml.document("VersioningConfiguration", xml.leaves(Status=status or None)))


async def put_bucket_versioning(context: Context) -> Reply:
    bucket, status = context.bucket, bodies.parse_versioning(await context.read_body())
    await bucket.run(bucket.dialect.put_versioning(bucket.name, status))
    return Reply()


async def get_bucket_request_payment(context: Context) -> Reply:
    await context.bucket.check_exists()
    return Reply(xml.document("RequestPaymentConfiguration", xml.leaves(Payer="BucketOwner")))


def never_configured(code: str) -> Callable[[Context], Awaitable[Reply]]:
    """For a feature that requests through the gateway never get: S3's answer for "not set"."""

    async def look_up(context: Context) -> Reply:
        await context.bucket.check_exists()
        raise S3Error(code)

    return look_up

"""Operations on buckets, and the look-ups that tools make in passing."""

from collections.abc import Awaitable, Callable

from gateway.operations.context import Context
from gateway.operations.replies import Reply
from gateway.s3 import acl, bodies, listings, xml
from gateway.s3.errors import S3Error, invalid_argument, not_implemented
from gateway.s3.parsing import parse_body
from gateway.store.buckets import lifecycle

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
    await parse_body(bodies.check_bucket_configuration, await context.read_body())
    try:
        await lifecycle.create_bucket(bucket, acl.canned_acl(request.headers))
    except S3Error as error:
        # S3 answers 200 for this in its oldest region, and tools count on that.
        if (error.code, context.service.settings.region) != (
            "BucketAlreadyOwnedByYou",
            "us-east-1",
        ):
            raise
    return Reply(headers={"Location": f"/{request.bucket}"})


async def head_bucket(context: Context) -> Reply:
    await context.bucket.check_exists()
    return Reply(headers={"x-amz-bucket-region": context.service.settings.region})


async def delete_bucket(context: Context) -> Reply:
    await lifecycle.delete_bucket(context.bucket)
    context.service.cors.forget(context.bucket)
    return Reply(status=204)


async def get_bucket_location(context: Context) -> Reply:
    await context.bucket.check_exists()
    region = context.service.settings.region
    return Reply(xml.document("LocationConstraint", "" if region == "us-east-1" else region))


async def get_bucket_versioning(context: Context) -> Reply:
    status = await lifecycle.versioning_of(context.bucket)
    return Reply(xml.document("VersioningConfiguration", xml.leaves(Status=status or None)))


async def put_bucket_versioning(context: Context) -> Reply:
    status = await parse_body(bodies.parse_versioning, await context.read_body())
    if status == "Suspended":  # from then on an overwrite destroys what it replaces
        context.client.check_may_delete()
    await lifecycle.set_versioning(context.bucket, status)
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

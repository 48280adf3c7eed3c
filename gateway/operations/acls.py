"""Canned ACLs of buckets and objects."""

from gateway.operations.context import Context
from gateway.operations.replies import Reply
from gateway.s3 import acl
from gateway.s3.errors import S3Error
from gateway.s3.model import ObjectRef


async def get_acl(context: Context) -> Reply:
    bucket = context.bucket
    if not bucket.can.acls:
        await _check_target_exists(context)
        return Reply(acl.render_policy("private"))
    canned = await bucket.run(bucket.dialect.get_acl(bucket.name, context.ref))
    canned = canned or await bucket.run(bucket.dialect.get_acl(bucket.name, ObjectRef("")))
    return Reply(acl.render_policy(canned))


async def put_acl(context: Context) -> Reply:
    bucket, body = context.bucket, await context.read_body()
    canned = acl.canned_acl(context.request.headers)
    if bool(canned) == bool(body.strip()):
        raise S3Error("InvalidRequest", "Give the ACL either in x-amz-acl or in the body.")
    canned = canned or acl.parse_policy(body)
    if bucket.can.acls:
        await bucket.run(bucket.dialect.put_acl(bucket.name, context.ref, canned))
    else:
        bucket.dialect.header_map.from_acl(canned)  # refuses all but the private ones
        await _check_target_exists(context)
    return Reply()


async def _check_target_exists(context: Context) -> None:
    bucket = context.bucket
    if context.request.key:
        await bucket.run(bucket.dialect.head_object(bucket.name, context.ref))
    else:
        await bucket.check_exists()

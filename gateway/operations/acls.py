"""Canned ACLs of buckets and objects."""

from gateway.operations.context import Context
from gateway.operations.replies import Reply
from gateway.s3 import acl
from gateway.s3.errors import S3Error
from gateway.s3.parsing import parse_body
from gateway.store.buckets.grants import denied
from gateway.store.writes import acls


def check_may_grant(context: Context, canned: str) -> None:
    """Whoever may write at the vendor may also delete there."""
    if canned == "public-read-write" and not context.client.settings.delete:
        raise denied("This access key may not delete, so it may not set the ACL public-read-write.")


async def get_acl(context: Context) -> Reply:
    return Reply(acl.render_policy(await acls.acl_of(context.bucket, context.ref)))


async def put_acl(context: Context) -> Reply:
    body, canned = await context.read_body(), acl.canned_acl(context.request.headers)
    if bool(canned) == bool(body.strip()):
        raise S3Error("InvalidRequest", "Give the ACL either in x-amz-acl or in the body.")
    canned = canned or await parse_body(acl.parse_policy, body)
    check_may_grant(context, canned)
    await acls.set_acl(context.bucket, context.ref, canned)
    return Reply()

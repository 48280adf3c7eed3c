"""Canned ACLs of buckets and objects."""

from gateway.operations.context import Context
from gateway.operations.replies import Reply
from gateway.s3 import acl
from gateway.s3.errors import S3Error
from gateway.s3.parsing import parse_body
from gateway.store import acls


async def get_acl(context: Context) -> Reply:
    return Reply(acl.render_policy(await acls.acl_of(context.bucket, context.ref)))


async def put_acl(context: Context) -> Reply:
    body, canned = await context.read_body(), acl.canned_acl(context.request.headers)
    if bool(canned) == bool(body.strip()):
        raise S3Error("InvalidRequest", "Give the ACL either in x-amz-acl or in the body.")
    await acls.set_acl(
        context.bucket, context.ref, canned or await parse_body(acl.parse_policy, body)
    )
    return Reply()

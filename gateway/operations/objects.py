"""PutObject, and an object's tags and restore."""

from gateway.operations.context import Context
from gateway.operations.replies import Reply
from gateway.s3 import bodies, headers, results, xml
from gateway.s3.checksums import FULL_OBJECT
from gateway.s3.conditions import write_condition
from gateway.s3.model import Attributes, Tags, Written
from gateway.store.reading import tags_of
from gateway.store.records.objects import (
    ObjectRecords,
    check_attributes_can_be_kept,
    uses_object_records,
)
from gateway.store.writing import check_condition, write_object


def stored_reply(written: Written) -> Reply:
    """The answer to a put or a part."""
    reply_headers = {"ETag": results.quoted(written.etag), **headers.written_headers(written)}
    return Reply(headers=reply_headers | headers.checksum_headers(written.checksum))


async def put_object(context: Context) -> Reply:
    request, bucket = context.request, context.bucket
    attributes, condition = (
        headers.read_attributes(request.headers),
        write_condition(request.headers),
    )
    content = context.content()
    await check_condition(bucket, condition)
    written = await write_object(bucket, request.key, attributes, condition, content)
    reply = stored_reply(written)
    if written.checksum:
        reply.headers["x-amz-checksum-type"] = FULL_OBJECT
    return reply


async def get_object_tagging(context: Context) -> Reply:
    tags = await tags_of(context.bucket, context.ref)
    document = xml.document("Tagging", results.tag_set(tags))
    return Reply(document, headers.version_headers(context.ref.version_id))


async def put_object_tagging(context: Context) -> Reply:
    await _set_tags(context, bodies.parse_tagging(await context.read_body()))
    return Reply(headers=headers.version_headers(context.ref.version_id))


async def delete_object_tagging(context: Context) -> Reply:
    await _set_tags(context, {})
    return Reply(headers=headers.version_headers(context.ref.version_id), status=204)


async def _set_tags(context: Context, tags: Tags) -> None:
    bucket, ref = context.bucket, context.ref
    if bucket.can.keeps_attributes:
        await bucket.run(bucket.dialect.put_tags(bucket.name, ref, tags))
        return
    check_attributes_can_be_kept(bucket, Attributes(tags=tags))
    info = await bucket.run(bucket.dialect.head_object(bucket.name, ref))
    if uses_object_records(bucket):
        await ObjectRecords(bucket).set_tags(ref.key, info.etag, tags)


async def restore_object(context: Context) -> Reply:
    bucket = context.bucket
    days, tier = bodies.parse_restore(await context.read_body())
    return Reply(
        status=await bucket.run(bucket.dialect.restore(bucket.name, context.ref, days, tier))
    )

"""CopyObject and UploadPartCopy."""

import asyncio
from collections.abc import Awaitable

from gateway.operations.context import Context
from gateway.operations.replies import Reply, SlowReply
from gateway.s3 import checksums, conditions, headers, limits, results
from gateway.s3.errors import S3Error
from gateway.s3.model import DEFAULT_CONTENT_TYPE, Written
from gateway.store.commit.conditions import check_can_be_kept
from gateway.store.proof.open_upload import OpenUpload
from gateway.store.reads.copy_source import Source
from gateway.store.reads.objects import Stored
from gateway.store.uploads import parts
from gateway.store.writes import copies

_SOURCE = "x-amz-copy-source-"


async def copy_object(context: Context) -> SlowReply:
    given, bucket, key = context.request.headers, context.bucket, context.request.key
    replace_metadata = headers.replaces(given, "x-amz-metadata-directive")
    replace_tags = headers.replaces(given, "x-amz-tagging-directive")
    algorithm = checksums.algorithm_named(given.get("x-amz-checksum-algorithm", ""))
    attributes, condition = headers.read_attributes(given), conditions.write_condition(given)
    await check_can_be_kept(bucket, condition)
    source = await _source(context, is_whole=True)
    _check_size(source.info.size)

    changes = replace_metadata or attributes.storage_class or attributes.encryption or algorithm
    if source.is_at(bucket, key) and not changes:
        raise S3Error("InvalidRequest", "A copy onto itself must change something.")
    if not replace_metadata:
        # Always spelt out: vendors differ on what COPY keeps, and the marker must not travel.
        kept = source.info.attributes
        attributes.content_headers = {"content-type": DEFAULT_CONTENT_TYPE, **kept.content_headers}
        attributes.metadata = kept.metadata
    if not replace_tags:
        attributes.tags = {}
    copy = copies.Copy(source, bucket, key, attributes, condition, replace_tags, algorithm)
    context.memory.reserve_copy(source.info.size)
    return _reply(context, source, copies.copy_object(copy), whole_object=True)


async def upload_part_copy(context: Context) -> SlowReply:
    given, number = context.request.headers, context.request.part_number()
    customer_key = headers.read_encryption(given)
    upload = await OpenUpload.load(context.bucket, context.upload)
    source = await _source(context)
    span = conditions.copy_span(given.get(_SOURCE + "range"), source.info.size)
    _check_size(span.size)
    context.memory.reserve_copy(span.size)
    copying = parts.copy_part(upload, number, customer_key, source, span)
    return _reply(context, source, copying, whole_object=False)


async def _source(context: Context, *, is_whole: bool = False) -> Source:
    given = context.request.headers
    name, ref = headers.read_copy_source(given["x-amz-copy-source"])
    catalog = context.service.catalog
    catalog.rights(context.client, name).check_key("read", ref.key)
    bucket = catalog.bucket(name)
    source = await Source.examine(
        Stored(bucket, ref, headers.read_encryption(given, _SOURCE)), with_parts=is_whole
    )
    if conditions.is_not_modified(given, source.info, _SOURCE):
        raise conditions.precondition_failed(_SOURCE + "If-None-Match or If-Modified-Since")
    return source


def _check_size(size: int) -> None:
    if size > limits.PUT_BYTES:
        raise S3Error("InvalidRequest", "One copy takes at most 5 GiB; copy it in parts.")


def _reply(
    context: Context, source: Source, copying: Awaitable[Written], *, whole_object: bool
) -> SlowReply:
    version_id = source.info.version_id
    known = {_SOURCE + "version-id": version_id} if version_id else {}

    async def work() -> Reply:
        written = await copying
        return Reply(
            results.copied(written, whole_object=whole_object),
            headers.written_headers(written) | known,
        )

    return SlowReply(asyncio.create_task(work()), context.habits, lambda: known)

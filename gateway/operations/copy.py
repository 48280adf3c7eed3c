"""CopyObject and UploadPartCopy: on the vendor's side where possible, else through here."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace
from typing import Self

from gateway.dialects.base import CopySource
from gateway.dialects.faults import VendorError
from gateway.dialects.wire import Call
from gateway.operations.context import Context
from gateway.operations.replies import Reply, SlowReply
from gateway.s3 import checksums, conditions, headers, limits, results
from gateway.s3.conditions import Span
from gateway.s3.errors import S3Error
from gateway.s3.model import (
    DEFAULT_CONTENT_TYPE,
    UNCONDITIONAL,
    Buffer,
    Encryption,
    ObjectInfo,
    ObjectRef,
    WriteCondition,
    Written,
)
from gateway.store.backend import Bucket
from gateway.store.parts import OpenUpload
from gateway.store.reading import describe, open_object, tags_of
from gateway.store.writing import Content, check_condition, write_object

_SOURCE = "x-amz-copy-source-"


@dataclass(frozen=True, slots=True)
class _Source:
    bucket: Bucket
    ref: ObjectRef
    customer_key: Encryption
    info: ObjectInfo

    @classmethod
    async def examine(cls, context: Context) -> Self:
        given = context.request.headers
        name, ref = headers.read_copy_source(given["x-amz-copy-source"])
        bucket = context.service.catalog.bucket_for(context.client, "read", name)
        bucket.check_key(ref.key)
        customer_key = headers.read_encryption(given, _SOURCE)
        try:
            info = await describe(bucket, ref, customer_key)
        except VendorError as error:
            if error.code == "MethodNotAllowed":
                raise S3Error("InvalidRequest", "The source version is a delete marker.") from None
            if error.code == "NoSuchKey":
                await bucket.check_exists()  # a HEAD cannot tell which of the two is missing
            raise
        if conditions.is_not_modified(given, info, _SOURCE):
            raise conditions.precondition_failed(_SOURCE + "If-None-Match or If-Modified-Since")
        return cls(bucket, ref, customer_key, info)

    def native(self, target: Bucket) -> CopySource | None:
        if target.backend is not self.bucket.backend or not target.can.copy:
            return None
        return CopySource(self.bucket.name, self.ref, self.info.etag, self.customer_key)

    @asynccontextmanager
    async def content(self, span: Span, checksum_algorithm: str = "") -> AsyncIterator[Content]:
        byte_range = span.as_range() if span.size < self.info.size else None
        download = await open_object(self.bucket, self.ref, self.customer_key, byte_range)
        digests = checksums.Digests()

        async def chunks() -> AsyncIterator[Buffer]:
            while data := await download.read():
                digests.update(data)
                yield data

        try:
            if download.info.etag != self.info.etag:
                raise _source_changed()
            download.narrow(span)
            yield Content(span.size, chunks(), digests, checksum_algorithm=checksum_algorithm)
        finally:
            download.close()

    def reply(self, written: Written, *, whole_object: bool) -> Reply:
        document = results.copied(written, whole_object=whole_object)
        return Reply(document, headers.written_headers(written) | self.version_header())

    def version_header(self) -> dict[str, str]:
        version_id = self.info.version_id
        return {_SOURCE + "version-id": version_id} if version_id else {}


def _source_changed() -> S3Error:
    return S3Error("ServiceUnavailable", "The source changed during the copy. Try again.")


def _check_size(size: int) -> None:
    if size > limits.PUT_BYTES:
        raise S3Error("InvalidRequest", "One copy takes at most 5 GiB; copy it in parts.")


async def copy_object(context: Context) -> SlowReply:
    given, bucket, key = context.request.headers, context.bucket, context.request.key
    replace_metadata = headers.replaces(given, "x-amz-metadata-directive")
    replace_tags = headers.replaces(given, "x-amz-tagging-directive")
    algorithm = checksums.algorithm_named(given.get("x-amz-checksum-algorithm", ""))
    attributes, condition = headers.read_attributes(given), conditions.write_condition(given)
    await check_condition(bucket, condition)
    source = await _Source.examine(context)
    _check_size(source.info.size)

    onto_itself = (source.bucket.backend, source.bucket.name) == (bucket.backend, bucket.name)
    changes = replace_metadata or attributes.storage_class or attributes.encryption or algorithm
    if onto_itself and source.ref == ObjectRef(key) and not changes:
        raise S3Error("InvalidRequest", "A copy onto itself must change something.")
    if not replace_metadata:
        # Always spelt out: vendors differ on what COPY keeps, and the marker must not travel.
        kept = source.info.attributes
        attributes.content_headers = {"content-type": DEFAULT_CONTENT_TYPE, **kept.content_headers}
        attributes.metadata = kept.metadata
    if not replace_tags:
        attributes.tags = {}

    async def work() -> Reply:
        written, native = None, source.native(bucket)
        if native and not algorithm:  # a checksum can only be computed here
            call = bucket.dialect.copy_object(
                bucket.name, key, native, attributes, condition, replace_tags
            )
            written = await _try_at_vendor(bucket, call, condition)
        if written is None:
            tags = attributes.tags if replace_tags else await tags_of(source.bucket, source.ref)
            async with source.content(Span(0, source.info.size), algorithm) as content:
                tagged = replace(attributes, tags=tags)
                written = await write_object(bucket, key, tagged, condition, content)
        return source.reply(written, whole_object=True)

    return SlowReply(asyncio.create_task(work()), source.version_header)


async def _try_at_vendor(
    bucket: Bucket, call: Call[Written], condition: WriteCondition
) -> Written | None:
    """None for a copy that S3 would make and this vendor will not."""
    try:
        return await bucket.run(call)
    except VendorError as error:
        # On OSS: over 1 GB with a change of class, or a part of an appended object.
        if error.code in ("EntityTooLarge", "InvalidRequest"):
            return None
        if error.code == "PreconditionFailed" and not condition:
            raise _source_changed() from None
        raise


async def upload_part_copy(context: Context) -> SlowReply:
    given, bucket, number = context.request.headers, context.bucket, context.request.part_number()
    customer_key = headers.read_encryption(given)
    upload = await OpenUpload.load(bucket, context.upload)
    source = await _Source.examine(context)
    span = conditions.copy_span(given.get(_SOURCE + "range"), source.info.size)
    _check_size(span.size)

    async def work() -> Reply:
        written, native = None, source.native(bucket)
        if native and not upload.is_staged and not upload.checksum_algorithm:
            part_of = span if span.size < source.info.size else None
            call = bucket.dialect.copy_part(upload.upload, number, native, part_of, customer_key)
            written = await _try_at_vendor(bucket, call, UNCONDITIONAL)
        if written is None:
            async with source.content(span) as content:
                written = await upload.put_part(number, customer_key, content)
        return source.reply(written, whole_object=False)

    return SlowReply(asyncio.create_task(work()), source.version_header)

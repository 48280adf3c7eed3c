"""Getting bytes to the vendor so that only verified bytes are ever stored."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass

from gateway import logs, metrics
from gateway.dialects.faults import VendorError
from gateway.dialects.wire import Call
from gateway.s3.checksums import MD5, Digests, digest_of
from gateway.s3.errors import S3Error, not_implemented
from gateway.s3.limits import KIB
from gateway.s3.model import Attributes, Buffer, ObjectRef, WriteCondition, Written
from gateway.store.backend import Bucket
from gateway.store.records.objects import (
    ObjectRecords,
    check_attributes_can_be_kept,
    uses_object_records,
)

# A body up to this size is verified whole before it is sent, and can be sent again.
BUFFERED_BYTES = 64 * KIB

Hook = Callable[[], Awaitable[None]]


@dataclass(slots=True)
class Content:
    size: int
    chunks: AsyncIterator[Buffer]  # raises, in place of ending, if the bytes were not right
    digests: Digests  # fed by `chunks`
    md5: bytes | None = None
    checksum_algorithm: str = ""


class Damaged(S3Error):
    """The vendor did not get the bytes that were sent. Clients retry this."""

    def __init__(self, bucket: Bucket, stored: Written | None) -> None:
        super().__init__("InternalError", "The data was damaged on its way to the backend.")
        self.stored = stored
        metrics.checksum_mismatches(bucket.backend.name, "vendor").inc()
        logs.error("checksum_mismatch", backend=bucket.backend.name, stored=stored is not None)


async def check_condition(bucket: Bucket, condition: WriteCondition) -> None:
    """Refuses a condition that the vendor would not keep."""
    can = bucket.can
    if condition.if_match and not can.if_match_writes:
        raise not_implemented("If-Match on a write", "this backend cannot check it atomically")
    if condition.create_only:
        if can.no_create_only:
            raise not_implemented("If-None-Match on a write", can.no_create_only)
        if can.guard_fails_when_versioned and await bucket.versioning():
            reason = "the backend ignores its guard once versioning is enabled or suspended"
            raise not_implemented("If-None-Match on a write", reason)


async def send_content(
    bucket: Bucket, call: Call[Written], content: Content, before_commit: Hook | None = None
) -> Written:
    """`before_commit` runs when the bytes are verified and the vendor still lacks the last."""
    for algorithm in filter(None, (bucket.can.stored_digest, content.checksum_algorithm)):
        content.digests.require(algorithm)
    chunks = _holding_back_the_end(content, before_commit)
    try:
        if content.size <= BUFFERED_BYTES:
            call.body = b"".join([chunk async for chunk in chunks])
            bucket.dialect.add_md5(call, content.md5 or digest_of(MD5, call.body))
            written = await bucket.run(call)
        else:
            if content.md5:
                bucket.dialect.add_md5(call, content.md5)
            written = await bucket.backend.upstream.send(call, chunks, content.size)
    except VendorError as error:
        if error.code == "BadDigest":  # the client's bytes passed, so the damage came later
            raise Damaged(bucket, None) from None
        raise
    if not _vendor_agrees(bucket, written, content.digests):
        raise Damaged(bucket, written)
    if content.checksum_algorithm:
        written.checksum = content.digests.checksum(content.checksum_algorithm)
    return written


async def _holding_back_the_end(
    content: Content, before_commit: Hook | None
) -> AsyncIterator[Buffer]:
    missing, last = content.size, b""
    async for chunk in content.chunks:
        missing -= len(chunk)
        if missing > 0:
            yield chunk
        else:
            last = bytes(chunk)
    if missing:
        raise S3Error("IncompleteBody")
    if before_commit:
        await before_commit()
    yield last


def _vendor_agrees(bucket: Bucket, written: Written, digests: Digests) -> bool:
    algorithm = bucket.can.stored_digest
    if algorithm == MD5:
        return written.etag == digests.digest(MD5).hex()
    if algorithm and written.crc64 is not None:
        return written.crc64 == int.from_bytes(digests.digest(algorithm))
    return True


async def write_object(
    bucket: Bucket, key: str, attributes: Attributes, condition: WriteCondition, content: Content
) -> Written:
    check_attributes_can_be_kept(bucket, attributes)
    call = bucket.dialect.put_object(bucket.name, key, attributes, condition)
    try:
        if uses_object_records(bucket):
            written = await _send_with_record(bucket, call, attributes, content)
        else:
            written = await send_content(bucket, call, content)
    except Damaged as damage:
        if damage.stored:
            await _withdraw(bucket, key, attributes, damage.stored)
        raise
    if not bucket.can.keeps_attributes:
        written.encryption = attributes.encryption
    return written


async def _send_with_record(
    bucket: Bucket, call: Call[Written], attributes: Attributes, content: Content
) -> Written:
    """The record goes first, so that the object never shows without it.

    If the old object has the same bytes they share a record, which then must change last.
    """
    records, bound = ObjectRecords(bucket), False

    async def bind_unless_shared() -> None:
        nonlocal bound
        etag, old = content.digests.digest(MD5).hex(), await bucket.find(call.key)
        if old is None or old.etag != etag:
            await records.bind(call.key, etag, attributes)
            bound = True

    written = await send_content(bucket, call, content, bind_unless_shared)
    if not bound:
        await records.bind(call.key, written.etag, attributes)
    return written


async def _withdraw(bucket: Bucket, key: str, attributes: Attributes, stored: Written) -> None:
    """Wrong bytes must not stay readable, unless a later write has replaced them already."""
    with suppress(S3Error):
        if not stored.version_id:
            current = await bucket.find(key, attributes.encryption.customer_part())
            if current is None or current.etag != stored.etag:
                return
        await bucket.delete(ObjectRef(key, stored.version_id))

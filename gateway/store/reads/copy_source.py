"""The source of a copy, and its bytes as content that is verified before it is committed."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from gateway.dialects.base import CopySource
from gateway.dialects.faults import VendorError
from gateway.s3.checksums import MD5, Digests
from gateway.s3.conditions import Span
from gateway.s3.errors import S3Error
from gateway.s3.model import Buffer, ObjectInfo, Tags, Written
from gateway.store.backend.bucket import Bucket
from gateway.store.backend.content import BUFFERED_BYTES, Content
from gateway.store.reads import verify
from gateway.store.reads.objects import Body, DamagedOnRead, Stored

Write = Callable[[Content], Awaitable[Written]]


def source_changed() -> S3Error:
    return S3Error("ServiceUnavailable", "The source changed during the copy. Try again.")


def is_declined(error: VendorError) -> bool:
    """A copy that S3 would make and this vendor will not, such as a large change of class."""
    return error.code in ("EntityTooLarge", "InvalidRequest", "NotImplemented")


class _OtherMd5(S3Error):
    def __init__(self) -> None:
        super().__init__("InternalError")


@dataclass(frozen=True, slots=True)
class Source:
    stored: Stored
    info: ObjectInfo

    @classmethod
    async def examine(cls, stored: Stored, *, with_parts: bool = False) -> Self:
        stored.bucket.check_key(stored.ref.key)
        try:
            return cls(stored, await stored.describe(with_parts=with_parts))
        except VendorError as error:
            if error.code == "MethodNotAllowed":
                raise S3Error("InvalidRequest", "The source version is a delete marker.") from None
            if error.code == "NoSuchKey":
                await stored.bucket.check_exists()  # a HEAD cannot tell which of the two is missing
            raise

    def is_at(self, bucket: Bucket, key: str, version_id: str = "") -> bool:
        """By whichever name its bucket goes. Without `version_id`, it is the current object."""
        stored = self.stored
        return (stored.bucket.global_name, *stored.ref) == (bucket.global_name, key, version_id)

    async def tags(self) -> Tags:
        try:
            return await self.stored.tags(self.info)
        except VendorError as error:
            if error.code != "NotImplemented" or self.info.tag_count:
                raise
            return {}

    async def check_is_unchanged(self) -> None:
        if await self._has_changed():
            raise source_changed() from None

    async def _has_changed(self) -> bool:
        """In its bytes or in any metadata."""
        try:
            now = await self.stored.describe()
        except VendorError as error:
            if error.status not in (400, 404, 405):  # gone, or under another customer key
                raise
            return True
        then = self.info
        if now.tag_count != then.tag_count:
            return True
        return (now.etag, now.modified, now.attributes) != (
            then.etag,
            then.modified,
            then.attributes,
        )

    def for_vendor(self, target: Bucket) -> CopySource | None:
        """None if the vendor cannot copy it to `target` by itself."""
        bucket, ref = self.stored.bucket, self.stored.ref
        if target.backend is not bucket.backend or not (
            bucket.can.copy and bucket.keeps_apart(ref.key)
        ):
            return None
        if not self.info.is_plain:
            return None
        return CopySource(bucket.name, ref, self.info.etag, self.stored.customer_key)

    async def stream(self, span: Span, write: Write) -> Written:
        """Has `write` store the bytes.

        The vendor can refuse damaged bytes only if it is told their MD5 in advance. Where the ETag
        does not give that, learning it costs a second read.
        """
        is_whole = span.size == self.info.size
        if is_whole and (md5 := self.info.likely_md5):
            with suppress(_OtherMd5):  # it may be the ETag that is none
                return await self._write(span, write, md5)
        check = verify.expected_digest(self.stored.bucket, self.info) if is_whole else None
        if check and check.is_sure and span.size <= BUFFERED_BYTES:
            return await self._write(span, write, None)
        try:
            return await self._write(
                span, write, await self.stored.md5_in_two_reads(self.info, span)
            )
        except _OtherMd5:
            raise DamagedOnRead(self.stored) from None

    async def _write(self, span: Span, write: Write, md5: bytes | None) -> Written:
        digests = Digests()
        if md5:
            digests.require(MD5)

        async def chunks(body: Body) -> AsyncIterator[Buffer]:
            while data := await body.read():
                digests.update(data)
                yield data
            if md5 and md5 != digests.digest(MD5):
                raise _OtherMd5

        if not (body := await self.stored.reopen(span, self.info)):
            raise source_changed()
        try:
            body.narrow(span)
            return await write(Content(span.size, chunks(body), digests, md5))
        finally:
            body.close()

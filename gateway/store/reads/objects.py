"""Looking at and opening an object, with exactly the bytes asked for on every vendor."""

import hashlib
from collections.abc import Awaitable, Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass

from gateway import clock
from gateway.dialects.faults import VendorError
from gateway.s3.conditions import ByteRange, Span
from gateway.s3.errors import S3Error
from gateway.s3.model import NO_ENCRYPTION, Encryption, Entry, ObjectInfo, ObjectRef, Tags
from gateway.store.backend.bucket import Bucket
from gateway.store.backend.content import report_mismatch
from gateway.store.metadata import metadata_of
from gateway.store.reads import verify
from gateway.upstream import Download

_LOOKS = 3


class DamagedOnRead(S3Error):
    def __init__(self, stored: "Stored") -> None:
        super().__init__("InternalError", "The data was damaged on its way from the backend.")
        report_mismatch(stored.bucket, stored.ref.key, stored=False, on="read")


class ObjectChanged(S3Error):
    def __init__(self) -> None:
        super().__init__("ServiceUnavailable", "The object changed while it was read. Try again.")


@contextmanager
def _range_was_valid() -> Iterator[None]:
    """So if the vendor refuses it, the object has shrunk, and the client is not at fault."""
    try:
        yield
    except VendorError as error:
        if error.code == "InvalidRange":
            raise ObjectChanged() from None
        raise


def is_same_etag(bare: ObjectInfo | Entry, restored: ObjectInfo) -> bool:
    """`bare` is as the vendor shows it. A record may have added a part count to `restored`."""
    return bare.etag in (restored.etag, restored.etag.rpartition("-")[0])


@dataclass(slots=True)
class Stored:
    """An object to be read."""

    bucket: Bucket
    ref: ObjectRef
    customer_key: Encryption = NO_ENCRYPTION

    async def describe(self, *, with_parts: bool = False) -> ObjectInfo:
        """`with_parts` asks for a multipart object's part sizes and checksums too."""
        for _ in range(_LOOKS):
            asked, info = clock.now(), await self._head()
            if await self._restore(info, asked, with_parts):
                return info
        raise ObjectChanged()

    async def tags(self, known: ObjectInfo | None = None) -> Tags:
        """`known` is a description that will do, where that holds the tags."""

        async def describe() -> ObjectInfo:
            return known or await self.describe()

        return await metadata_of(self.bucket).tags_of(self.ref, describe)

    async def open(
        self, byte_range: ByteRange | None = None, *, with_parts: bool = False
    ) -> "Body":
        """The body holds at least `byte_range`; the caller narrows it and closes it."""
        for _ in range(_LOOKS):
            asked, download = clock.now(), await self._download(byte_range)
            try:
                if await self._restore(download.info, asked, with_parts):
                    return Body(self, download)
            except BaseException:
                download.close()
                raise
            download.close()
        raise ObjectChanged()

    async def open_measured(self, span: Span, info: ObjectInfo) -> "Body":
        """`span` lies within the object that `info` describes, which may have been replaced."""
        with _range_was_valid():
            return await self.open(span.as_range() if span.size < info.size else None)

    async def open_unmeasured(
        self, byte_range: ByteRange, *, with_parts: bool = False
    ) -> "Body | None":
        """None if the size must be known first: S3 trims a range that a vendor may refuse."""
        if byte_range.first is None and not byte_range.last:
            return None
        size = None
        if byte_range.first is None and not self.bucket.can.suffix_ranges:
            if not (size := (await self._head()).size):
                return None
            byte_range = byte_range.within(size).as_range()
        try:
            body = await self.open(byte_range, with_parts=with_parts)
        except VendorError as error:
            if error.code != "InvalidRange":
                raise
            return None
        if size not in (None, body.info.size):  # so these are not its last bytes
            body.close()
            return None
        return body

    async def reopen(self, span: Span, info: ObjectInfo) -> "Body | None":
        """Without reading a record again. None unless the bytes are those that `info` is of."""
        with _range_was_valid():
            download = await self._download(span.as_range() if span.size < info.size else None)
        bare = download.info
        if not is_same_etag(bare, info) or bare.size != info.size:
            download.close()
            return None
        bare.etag, bare.etag_is_digest = info.etag, info.etag_is_digest
        bare.part_sizes = info.part_sizes
        return Body(self, download)

    async def md5_in_two_reads(self, info: ObjectInfo, span: Span) -> bytes:
        """A second opinion on bytes that have no digest.

        It is read in two ranges, so that whatever spoilt or cached one reply does not get to do
        the same again.
        """
        middle, digest = span.start + span.size // 3 + 1, hashlib.md5(usedforsecurity=False)
        for piece in (Span(span.start, min(middle, span.stop)), Span(middle, span.stop)):
            if piece.size <= 0:
                continue
            with _range_was_valid():
                download = await self._download(piece.as_range())
            try:
                if not is_same_etag(download.info, info) or download.info.size != info.size:
                    raise ObjectChanged()
                download.narrow(piece)
                while data := await download.read():
                    digest.update(data)
            finally:
                download.close()
        return digest.digest()

    def _head(self) -> Awaitable[ObjectInfo]:
        bucket = self.bucket
        return bucket.run(bucket.dialect.head_object(bucket.name, self.ref, self.customer_key))

    def _download(self, byte_range: ByteRange | None) -> Awaitable[Download]:
        bucket = self.bucket
        call = bucket.dialect.get_object(bucket.name, self.ref, self.customer_key, byte_range)
        return bucket.backend.upstream.open(call)

    def _restore(self, info: ObjectInfo, asked: float, with_parts: bool) -> Awaitable[bool]:
        return metadata_of(self.bucket).restore(self.ref.key, info, asked, with_parts=with_parts)


class Body:
    """An object's bytes. If all of them are read, the last come only once all are known right."""

    def __init__(self, stored: Stored, download: Download) -> None:
        self.info = download.info
        # Entered when the check fails, and left once that is explained or has been raised.
        self.on_mismatch: Callable[[], AbstractContextManager[None]] = nullcontext
        self._stored = stored
        self.unchecked = download  # for a reader with checks of its own
        self._read_bytes = 0
        self._check: verify.Check | None = None

    @property
    def span(self) -> Span:
        return self.unchecked.span

    def narrow(self, span: Span) -> None:
        self.unchecked.narrow(span)

    async def read(self) -> bytes:
        """The next bytes, or none at the end."""
        data = await self.unchecked.read()
        if data and not self._read_bytes and self.span.size == self.info.size:
            self._check = verify.expected_digest(self._stored.bucket, self.info)
        self._read_bytes += len(data)
        if self._check and data:
            self._check.update(data)
            if self._read_bytes == self.info.size and not self._check.matches():
                with self.on_mismatch():
                    if not await self._is_cleared(self._check):
                        raise DamagedOnRead(self._stored)
        return data

    def close(self) -> None:
        self.unchecked.close()

    async def _is_cleared(self, check: verify.Check) -> bool:
        if check.is_sure or not isinstance(check, verify.WholeCheck):
            return False
        return check.digest() == await self._stored.md5_in_two_reads(self.info, self.span)

"""Getting bytes to the vendor so that only verified bytes are ever stored."""

import asyncio
from collections.abc import AsyncIterator, Awaitable
from dataclasses import dataclass
from typing import Any, Generic, Self, TypeVar

from gateway import logs, metrics
from gateway.dialects.faults import VendorError
from gateway.dialects.wire import Call, Window
from gateway.s3.checksums import MD5, VENDOR_CRC64, Digests, digest_of
from gateway.s3.errors import S3Error
from gateway.s3.limits import KIB
from gateway.s3.model import NO_ENCRYPTION, Buffer, Checksum, Encryption, Written, etag_md5
from gateway.store.backend.bucket import Bucket
from gateway.upstream.client import last_look

T = TypeVar("T")

# A body up to this size is verified whole before it is sent, and can be sent again.
BUFFERED_BYTES = 64 * KIB


@dataclass(slots=True)
class Content:
    size: int
    chunks: AsyncIterator[Buffer]  # raises, in place of ending, if the bytes were not right
    digests: Digests  # fed by `chunks`
    md5: bytes | None = None
    checksum_algorithm: str = ""
    known_checksum: Checksum | None = None  # known before the bytes are
    sha256: bytes | None = None  # as the client has signed it


def report_mismatch(bucket: Bucket, key: str, **fields: object) -> None:
    backend = bucket.backend.name
    metrics.checksum_mismatches(backend, "vendor").inc()
    logs.error("checksum_mismatch", backend=backend, bucket=bucket.name, key=key, **fields)


class Damaged(S3Error):
    """The vendor did not get the bytes that were sent. Clients retry this."""

    def __init__(self, bucket: Bucket, key: str, *, was_stored: bool) -> None:
        super().__init__("InternalError", "The data was damaged on its way to the backend.")
        report_mismatch(bucket, key, stored=was_stored)


class Transfer(Generic[T]):
    """A body on its way to the vendor, which can store nothing until `finish` is called.

    Entering it reads and verifies the whole body. A large one is streamed meanwhile, all but its
    last bytes. Leaving it unfinished breaks the vendor's request off.
    """

    def __init__(self, bucket: Bucket, call: Call[T], content: Content) -> None:
        self.call = call
        self.is_buffered = content.size <= BUFFERED_BYTES
        self._bucket = bucket
        self._content = content
        self.size = content.size
        self._checksum: Checksum | None = None
        self._sending: asyncio.Task[T] | None = None
        # Where the vendor reports no digest of its own, the ETag is mostly the MD5.
        compared = bucket.can.stored_digest or ("" if self.is_buffered else MD5)
        for algorithm in filter(None, (compared, content.checksum_algorithm)):
            content.digests.require(algorithm)

    async def __aenter__(self) -> Self:
        call, content, dialect = self.call, self._content, self._bucket.dialect
        if self.is_buffered:
            call.body = b"".join([chunk async for chunk in content.chunks])
            if len(call.body) != content.size:
                raise S3Error("IncompleteBody")
            content.md5 = content.md5 or digest_of(MD5, call.body)
        if content.md5:
            dialect.add_md5(call, content.md5)
        if content.sha256:
            dialect.add_sha256(call, content.sha256)
        if not self.is_buffered:
            await self._stream_all_but_the_end()
        return self

    async def __aexit__(self, *raised: object) -> None:
        if self._sending:
            self._sending.cancel()
            await asyncio.gather(self._sending, return_exceptions=True)
            self._sending = None  # its error's frames refer to this transfer

    def finish(self, window: Window | None) -> Awaitable[T]:
        """Only a buffered body can be finished more than once."""
        if self.is_buffered:
            return self._answer(self._bucket.backend.upstream.run(self.call, window))
        assert self._sending
        self._window.set_result(window)
        return self._answer(self._sending)

    def agrees(self, etag: str, crc64: int | None) -> bool | None:
        """Whether what the vendor says that it stored is this body. None if that does not show."""
        algorithm, digests = self._bucket.can.stored_digest, self._content.digests
        if (md5 := self.md5()) and etag == md5.hex():
            return True
        if algorithm == MD5:
            return False
        if algorithm and crc64 is not None:
            return crc64 == int.from_bytes(digests.digest(algorithm))
        return None

    def md5(self) -> bytes | None:
        is_computed = self._bucket.can.stored_digest in ("", MD5)
        return self._content.md5 or (self._content.digests.digest(MD5) if is_computed else None)

    def doubts_etag(self, written: Written, asked_for: Encryption = NO_ENCRYPTION) -> bool:
        """Whether it is missing, or is not the MD5 of these bytes where that is expected."""
        if not written.etag:
            return True
        claimed, encryption = etag_md5(written.etag), written.encryption or asked_for
        if (claimed and self.md5() in (None, claimed)) or encryption.is_keyed:
            return False
        return self._kind(written) not in self._bucket.backend.opaque_etags

    def note_opaque_etag(self, written: Written) -> None:
        """The bytes were right all the same, so the next such ETag is no cause for doubt."""
        self._bucket.backend.opaque_etags.add(self._kind(written))

    def _kind(self, written: Written) -> tuple[str, str, str, bool]:
        is_like_md5 = etag_md5(written.etag) is not None
        return self.call.bucket, self.call.name, written.encryption.algorithm, is_like_md5

    @property
    def is_checked_by_vendor(self) -> bool:
        return self._content.md5 is not None

    def crc64(self) -> int | None:
        is_computed = self._bucket.can.stored_digest == VENDOR_CRC64
        return int.from_bytes(self._content.digests.digest(VENDOR_CRC64)) if is_computed else None

    def checksum(self) -> Checksum | None:
        """Once the whole body has been read."""
        if not self._checksum and (algorithm := self._content.checksum_algorithm):
            self._checksum = self._content.digests.checksum(algorithm)
        return self._checksum

    async def _stream_all_but_the_end(self) -> None:
        verified: asyncio.Future[Any] = asyncio.get_running_loop().create_future()
        self._window: asyncio.Future[Window | None] = asyncio.get_running_loop().create_future()

        async def chunks() -> AsyncIterator[Buffer]:
            missing, end = self._content.size, b""
            async for chunk in self._content.chunks:
                missing -= len(chunk)
                if missing > 0:
                    yield chunk
                else:
                    end += chunk
            if missing:
                raise S3Error("IncompleteBody")
            verified.set_result(None)
            await asyncio.wait([self._window])
            yield end

        upstream, size = self._bucket.backend.upstream, self._content.size
        self._sending = asyncio.create_task(
            upstream.stream(self.call, chunks(), size, lambda: last_look(self._window.result()))
        )
        try:
            await asyncio.wait([self._sending, verified], return_when=asyncio.FIRST_COMPLETED)
            if self._sending.done():
                await self._answer(self._sending)  # so early, it can only be a failure
        except BaseException:
            await self.__aexit__()
            raise

    async def _answer(self, sending: Awaitable[T]) -> T:
        try:
            return await sending
        except VendorError as error:
            if error.code == "BadDigest":  # the client's bytes passed, so the damage came later
                raise Damaged(self._bucket, self.call.key, was_stored=False) from None
            raise

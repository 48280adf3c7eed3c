"""Checking an object's bytes, as they come from the vendor, against its digest of them."""

import hashlib
from collections.abc import Callable, Sequence
from typing import Protocol

from gateway.s3.checksums import MD5, VENDOR_CRC64, Digests
from gateway.s3.limits import MIB
from gateway.s3.model import Buffer, ObjectInfo, Part
from gateway.store.backend.bucket import Bucket

# An ETag that only looks like an MD5 is worth checking up to this size: where it turns out to be
# none, the object has to be read twice.
_UNSURE_BYTES = 8 * MIB


class Check(Protocol):
    # False if the digest may be of something else, so that a mismatch proves no damage.
    is_sure: bool

    def update(self, data: Buffer) -> None: ...
    def matches(self) -> bool: ...


def expected_digest(bucket: Bucket, info: ObjectInfo) -> Check | None:
    """A check for the whole object, or None if the vendor gives nothing to check it by."""
    if info.crc64 is not None:
        return WholeCheck(VENDOR_CRC64, info.crc64.to_bytes(8) if info.crc64 < 2**64 else b"")
    if info.etag_is_digest and info.part_sizes:
        return _PartsCheck(info.part_sizes, info.etag, bucket.dialect.multipart_etag)
    md5 = info.likely_md5
    if md5 and (info.etag_is_digest or info.size <= _UNSURE_BYTES):
        return WholeCheck(MD5, md5, is_sure=info.etag_is_digest)
    return None


class WholeCheck:
    def __init__(self, algorithm: str, expected: bytes, *, is_sure: bool = True) -> None:
        self.is_sure = is_sure
        self._algorithm = algorithm
        self._expected = expected
        self._digests = Digests()
        self._digests.require(algorithm)

    def update(self, data: Buffer) -> None:
        self._digests.update(data)

    def digest(self) -> bytes:
        return self._digests.digest(self._algorithm)

    def matches(self) -> bool:
        return self.digest() == self._expected


class _PartsCheck:
    """For a multipart ETag, which is a digest of the parts' MD5s."""

    is_sure = True

    def __init__(
        self, sizes: Sequence[int], etag: str, formula: Callable[[Sequence[Part]], str | None]
    ) -> None:
        self._sizes = sizes
        self._etag = etag
        self._formula = formula
        self._parts: list[Part] = []
        self._md5, self._hashed = hashlib.md5(usedforsecurity=False), 0

    def update(self, data: Buffer) -> None:
        rest = memoryview(data)
        while len(self._parts) < len(self._sizes):
            missing = self._sizes[len(self._parts)] - self._hashed
            self._md5.update(rest[:missing])
            if len(rest) < missing:
                self._hashed += len(rest)
                return
            self._parts.append(Part(len(self._parts) + 1, self._md5.hexdigest()))
            self._md5, self._hashed, rest = hashlib.md5(usedforsecurity=False), 0, rest[missing:]

    def matches(self) -> bool:
        return (self._formula(self._parts) or "").partition("-")[0] == self._etag.partition("-")[0]

"""Reading a stored object to learn whether it is intact, by every digest that is known of it."""

from collections.abc import Callable, Iterator
from contextlib import aclosing, suppress
from enum import StrEnum
from typing import NamedTuple

from gateway.cycles import drop_tracebacks
from gateway.dialects.faults import VendorError
from gateway.s3 import checksums, limits
from gateway.s3.checksums import MD5, Digests, digest_of
from gateway.s3.errors import S3Error
from gateway.s3.model import Entry, ListQuery, ObjectInfo, ObjectRef, Part
from gateway.store.backend.bucket import Bucket
from gateway.store.backend.key_state import KeyState
from gateway.store.backend.paging import every_entry
from gateway.store.reads import verify
from gateway.store.reads.objects import Stored, is_same_etag
from gateway.store.reads.verify import Check, PartsCheck, WholeCheck

_READS = 3
_SMALLEST_PART_BYTES = 5 * limits.MIB
_FINGERPRINT = "XXHASH128"
_NO_DIGEST = "Nothing keeps a digest of it."
_ETAG_DIFFERS = (
    "It may be damaged: its ETag is not the MD5 of its bytes. But the ETag may be of another "
    "kind, as after an upload in parts that went past the gateway, and there is no other digest."
)
_OTHER_SIZE = "Its size is not the one that its upload or its listing gave."


class Verdict(StrEnum):
    INTACT = "intact"
    DAMAGED = "damaged"
    UNVERIFIABLE = "unverifiable"


class Audit(NamedTuple):
    verdict: Verdict
    reason: str
    has_failed: bool = False  # it could not be read, and another run may get further
    is_suspect: bool = False  # something does not match, though that proves no damage


class _Reading(NamedTuple):
    audit: Audit
    content: tuple[str, bytes]  # the ETag, and a fingerprint of the bytes that came


async def audit(bucket: Bucket, listed: Entry, on_bytes: Callable[[int], object]) -> Audit:
    """A mismatch counts only once two reads agree, since the bytes may be damaged on their way."""
    stored, seen = Stored(bucket, ObjectRef(listed.key, listed.id)), set[tuple[str, bytes]]()
    trouble = "each read gave other bytes"
    for _ in range(_READS):
        try:
            found, content = await _read(stored, listed, on_bytes)
        except S3Error as error:
            drop_tracebacks(error)
            with suppress(S3Error):
                if reason := await _lasting_obstacle(stored, error):
                    return Audit(Verdict.UNVERIFIABLE, reason)
            trouble = f"{error.code}: {error.message.rstrip('.')}"
            if error.status < 500:
                break
            continue
        if content in seen or not (found.verdict is Verdict.DAMAGED or found.is_suspect):
            return found
        seen.add(content)
    return Audit(Verdict.UNVERIFIABLE, f"It could not be read ({trouble}).", has_failed=True)


async def is_listed(bucket: Bucket, ref: ObjectRef) -> bool:
    """For an object that a read did not find: has it been deleted, or is it lost?"""
    fetch = bucket.list_versions if ref.version_id else bucket.list_objects
    async with aclosing(every_entry(fetch, ListQuery(ref.key, limit=20))) as entries:
        async for entry in entries:
            if entry.key != ref.key or entry.id == ref.version_id:
                return entry.key == ref.key
    return False


async def _lasting_obstacle(stored: Stored, error: S3Error) -> str:
    if error.code == "InvalidObjectState":
        return "It is archived. Restore it, and verify it again."
    if error.code in ("NoSuchKey", "NoSuchVersion"):
        if isinstance(error, VendorError) and error.vendor_code not in ("", error.code):
            return f"It has no bytes, as a link that leads nowhere ({error.vendor_code})."
        return "" if await is_listed(stored.bucket, stored.ref) else "It was deleted meanwhile."
    if error.status == 400 and (await KeyState.read(stored.bucket, stored.ref)).has_customer_key:
        return "It is encrypted with a key that only its client has."
    return ""


async def _read(stored: Stored, listed: Entry, on_bytes: Callable[[int], object]) -> _Reading:
    download = (await stored.open(with_parts=True)).unchecked
    info, digests = download.info, Digests()
    try:
        checks = dict(_sure_checks(stored, info))
        for algorithm in (_FINGERPRINT, *[MD5] * bool(info.likely_md5 and not checks)):
            digests.require(algorithm)
        while True:
            data = await download.read()
            digests.update(data)
            for each in checks.values():
                each.update(data)  # also with none, which ends an empty part
            if not data:
                break
            on_bytes(len(data))
    finally:
        download.close()
    if failed := [name for name, check in checks.items() if not check.matches()]:
        found = Audit(Verdict.DAMAGED, f"Its bytes do not match {' or '.join(failed)}.")
    elif info.contradicts_record or (info.size != listed.size and is_same_etag(listed, info)):
        found = Audit(Verdict.DAMAGED, _OTHER_SIZE)
        if stored.bucket.can.may_ignore_parameters:  # some list the size that they store
            found = Audit(
                Verdict.UNVERIFIABLE, f"It may be damaged. {_OTHER_SIZE}", is_suspect=True
            )
    elif checks:
        found = Audit(Verdict.INTACT, f"It matches {' and '.join(checks)}.")
    elif info.likely_md5:
        found = _judge_by_etag(stored, info, digests.digest(MD5))
    else:
        found = Audit(Verdict.UNVERIFIABLE, _NO_DIGEST)
    return _Reading(found, (info.etag, digests.digest(_FINGERPRINT)))


def _sure_checks(stored: Stored, info: ObjectInfo) -> Iterator[tuple[str, Check]]:
    if (vendors := verify.expected_digest(stored.bucket, info)) and vendors.is_sure:
        yield "its ETag" if info.crc64 is None else "the vendor's CRC-64", vendors
    if (checksum := info.checksum) and checksum.algorithm in checksums.DIGEST_BYTES:
        name, algorithm = f"the {checksum.algorithm} of its upload", checksum.algorithm
        _, _, part_count = checksum.value.partition("-")
        if not part_count:
            yield name, WholeCheck(algorithm, checksums.checksum_digest(checksum))
        elif part_count == str(len(info.part_sizes)):

            def is_right(digests: list[bytes]) -> bool:
                return checksums.composite_checksum(algorithm, digests) == checksum

            yield name, PartsCheck(info.part_sizes, algorithm, is_right)


def _judge_by_etag(stored: Stored, info: ObjectInfo, md5: bytes) -> Audit:
    """For an ETag that has the form of an MD5, and no record to say that it is one."""
    bucket, parts = stored.bucket, [Part(1, md5.hex()), Part(2, digest_of(MD5, b"").hex())]
    if info.etag in (md5.hex(), *map(bucket.dialect.multipart_etag, (parts[:1], parts))):
        return Audit(Verdict.INTACT, "It matches its ETag.")
    # Such a vendor's ETag is an MD5 unless several parts have bytes, which takes some size.
    # With records off, the gateway's own uploads have none, and their ETags may follow no formula.
    is_md5 = bucket.can.stored_digest == MD5 and info.size <= _SMALLEST_PART_BYTES
    if is_md5 and bucket.records.enabled:
        return Audit(Verdict.DAMAGED, "Its bytes do not match its ETag.")
    return Audit(Verdict.UNVERIFIABLE, _ETAG_DIFFERS, is_suspect=True)

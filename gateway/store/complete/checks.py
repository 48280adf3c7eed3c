"""An order held against what was really uploaded, before anything is merged."""

from base64 import b64encode

from gateway.s3 import checksums
from gateway.s3.checksums import COMPOSITE
from gateway.s3.errors import S3Error, not_implemented
from gateway.s3.model import Checksum, Part
from gateway.store.complete.request import Order
from gateway.store.parts import OpenUpload
from gateway.store.records.formats import Attempt


def _invalid_part(upload: OpenUpload, part: Part, reason: str) -> S3Error:
    details = {"UploadId": upload.upload.id, "PartNumber": str(part.number), "ETag": part.etag}
    return S3Error("InvalidPart", f"Part {part.number} {reason}.", details=details)


async def sized_parts(upload: OpenUpload, order: Order) -> list[Part]:
    """The parts to merge, each found at the vendor and given its size."""
    uploaded = await upload.uploaded_parts(order.parts)
    if order.parts is None:
        if not uploaded:
            raise S3Error("InvalidRequest", "No part has been uploaded.")
        parts = uploaded
    else:
        parts, by_number = order.parts, {part.number: part for part in uploaded}
        for part in parts:
            found = by_number.get(part.number)
            if found is None or found.etag != part.etag:
                raise _invalid_part(upload, part, "was not uploaded, or has another ETag")
            part.size = found.size

    smallest = upload.bucket.can.enforced_part_bytes
    if small := next((part for part in parts[:-1] if part.size < smallest), None):
        sizes = {"ProposedSize": str(small.size), "MinSizeAllowed": str(smallest)}
        raise S3Error("EntityTooSmall", details={"PartNumber": str(small.number), **sizes})
    return parts


async def object_checksum(upload: OpenUpload, order: Order, parts: list[Part]) -> Checksum | None:
    """The finished object's checksum, from the digests that were verified part by part."""
    algorithm = _algorithm(upload, order, parts)
    digests = await _verified_digests(upload, parts, algorithm) if algorithm else None
    if digests is None:
        return None
    requested = order.checksum_type or (upload.record.checksum_type if upload.record else "")
    if not requested and order.checksum and "CRC" in algorithm:
        requested = checksums.type_of(order.checksum)
    if upload.record and upload.record.checksum_type not in ("", requested):
        raise S3Error("BadDigest", f"The upload's checksum type is {upload.record.checksum_type}.")
    if checksums.checksum_type(algorithm, requested) == COMPOSITE:
        return checksums.composite_checksum(algorithm, digests)
    sizes = [part.size for part in parts]
    return checksums.full_object_checksum(algorithm, zip(digests, sizes, strict=True))


def _algorithm(upload: OpenUpload, order: Order, parts: list[Part]) -> str:
    named = {part.checksum.algorithm for part in parts if part.checksum}
    named |= {upload.checksum_algorithm, order.checksum.algorithm if order.checksum else ""}
    named.discard("")
    if len(named) > 1:
        raise S3Error(
            "InvalidRequest", f"The upload mixes {' and '.join(sorted(named))} checksums."
        )
    return named.pop() if named else ""


async def _verified_digests(
    upload: OpenUpload, parts: list[Part], algorithm: str
) -> list[bytes] | None:
    """None if some part's digest is not on record. A wrong claim is an error."""
    if not upload.records.enabled:
        return None
    digests = await upload.records.digests_of(parts, algorithm)
    for part, digest in zip(parts, digests, strict=True):
        if not part.checksum:
            continue
        if digest is None:
            # The parts of an upload begun elsewhere may have been verified elsewhere.
            if upload.record:
                raise _invalid_part(upload, part, f"was not uploaded with this {algorithm}")
        elif part.checksum.value != b64encode(digest).decode():
            raise _invalid_part(upload, part, f"was uploaded with another {algorithm}")
    known = [digest for digest in digests if digest]
    return known if len(known) == len(parts) else None


def check_encryption(upload: OpenUpload, order: Order) -> None:
    """Create decides the encryption. minio-go states it again here, which must agree."""
    stated, actual = order.encryption, upload.encryption
    for name in ("algorithm", "kms_key_id"):
        if getattr(stated, name) not in ("", getattr(actual, name)):
            raise S3Error("InvalidArgument", "The upload was not begun with this encryption.")


async def check_repeat(upload: OpenUpload, order: Order, attempt: Attempt) -> None:
    """What a repeat states must be as true as if it had come first."""
    parts = order.parts or []
    for algorithm in {part.checksum.algorithm for part in parts if part.checksum}:
        await _verified_digests(upload, parts, algorithm)
    check_statements(order, attempt.size, attempt.checksum)


def check_statements(order: Order, size: int, checksum: Checksum | None) -> None:
    if order.size is not None and order.size != size:
        message = f"x-amz-mp-object-size is {order.size}, but the parts add up to {size}."
        raise S3Error("InvalidRequest", message)
    if order.checksum is None:
        return
    if checksum is None or checksum.algorithm != order.checksum.algorithm:
        reason = f"the gateway has no {order.checksum.algorithm} on record for every part"
        raise not_implemented("Checking this whole-object checksum", reason)
    # A composite value is sent with or without its part count.
    if order.checksum.value not in (checksum.value, checksum.value.partition("-")[0]):
        raise S3Error("BadDigest", f"The object does not match its {checksum.algorithm} checksum.")

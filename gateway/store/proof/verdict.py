"""Whether the object under the key was made by this upload from this part list."""

from collections.abc import Iterator
from enum import Enum, auto

from gateway.s3.conditions import Span
from gateway.s3.errors import S3Error
from gateway.s3.model import ObjectInfo, ObjectRef, Part, etag_part_count
from gateway.store.metadata import metadata_of
from gateway.store.proof.open_upload import OpenUpload
from gateway.store.reads.objects import ObjectChanged, Stored
from gateway.store.records.formats import Attempt, Predecessor

_GONE_OR_LOCKED = ("NoSuchKey", "NoSuchVersion", "InvalidRequest", "InvalidArgument")


class Verdict(Enum):
    PROVEN = auto()
    NOT_YET = auto()  # no sign of this upload's object; a merge may still be running
    OTHER_LIST = auto()
    UNDECIDABLE = auto()


def predecessor_of(info: ObjectInfo | None) -> Predecessor | None:
    return Predecessor(etag=info.etag, modified=info.modified) if info else None


def has_marker(upload: OpenUpload, info: ObjectInfo) -> bool:
    return bool(upload.marker) and info.attributes.marker == upload.marker


async def judge(upload: OpenUpload, attempt: Attempt, info: ObjectInfo | None) -> Verdict:
    """To be asked only once the vendor has stopped knowing the upload."""
    if info is None or (upload.marker and not has_marker(upload, info)):
        return Verdict.NOT_YET
    if not upload.marker:
        return Verdict.PROVEN if await _is_new_and_fits(upload, attempt, info) else Verdict.NOT_YET
    if info.size != attempt.size:
        return Verdict.OTHER_LIST
    if info.etag == attempt.expected_etag:
        return Verdict.PROVEN
    try:
        return await _by_elimination(upload, attempt, info)
    except S3Error as error:
        if isinstance(error, ObjectChanged) or error.code in _GONE_OR_LOCKED:
            return Verdict.NOT_YET  # the object was replaced while it was read
        raise


async def _is_new_and_fits(upload: OpenUpload, attempt: Attempt, info: ObjectInfo) -> bool:
    """The ETag shows the parts. That the object came after the attempt shows the upload."""
    if (info.etag, info.size) != (attempt.expected_etag, attempt.size):
        return False
    if predecessor_of(info) == attempt.predecessor:
        return False
    makers = [upload.upload.id]
    if attempt.twin_maker is not None:
        # Its record comes after the merge. Until then the predecessor's shows, unless it has gone.
        makers += [attempt.twin_maker, ""]
    return await metadata_of(upload.bucket).may_be_from(upload.upload.key, info.etag, makers)


async def _by_elimination(upload: OpenUpload, attempt: Attempt, info: ObjectInfo) -> Verdict:
    """The marker shows the upload but not the list. Every list was recorded before it was sent."""
    if etag_part_count(info.etag) not in (None, attempt.part_count):
        return Verdict.OTHER_LIST
    rivals = [
        other
        for other in await upload.records.all_attempts()
        if other.part_list != attempt.part_list
        and (other.part_count, other.size) == (attempt.part_count, attempt.size)
    ]
    if any(rival.expected_etag == info.etag for rival in rivals):
        return Verdict.OTHER_LIST
    if rivals and not attempt.size:
        return Verdict.NOT_YET  # no byte tells them apart; the winner's result will
    if rivals and upload.encryption.customer_algorithm:
        return Verdict.UNDECIDABLE
    # Whichever list won, the parts that all of them share are in place. The rest are read.
    theirs = [set(_placed_parts(rival)) for rival in rivals]
    for span, etag in _placed_parts(attempt):
        is_shared = all((span, etag) in placed for placed in theirs)
        if not is_shared and not await _has_md5(upload, info, span, etag):
            etags_are_md5 = upload.encryption.algorithm in ("", "AES256")
            return Verdict.OTHER_LIST if etags_are_md5 else Verdict.UNDECIDABLE
    return Verdict.PROVEN


def layout_of(parts: list[Part]) -> str:
    return " ".join([f"{part.size}:{part.etag}" for part in parts])


def _placed_parts(attempt: Attempt) -> Iterator[tuple[Span, str]]:
    start = 0
    for size, _, etag in (each.partition(":") for each in attempt.layout.split()):
        if int(size):
            yield Span(start, start + int(size)), etag
            start += int(size)


async def _has_md5(upload: OpenUpload, info: ObjectInfo, span: Span, md5: str) -> bool:
    """A mismatch counts only if it is seen twice: the read itself may have been damaged."""
    stored = Stored(upload.bucket, ObjectRef(upload.upload.key, info.version_id))
    for _ in range(2):
        if (await stored.md5_in_two_reads(info, span)).hex() == md5:
            return True
    return False

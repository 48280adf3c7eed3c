"""Whether the object under the key was made by this upload from this part list."""

from enum import Enum, auto

from gateway.operations.parts import OpenUpload
from gateway.records.formats import Attempt, Predecessor
from gateway.records.objects import ObjectRecords, uses_object_records
from gateway.s3.model import ObjectInfo, etag_part_count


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
    return await _by_elimination(upload, attempt, info)


async def _is_new_and_fits(upload: OpenUpload, attempt: Attempt, info: ObjectInfo) -> bool:
    """The ETag shows the parts. That the object came after the attempt shows the upload."""
    if (info.etag, info.size) != (attempt.expected_etag, attempt.size):
        return False
    if predecessor_of(info) == attempt.predecessor:
        return False
    if not uses_object_records(upload.bucket):
        return True
    # Another upload of the same parts would have put its name on the object's record.
    maker = await ObjectRecords(upload.bucket).maker(upload.upload.key, info.etag)
    return maker in (upload.upload.id, attempt.twin_maker)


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
    return Verdict.UNDECIDABLE if rivals else Verdict.PROVEN

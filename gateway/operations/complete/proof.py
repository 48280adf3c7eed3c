"""Whether the object under the key was made by this upload from this part list."""

from enum import Enum, auto

from gateway.operations.parts import OpenUpload
from gateway.records.formats import Attempt, Predecessor
from gateway.s3.model import ObjectInfo, etag_part_count


class Verdict(Enum):
    PROVEN = auto()
    NOT_YET = auto()  # no sign of this upload's object; a merge may still be running
    OTHER_LIST = auto()
    UNDECIDABLE = auto()


def predecessor_of(info: ObjectInfo | None) -> Predecessor | None:
    return Predecessor(etag=info.etag, modified=info.modified) if info else None


def can_be_proven(upload: OpenUpload, attempt: Attempt) -> bool:
    return bool((upload.record and upload.record.marker) or attempt.expected_etag)


async def judge(upload: OpenUpload, attempt: Attempt, info: ObjectInfo | None) -> Verdict:
    """To be asked only once the vendor has stopped knowing the upload."""
    if info is None or info.size != attempt.size:
        return Verdict.OTHER_LIST if info and _has_marker(upload, info) else Verdict.NOT_YET
    fits_formula = info.etag == attempt.expected_etag
    if not (upload.record and upload.record.marker):
        # The ETag shows the bytes. That the object is newer than the attempt shows the upload.
        is_new = predecessor_of(info) != attempt.predecessor
        return Verdict.PROVEN if fits_formula and is_new else Verdict.NOT_YET
    if not _has_marker(upload, info):
        return Verdict.NOT_YET
    return Verdict.PROVEN if fits_formula else await _by_elimination(upload, attempt, info)


def _has_marker(upload: OpenUpload, info: ObjectInfo) -> bool:
    marker = info.attributes.marker
    return bool(marker and upload.record and marker == upload.record.marker)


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

"""Complete: check the part list, then merge in a task that outlives the caller."""

import asyncio
import hashlib
from dataclasses import dataclass
from itertools import pairwise

from .blobs import joined_crc64
from .call import Call, PartList
from .errors import FailedAfterAccepting, VendorError
from .model import Part, Upload, Version
from .uploads import named_upload
from .writes import admit_write, next_version_id, refuse_locked, refuse_overwrite

_MERGES_REMEMBERED = 100


@dataclass(frozen=True)
class Merge:
    version: Version  # known from the start: COS sends its headers before it merges
    task: asyncio.Task[None] | None

    async def ends_within(self, seconds: float) -> bool:
        return not self.task or bool((await asyncio.wait([self.task], timeout=seconds))[0])

    async def outcome(self) -> Version:
        if self.task:
            await asyncio.shield(self.task)
        return self.version


def start_merge(
    call: Call, listed: PartList, *, guarded: bool = False, acl: str | None = None
) -> Merge:
    if earlier := _repeated(call, listed):
        return Merge(earlier, None)
    upload = named_upload(call)
    parts = _checked_parts(call, upload, listed)
    if call.behaves("guard-only-at-initiate"):
        guarded = guarded and upload.forbids_overwrite
    admit_write(call, guarded=guarded)
    upload.attributes.acl = acl or upload.attributes.acl
    version = Version(
        call.key,
        next_version_id(call.bucket()),
        call.settings.now(),
        upload.attributes,
        size=sum(part.size for part in parts),
        etag=_multipart_etag(call, upload, parts),
        crc64=joined_crc64(parts),
    )
    seconds, fails = call.settings.merge_seconds, call.behaves("merge-fails")

    async def merge() -> None:
        try:
            await asyncio.sleep(seconds)
            if fails:
                raise FailedAfterAccepting
            refuse_locked(call, version.key, version.version_id)
            if guarded:
                refuse_overwrite(call)
            version.modified = call.settings.now()
            segments = [(part.blob, part.size) for part in parts]
            call.store.add_version(call.wire.bucket, version, segments, ending=upload)
            _remember(call, listed, version)
        finally:
            del call.state.merging[upload.upload_id]

    task = call.state.merging[upload.upload_id] = asyncio.create_task(merge())
    # The caller may be gone, and then nobody else looks at a failure.
    task.add_done_callback(lambda ended: ended.cancelled() or ended.exception())
    return Merge(version, task)


def derived_digest(part_etags: list[str]) -> bytes:
    """OSS and JSS hash the part ETags' hex text, where S3 hashes the binary digests."""
    return hashlib.md5("".join(part_etags).encode()).digest()


def _multipart_etag(call: Call, upload: Upload, parts: list[Part]) -> str:
    derived = call.vendor.derives_multipart_etag and not call.behaves("opaque-multipart-etag")
    etag = call.vendor.etag(
        derived_digest([part.etag for part in parts] if derived else [upload.upload_id])
    )
    return f"{etag}-{len(parts)}" if call.vendor.counts_parts_in_etag else etag


def _checked_parts(call: Call, upload: Upload, listed: PartList) -> list[Part]:
    numbers = [number for number, _ in listed]
    if any(earlier >= later for earlier, later in pairwise(numbers)):
        raise VendorError("InvalidPartOrder", "Part numbers must ascend.")
    if not _allows_gaps(call) and numbers != list(range(1, len(numbers) + 1)):
        raise VendorError("InvalidPart", "Part numbers must run from 1 without a gap.")
    uploaded = {part.number: part for part in call.store.parts(upload)}
    for number, etag in listed:
        if number not in uploaded or uploaded[number].etag != etag:
            raise VendorError("InvalidPart", f"Part {number} is missing or has another ETag.")
    if call.behaves("refuse-unlisted-parts") and len(uploaded) > len(listed):
        raise VendorError("InvalidPart", "An uploaded part is missing from the list.")
    parts = [uploaded[number] for number in numbers]
    if not call.behaves("allow-small-parts"):
        _check_sizes(call, parts)
    return parts


def _allows_gaps(call: Call) -> bool:
    if call.vendor.allows_part_gaps:
        return not call.behaves("refuse-part-gaps")
    return call.behaves("allow-part-gaps")


def _check_sizes(call: Call, parts: list[Part]) -> None:
    smallest = call.vendor.smallest_part
    if any(part.size < smallest for part in parts[:-1]):
        raise VendorError("EntityTooSmall", f"Every part but the last needs {smallest} bytes.")
    may_be_empty = call.vendor.allows_empty_last_part or call.behaves("allow-empty-last-part")
    if not parts[-1].size and not may_be_empty:
        raise VendorError("EntityTooSmall", "The last part is empty.")


def _remember(call: Call, listed: PartList, version: Version) -> None:
    merged = call.state.merged
    merged[call.parameter("uploadId")] = (call.wire.bucket, listed, version)
    if len(merged) > _MERGES_REMEMBERED:
        del merged[next(iter(merged))]


def _repeated(call: Call, listed: PartList) -> Version | None:
    earlier = call.state.merged.get(call.parameter("uploadId"))
    if not earlier or not call.behaves("repeat-complete-succeeds"):
        return None
    bucket, parts, version = earlier
    return version if (bucket, version.key, parts) == (call.wire.bucket, call.key, listed) else None

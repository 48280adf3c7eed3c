"""Trials of multipart uploads: which part lists pass, and what proves a lost Complete."""

import asyncio
import secrets
import time
from collections.abc import Awaitable

from gateway.commands.check.diagnosis import vendor_code
from gateway.commands.check.object_trials import DO_NOT_USE, ETAG_BY_HEAD
from gateway.commands.check.report import Row
from gateway.commands.check.scratch import Scratch, refusal_of
from gateway.dialects.faults import VendorError
from gateway.s3.conditions import ByteRange
from gateway.s3.limits import MIB
from gateway.store.backend.bucket import Bucket

# Large enough on every vendor for a part that is not the last.
FULL_PART_BYTES = 5 * MIB
_TAIL = b"the last part"
_ABORT_DELAYS = (0, 0.1, 0.25, 0.5, 0.75)  # as shares of the time that a merge takes
_NO_RECOVERY = "A Complete whose reply is lost will fail, though the object may exist."


async def _holds(scratch: Scratch, name: str, content: bytes) -> bool:
    """Reads only the end, which takes in the last seam between parts."""
    if (await scratch.head(name)).size != len(content):
        return False
    end = ByteRange(max(len(content) - 1024, 0), len(content) - 1)
    span, body = await scratch.read_span(name, end)
    return body == content[span.start : span.stop]


async def _merge(
    scratch: Scratch, row: Row, name: str, bodies: dict[int, bytes], unlisted: int = 0
) -> str | None:
    """The vendor's refusal, or an empty string. None if `row` has had its verdict."""
    upload = await scratch.begin(name)
    try:
        parts = [it for it in await scratch.put_parts(upload, bodies) if it.number != unlisted]
    except VendorError as error:
        if error.status != 400:
            raise
        return f"a part is refused with {vendor_code(error)}"
    if refusal := await refusal_of(scratch.complete(upload, parts)):
        return f"refused with {vendor_code(refusal)}"
    if not await _holds(scratch, name, b"".join(bodies[part.number] for part in parts)):
        row.wrong("accepted, but the object has other bytes", DO_NOT_USE)
        return None
    return ""


def _new_marker(bucket: Bucket) -> str:
    """Empty where the gateway marks no upload."""
    return secrets.token_hex(16) if bucket.can.keeps_attributes and bucket.records.enabled else ""


async def etag_formula(scratch: Scratch, row: Row) -> None:
    bucket, first = scratch.bucket, secrets.token_bytes(FULL_PART_BYTES)
    row.assumed = "two parts make one object"
    upload = await scratch.begin("two-parts", _new_marker(bucket))
    parts = await scratch.put_parts(upload, {1: first, 2: _TAIL})
    expected = bucket.dialect.multipart_etag(parts)
    row.assumed = "it follows from the parts' ETags" if expected else "opaque, but stable"
    answered = (await scratch.complete(upload, parts)).etag
    if not await _holds(scratch, "two-parts", first + _TAIL):
        return row.wrong("the object has other bytes", DO_NOT_USE)
    stored = await scratch.head("two-parts")
    fits, is_marked = stored.etag == expected, bool(stored.attributes.marker)
    if not answered:
        if fits or is_marked:  # by which the gateway knows the object for the upload's own
            return row.harmless("Complete gives no ETag", ETAG_BY_HEAD)
        return row.wrong("Complete gives no ETag", "Complete will fail, though the object exists.")
    if answered != stored.etag:
        seen = "Complete and a HEAD give different ETags"
        if expected not in (None, answered) and (fits or is_marked):
            return row.harmless(seen, ETAG_BY_HEAD)
        return row.wrong(seen, "Conditions on ETags can fail.")
    if fits or not expected:
        return row.holds("it fits the formula" if expected else "Complete and a HEAD agree")
    seen = "it does not fit the formula"
    if is_marked:
        return row.harmless(seen, "The marker proves a lost Complete instead.")
    if not bucket.records.enabled:
        return row.harmless(seen, "With records off, nothing proves a lost Complete in any case.")
    return row.wrong(seen, f"It is the only proof here. {_NO_RECOVERY}")


async def marker(scratch: Scratch, row: Row) -> None:
    if not (sent := _new_marker(scratch.bucket)):
        row.assumed = "nothing"
        return row.moot("no marker is set on this backend")
    row.assumed = "metadata given at Create is on the object"
    upload = await scratch.begin("marked", sent)
    await scratch.complete(upload, await scratch.put_parts(upload, {1: _TAIL}))
    if (await scratch.head("marked")).attributes.marker != sent:
        return row.wrong("the marker is gone", _NO_RECOVERY)
    return row.holds("the marker is there")


async def repeated_complete(scratch: Scratch, row: Row) -> None:
    row.assumed = "refused, as the upload is gone"
    upload = await scratch.begin("repeated")
    parts = await scratch.put_parts(upload, {1: _TAIL})
    await scratch.complete(upload, parts)
    before = await scratch.head("repeated")
    refusal = await refusal_of(scratch.complete(upload, parts))
    after = await scratch.head("repeated")
    if (before.etag, before.size) != (after.etag, after.size):
        return row.wrong("it changed the object", DO_NOT_USE)
    if refusal is None:
        return row.harmless("it succeeds again", "That is what S3 does.")
    seen = f"refused with {vendor_code(refusal)}"
    # The gateway looks for proof only once ListParts says that the upload is gone.
    listing = await refusal_of(scratch.bucket.check_upload_is_open(upload))
    if listing is None or listing.code != "NoSuchUpload":
        return row.wrong(f"{seen}, but ListParts does not say NoSuchUpload", _NO_RECOVERY)
    return row.holds(seen)


async def abort_against_merge(scratch: Scratch, row: Row) -> None:
    """An abort frees a key that awaits a merge, so that merge must not land afterwards."""
    row.assumed = "a merge does not land after an abort"
    upload = await scratch.begin("not-aborted")
    parts, started = await scratch.put_parts(upload, {1: _TAIL}), time.monotonic()
    await scratch.complete(upload, parts)
    merge_seconds = time.monotonic() - started

    in_time, too_late = [], 0
    for share in _ABORT_DELAYS:
        upload = await scratch.begin(f"aborted-{share}")
        parts = await scratch.put_parts(upload, {1: _TAIL})
        merging = asyncio.create_task(refusal_of(scratch.complete(upload, parts)))
        try:
            await asyncio.sleep(share * merge_seconds)
            if not await _succeeds(scratch.abort(upload)):
                continue
            # An object that is there at once has landed before any later write could.
            if await scratch.bucket.find(upload.key):
                too_late += 1
            else:
                in_time.append(upload.key)
        finally:
            await asyncio.gather(merging, return_exceptions=True)
    await asyncio.sleep(merge_seconds)  # a merge can go on after its call has failed
    if any([await scratch.bucket.find(key) for key in in_time]):
        advice = (
            "An aborted upload can replace a later write. Do not abort while a Complete may run."
        )
        return row.wrong("the abort succeeded, and the object came all the same", advice)
    if too_late and scratch.bucket.can.may_refuse_empty_parts:
        advice = (
            "The gateway completes an upload of empty parts by an abort and a put. "
            "Two rival Completes of such an upload can both succeed."
        )
        return row.wrong("an abort and a merge both succeeded", advice)
    seen = f"no object after {len(in_time)} aborts that won, in {len(_ABORT_DELAYS)} races"
    if too_late:
        seen += f"; {too_late} succeeded though the object was there"
    return row.holds(seen)


async def _succeeds(abort: Awaitable[None]) -> bool:
    try:
        return not await refusal_of(abort)
    except VendorError as error:
        if error.vendor_status != 409:  # COS's "busy", which elsewhere is worth another try
            raise
        return False


async def part_gaps(scratch: Scratch, row: Row) -> None:
    expects_refusal = scratch.bucket.can.needs_consecutive_parts
    row.assumed = f"parts 1 and 3 are {'refused' if expects_refusal else 'accepted'}"
    bodies = {1: secrets.token_bytes(FULL_PART_BYTES), 3: _TAIL}
    if (refused := await _merge(scratch, row, "gaps", bodies)) is None:
        return
    if bool(refused) == expects_refusal:
        row.holds(refused or "accepted")
    elif refused:
        row.wrong(refused, "Clients must number their parts 1 to N, as the usual tools do.")
    else:
        row.harmless("accepted", "This backend does not need sparse_parts: stage.")


async def unlisted_part(scratch: Scratch, row: Row) -> None:
    row.assumed = "Complete may leave a part out"
    refused = await _merge(scratch, row, "unlisted", {1: _TAIL, 2: b"left out"}, unlisted=2)
    if refused:
        harm = "A Complete fails unless it names every part that was uploaded."
        if scratch.bucket.can.may_refuse_empty_parts:
            harm += " So does one whose last part is empty, which the gateway leaves out."
        row.wrong(refused, harm)
    elif refused is not None:
        row.holds("accepted")


async def empty_last_part(scratch: Scratch, row: Row) -> None:
    expects_refusal = scratch.bucket.can.may_refuse_empty_parts
    row.assumed = "refused, so it is left out" if expects_refusal else "accepted"
    bodies = {1: secrets.token_bytes(FULL_PART_BYTES), 2: b""}
    if (refused := await _merge(scratch, row, "empty-last", bodies)) is None:
        return
    if bool(refused) == expects_refusal:
        row.holds(refused or "accepted")
    elif refused:
        row.wrong(refused, "Clients that end a stream with an empty part will fail.")
    else:
        row.harmless("accepted", "Leaving it out gives the same bytes.")

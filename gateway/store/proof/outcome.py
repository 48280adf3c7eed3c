"""Finding out what came of a Complete whose upload the vendor no longer knows."""

import time
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import replace
from typing import NamedTuple

from gateway import clock
from gateway.s3.errors import S3Error
from gateway.s3.model import Encryption, ObjectInfo, Written
from gateway.store.backend.key_state import KeyState
from gateway.store.proof import verdict
from gateway.store.proof.open_upload import OpenUpload
from gateway.store.proof.recording import (
    MERGE_TIME_FACTOR,
    as_shown,
    make_up_for_record,
    record_success,
    remove_spent_records,
)
from gateway.store.proof.verdict import Verdict
from gateway.store.records.formats import Attempt, Result

# With no proof to look for, only another replica's result can still turn up.
UNPROVABLE_WAIT_SECONDS = 15


class Undecidable(S3Error):
    def __init__(self) -> None:
        message = "The gateway cannot tell whether this request completed the upload."
        super().__init__("InternalError", message)


class Success(NamedTuple):
    attempt: Attempt
    written: Written  # as the client is to see it
    is_recorded: bool


async def find_result(
    upload: OpenUpload,
    gone_at: float,
    name: str,
    customer_key: Encryption,
    check_merge: Callable[[Attempt], Awaitable[None]],
) -> Success | None:
    """What came of the attempt with this name. `check_merge` may refuse one that is only proven.

    None if a merge may still be running, be it of this list or another: if it fails, the upload is
    open again. Raises once it is clear that the attempt has not succeeded and never will.

    `gone_at` is no later than the call that found the upload gone. A merge that could still be
    running then may have been what hid it, however long ago that is by now.
    """
    records = upload.records
    attempt, result = await records.read_attempt(name), await records.read_result()
    if attempt and result and result.part_list == attempt.part_list:
        await make_up_for_record(upload, attempt, result.written())
        return Success(attempt, replace(result.written(), checksum=attempt.checksum), True)
    if result or not records.enabled:
        raise S3Error("NoSuchUpload")

    lacks_key = upload.encryption.customer_algorithm and not customer_key
    is_provable = not (attempt and (lacks_key or not (upload.marker or attempt.expected_etag)))
    info = await upload.current_object(customer_key) if is_provable else None
    if attempt:
        tried, found = [attempt], await verdict.judge(upload, attempt, info)
    else:
        tried = await records.all_attempts() if await records.last_try() else []
        found = await _judge_unsent(upload, tried, info)
    had_record = upload.record or any(each.has_upload_record for each in tried)
    if found is Verdict.OTHER_LIST or (had_record and not await records.read_upload()):
        raise S3Error("NoSuchUpload")  # an abort removes the upload's record first of all
    if attempt and info and found is Verdict.PROVEN:
        await check_merge(attempt)
        is_recorded = await _record(upload, attempt, Written.of(info))
        return Success(attempt, as_shown(upload, attempt, Written.of(info)), is_recorded)
    if found is Verdict.UNDECIDABLE or (
        attempt and upload.encryption and await records.is_unproven()
    ):
        raise Undecidable

    longest = upload.bucket.backend.slow_seconds
    seconds = longest * MERGE_TIME_FACTOR if is_provable else min(UNPROVABLE_WAIT_SECONDS, longest)
    if await _was_tried_since(upload, attempt, gone_at - seconds):
        return None
    raise S3Error("NoSuchUpload") if is_provable else Undecidable()


async def record_if_merged(
    upload: OpenUpload, name: str, made: KeyState | None, result: Result | None
) -> bool:
    """For the key's next writer: whether the upload was merged. Raises unless that is recorded.

    `made` is an object that has come since the attempt `name` was sent, with the lock keeping all
    others away. `result` is the vendor's answer, if it is known.
    """
    if recorded := await upload.records.read_result():
        if upload.marker and (merged := await upload.records.read_attempt(recorded.part_list)):
            await make_up_for_record(upload, merged, recorded.written())
        return True
    if made and made.info and upload.marker and not verdict.has_marker(upload, made.info):
        made = None
    if not (made or result):
        return False
    async for attempt in _attempts(upload, first=name):
        if result and result.part_list == attempt.part_list:
            written = result.written()
        elif (
            made and made.info and await verdict.judge(upload, attempt, made.info) is Verdict.PROVEN
        ):
            written = Written.of(made.info)
        else:
            continue
        if not await _record(upload, attempt, written):
            raise S3Error("ServiceUnavailable")
        return True
    if upload.encryption:  # a key can hide the proof, and repeats must not take that for a failure
        await upload.records.write_unproven()
    return True


async def _record(upload: OpenUpload, attempt: Attempt, written: Written) -> bool:
    if is_recorded := await record_success(upload, attempt, written):
        await remove_spent_records(upload, attempt, written)
    return is_recorded


async def _attempts(upload: OpenUpload, first: str) -> AsyncIterator[Attempt]:
    """Finding the others takes a listing."""
    if attempt := await upload.records.read_attempt(first):
        yield attempt
    for other in await upload.records.all_attempts():
        if other != attempt:
            yield other


async def _judge_unsent(
    upload: OpenUpload, others: list[Attempt], info: ObjectInfo | None
) -> Verdict:
    """For a list that was never sent: if the object is this upload's, it is from another."""
    if info and upload.marker:
        is_merged = verdict.has_marker(upload, info)
    else:
        is_merged = Verdict.PROVEN in [await verdict.judge(upload, each, info) for each in others]
    return Verdict.OTHER_LIST if is_merged else Verdict.NOT_YET


async def _was_tried_since(upload: OpenUpload, attempt: Attempt | None, moment: float) -> bool:
    seconds = clock.now() - moment
    if attempt and attempt.started >= time.time() - seconds:
        return True
    since = upload.bucket.backend.upstream.clock.now() - seconds
    return await upload.records.last_try() >= since

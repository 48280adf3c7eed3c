"""What a Complete writes down before and after the merge, and how it is found out later."""

import asyncio
import time
from contextlib import suppress

from gateway import logs
from gateway.concurrency import together
from gateway.s3.checksums import MD5
from gateway.s3.errors import S3Error
from gateway.s3.model import Encryption, ObjectInfo, Written
from gateway.store.proof import verdict as proof
from gateway.store.proof.open_upload import OpenUpload
from gateway.store.proof.verdict import Verdict
from gateway.store.records.formats import (
    Attempt,
    ObjectRecord,
    Result,
    StoredAttributes,
    StoredEncryption,
)
from gateway.store.records.object_names import generation_at
from gateway.store.records.objects import (
    ObjectRecords,
    Permission,
    attributes_are_in_records,
    provisional_etag,
    shown_etag,
)

_PAST_ONE_CLOCK_TICK = 1.1
_TIDY_SECONDS = 5
# With no proof to look for, only another replica's result can still turn up.
UNPROVABLE_WAIT_SECONDS = 15
# A try that comes later than this share of a merge's time after the last record gets a new one.
NOTICE_SHARE = 0.05


class Undecidable(S3Error):
    def __init__(self) -> None:
        message = "The gateway cannot tell whether this request completed the upload."
        super().__init__("InternalError", message)


async def record_attempt(
    upload: OpenUpload, attempt: Attempt, name: str, old: ObjectInfo | None, permitted: Permission
) -> None:
    """`old` is the object that the merge will replace, where the proof needs to know it."""
    attempt.started, attempt.predecessor = time.time(), proof.predecessor_of(old)
    etag = attempt.expected_etag
    if not upload.records.enabled:
        return
    has_identical_predecessor = old is not None and old.etag == etag and not upload.marker
    if has_identical_predecessor:
        # Only its date will tell the new object from the old, and dates are in seconds.
        await asyncio.sleep(_PAST_ONE_CLOCK_TICK)
    if etag and attributes_are_in_records(upload.bucket):
        if has_identical_predecessor:
            attempt.twin_maker = await proof.maker_of(upload, etag)
        record = _object_record(upload, attempt, Written(etag))
        draft = await ObjectRecords(upload.bucket).draft(record, old, permitted, is_needed=True)
        assert draft
        attempt.generation = draft.generation

    async def write_attempt() -> None:
        for each in dict.fromkeys((attempt.part_list, name)):
            await upload.records.write_attempt(each, attempt)

    if provisional := _provisional_record(upload, attempt):
        await together(
            write_attempt(), ObjectRecords(upload.bucket).write(provisional, upload.marker)
        )
    else:
        await write_attempt()


async def record_success(upload: OpenUpload, attempt: Attempt, written: Written) -> Written:
    """Returns `written` as the client is to see it."""
    records = ObjectRecords(upload.bucket)
    record = _object_record(upload, attempt, written)
    if attributes_are_in_records(upload.bucket):
        is_there = attempt.generation and attempt.twin_maker is None and record.etag_is_digest
        if not is_there:
            await records.write(record, attempt.generation or generation_at(attempt.started))
        written.etag = shown_etag(written.etag, attempt.part_count)
    written.encryption = written.encryption or upload.encryption
    written.checksum = attempt.checksum
    if not upload.records.enabled:
        return written
    result = Result(
        part_list=attempt.part_list,
        etag=written.etag,
        version_id=written.version_id,
        encryption=StoredEncryption.of(written.encryption),
    )
    writes = [upload.records.write_result(result)]
    if upload.marker and (attempt.checksum or attempt.part_count > 1):
        writes.append(records.write(record, upload.marker))
    try:
        await together(*writes)
        upload.is_on_record = True
        if upload.is_staged:
            await upload.records.purge_staged()
    except S3Error as error:
        if upload.bucket.can.may_refuse_empty_parts and not attempt.size:
            raise  # without its result, a repeat would put the empty object again
        # The object stands. A repeat can still prove that, and the sweep tidies up.
        logs.warning("result_not_recorded", backend=upload.bucket.backend.name, code=error.code)
    return written


async def remove_spent_records(upload: OpenUpload, attempt: Attempt, written: Written) -> None:
    """Never fails or takes long, since the upload has succeeded. The sweep takes what is left."""
    if not upload.is_on_record:
        return
    provisional = _provisional_record(upload, attempt)
    others = [ObjectRecords(upload.bucket).name(provisional, upload.marker)] if provisional else []
    with suppress(S3Error, TimeoutError):
        async with asyncio.timeout(_TIDY_SECONDS):
            await upload.records.remove_receipts(others, has_versions=bool(written.version_id))


def _provisional_record(upload: OpenUpload, attempt: Attempt) -> ObjectRecord | None:
    if not upload.marker or attempt.part_count < 2:
        return None
    return ObjectRecord(
        key=upload.upload.key,
        etag=provisional_etag(attempt.size),
        written=attempt.started,
        part_runs=ObjectRecord.runs_of(attempt.part_sizes()),
    )


def _object_record(upload: OpenUpload, attempt: Attempt, written: Written) -> ObjectRecord:
    has_attributes = upload.record and attributes_are_in_records(upload.bucket)
    return ObjectRecord(
        key=upload.upload.key,
        etag=written.etag,
        written=attempt.started,
        part_count=attempt.part_count,
        upload_id=upload.upload.id,
        attributes=upload.record.attributes
        if upload.record and has_attributes
        else StoredAttributes(),
        version_id=written.version_id,
        etag_is_digest=written.etag == attempt.expected_etag
        and upload.bucket.can.stored_digest == MD5,
        part_runs=ObjectRecord.runs_of(attempt.part_sizes()),
        part_digests=attempt.part_digests,
        checksum=attempt.checksum,
    )


async def find_result(
    upload: OpenUpload, name: str, customer_key: Encryption
) -> tuple[Attempt, Written] | None:
    """For an upload that the vendor no longer knows: what came of the attempt with this name.

    None if a merge may still be running. Raises once it is clear that it did not succeed.
    """
    attempt = await upload.records.read_attempt(name)
    if attempt is None:
        raise S3Error("NoSuchUpload")
    if result := await upload.records.read_result():
        if result.part_list != attempt.part_list:
            raise S3Error("NoSuchUpload")
        encryption = result.encryption.value()
        return attempt, Written(
            result.etag, result.version_id, encryption, checksum=attempt.checksum
        )
    if proven := await _proven_object(upload, attempt, customer_key):
        return attempt, await record_success(upload, attempt, proven)
    return None


async def _proven_object(
    upload: OpenUpload, attempt: Attempt, customer_key: Encryption
) -> Written | None:
    longest_merge = upload.bucket.backend.slow_seconds
    key_is_missing = upload.encryption.customer_algorithm and not customer_key
    if key_is_missing or not (upload.marker or attempt.expected_etag):
        if await _is_older(upload, attempt, min(UNPROVABLE_WAIT_SECONDS, longest_merge)):
            raise Undecidable
        return None
    info = await upload.current_object(customer_key)
    verdict = await proof.judge(upload, attempt, info)
    was_aborted = upload.record and not await upload.records.read_upload()
    if was_aborted or verdict is Verdict.OTHER_LIST:
        raise S3Error("NoSuchUpload")
    if info and verdict is Verdict.PROVEN:
        return Written(info.etag, info.version_id, info.attributes.encryption)
    if verdict is Verdict.UNDECIDABLE:
        raise Undecidable
    # One share for a try without a record of its own, and one for its way to the vendor.
    if await _is_older(upload, attempt, longest_merge * (1 + 2 * NOTICE_SHARE)):
        raise S3Error("NoSuchUpload")
    return None


async def _is_older(upload: OpenUpload, attempt: Attempt, seconds: float) -> bool:
    if attempt.started >= time.time() - seconds:
        return False
    last_retry = await upload.records.last_retry()  # dated by the vendor
    return last_retry < upload.bucket.backend.upstream.vendor_time() - seconds

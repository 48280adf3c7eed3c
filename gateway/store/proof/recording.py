"""What a Complete writes down before and after its merge."""

import asyncio
import itertools
import time
from collections.abc import Awaitable
from contextlib import suppress
from dataclasses import replace
from functools import partial

from gateway import logs
from gateway.concurrency import together
from gateway.dialects.faults import Fault, fault_error
from gateway.s3.checksums import MD5, NEWER_ALGORITHMS
from gateway.s3.errors import S3Error
from gateway.s3.model import Written
from gateway.store.metadata import metadata_of
from gateway.store.metadata.at_vendor import Held
from gateway.store.proof.open_upload import OpenUpload
from gateway.store.proof.verdict import predecessor_of
from gateway.store.records.formats import Attempt, ObjectRecord, Result, StoredAttributes
from gateway.store.records.objects import ObjectRecords, provisional_etag
from gateway.upstream import Retries, retrying

_PAST_ONE_CLOCK_TICK = 1.1
# A merge is sent within this share of `complete.timeout_seconds` after its try's last record.
_SENDING_SHARE = 0.05
# So it ends within this many times that setting. The second share is for its way to the vendor.
MERGE_TIME_FACTOR = 1 + 2 * _SENDING_SHARE


async def record_attempt(held: Held, upload: OpenUpload, attempt: Attempt, name: str) -> None:
    """Comes before each try, since repeats wait for a merge only so long after they hear of it."""
    attempt.started, attempt.has_upload_record = time.time(), upload.record is not None
    if not upload.records.enabled:
        return
    if not upload.marker:
        old = (await held.before()).info
        attempt.predecessor = predecessor_of(old)
        if old and old.etag == attempt.expected_etag:
            # Only its date will tell the new object from the old, and dates are in seconds.
            await asyncio.sleep(_PAST_ONE_CLOCK_TICK)
        record = _object_record(upload, attempt, Written(attempt.expected_etag or ""))
        await metadata_of(upload.bucket).draft_merge(held, attempt, record)

    async def write_attempt() -> None:
        for each in dict.fromkeys((attempt.part_list, name)):
            await upload.records.write_attempt(each, attempt)

    writes = [write_attempt()]
    if provisional := _provisional_record(upload, attempt):
        writes.append(ObjectRecords(upload.bucket).write_by_marker(provisional, upload.marker))
    await together(*writes)


async def keep_attempt_fresh(upload: OpenUpload, attempt: Attempt) -> None:
    """Comes just before the merge, since slow calls may have used up the time that repeats wait."""
    backend, recorded = upload.bucket.backend, attempt.started
    longest = max(backend.slow_seconds * _SENDING_SHARE, 1)
    for writes in itertools.count():
        if not upload.records.enabled or time.time() - recorded <= longest:
            return
        if writes == backend.settings.attempts:
            raise fault_error(Fault.TIMEOUT)
        recorded = time.time()
        await upload.records.write_time_of_try()


def as_shown(upload: OpenUpload, attempt: Attempt, written: Written) -> Written:
    """The vendor's result as the client is to see it."""
    return replace(
        written,
        etag=metadata_of(upload.bucket).merged_etag(written.etag, attempt.part_count),
        encryption=written.encryption or upload.encryption,
        checksum=attempt.checksum,
    )


async def record_success(upload: OpenUpload, attempt: Attempt, written: Written) -> bool:
    """False if that fails and the success stands all the same. `written` is the vendor's result."""
    if not upload.records.enabled:
        return True
    record = _object_record(upload, attempt, written)
    publish = partial(metadata_of(upload.bucket).publish_merge, attempt, record, upload.marker)
    result = Result.of(attempt, as_shown(upload, attempt, written))

    async def is_written(write: Awaitable[None]) -> bool:
        try:
            await write
        except S3Error as error:
            logs.warning("result_not_recorded", backend=upload.bucket.backend.name, code=error.code)
            return False
        return True

    with retrying(Retries.FREE):
        if not upload.marker:
            # First, since a repeat could not make up for it: a later object might take it on.
            await publish()
            return await is_written(upload.records.write_result(result))
        # The client is owed its checksum. The parts' sizes are in the provisional record too.
        published = publish() if attempt.checksum else is_written(publish())
        outcomes = await together(published, is_written(upload.records.write_result(result)))
        return False not in outcomes


async def make_up_for_record(upload: OpenUpload, attempt: Attempt, written: Written) -> None:
    """For a result that is on record. The object's record went beside it, and may have failed."""
    if upload.marker and attempt.checksum:
        record, records = _object_record(upload, attempt, written), ObjectRecords(upload.bucket)
        with retrying(Retries.FREE):
            if not await records.has_by_marker(record, upload.marker):
                await metadata_of(upload.bucket).publish_merge(attempt, record, upload.marker)


async def remove_spent_records(upload: OpenUpload, attempt: Attempt, written: Written) -> None:
    """For a success that is on record. It never fails, and the sweep takes what is left."""
    provisional, records = _provisional_record(upload, attempt), ObjectRecords(upload.bucket)
    others = [records.name_by_marker(provisional, upload.marker)] if provisional else []
    with suppress(S3Error):
        if upload.is_staged:
            await upload.records.purge_staged()
    upload.records.remove_receipts_soon(others, has_versions=bool(written.version_id))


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
    is_expected = written.etag == attempt.expected_etag
    is_newer = attempt.checksum and attempt.checksum.algorithm in NEWER_ALGORITHMS
    return ObjectRecord(
        key=upload.upload.key,
        etag=written.etag,
        written=attempt.started,
        part_count=attempt.part_count,
        upload_id=upload.upload.id,
        attributes=upload.record.attributes if upload.record else StoredAttributes(),
        version_id=written.version_id,
        etag_is_digest=is_expected and upload.bucket.can.stored_digest == MD5,
        part_runs=ObjectRecord.runs_of(attempt.part_sizes()),
        part_digests="" if is_newer else attempt.part_digests,
        newer_part_digests=attempt.part_digests if is_newer else "",
        checksum=attempt.checksum,
    )

"""What a Complete writes down before the merge and after it."""

import asyncio

from gateway import logs
from gateway.s3.errors import S3Error
from gateway.s3.model import Attributes, Written
from gateway.store.parts import OpenUpload
from gateway.store.records.formats import Attempt, Result, StoredEncryption
from gateway.store.records.objects import ObjectRecords, shown_etag, uses_object_records

_PAST_ONE_CLOCK_TICK = 1.1


async def record_attempt(upload: OpenUpload, attempt: Attempt, order_name: str) -> None:
    old, etag = attempt.predecessor, attempt.expected_etag
    if old and old.etag == etag:
        # Only its date will tell the new object from this twin, and dates are in seconds.
        await asyncio.sleep(_PAST_ONE_CLOCK_TICK)
        if uses_object_records(upload.bucket):
            attempt.twin_maker = await ObjectRecords(upload.bucket).maker(upload.upload.key, etag)
    elif etag:
        await _bind_attributes(upload, attempt, etag)  # so the object never shows without them
    for name in dict.fromkeys((attempt.part_list, order_name)):
        await upload.records.write_attempt(name, attempt)


async def record_success(upload: OpenUpload, attempt: Attempt, written: Written) -> Written:
    """Returns `written` as the client is to see it."""
    await _bind_attributes(upload, attempt, written.etag)
    if uses_object_records(upload.bucket):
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
    try:
        await upload.records.write_result(result)
        if upload.is_staged:
            await upload.records.purge_staged()
    except S3Error as error:
        # The object stands. A repeat can still prove that, and the sweep tidies up.
        logs.warning("result_not_recorded", backend=upload.bucket.backend.name, code=error.code)
    return written


async def _bind_attributes(upload: OpenUpload, attempt: Attempt, etag: str) -> None:
    if uses_object_records(upload.bucket):
        attributes = upload.record.attributes.value() if upload.record else Attributes()
        _, key, upload_id = upload.upload
        await ObjectRecords(upload.bucket).bind(
            key, etag, attributes, attempt.part_count, upload_id
        )

"""The outcome of a Complete whose upload the vendor no longer knows."""

import asyncio
import time

from gateway.dialects.faults import VendorError
from gateway.s3.errors import S3Error
from gateway.s3.model import Written
from gateway.store.complete import checks, proof
from gateway.store.complete.ledger import record_success
from gateway.store.complete.proof import Verdict
from gateway.store.complete.request import Order
from gateway.store.parts import OpenUpload
from gateway.store.records.formats import Attempt
from gateway.upstream import backoff

MAX_FAILED_LOOKS = 8
# With no proof to look for, only another replica's result can still turn up.
UNPROVABLE_WAIT_SECONDS = 15


class Reopened(Exception):
    """The upload was only hidden by a merge, which has failed."""


def outcome_unknown() -> S3Error:
    message = "The gateway cannot tell whether this request completed the upload."
    return S3Error("InternalError", message)


async def await_proof(upload: OpenUpload, order: Order, timeout_seconds: float) -> Written:
    """A merge that is still running looks like an abort, so this may take as long as one."""
    looks = failed_looks = 0
    while True:
        try:
            if written := await look_for_proof(upload, order, timeout_seconds):
                return written
            await asyncio.sleep(backoff(looks, longest=2))
            if await upload.is_open():
                raise Reopened
        except VendorError as error:
            failed_looks += 1
            if not error.transient or failed_looks == MAX_FAILED_LOOKS:
                raise
            await asyncio.sleep(backoff(failed_looks, longest=2))
        looks += 1


async def look_for_proof(
    upload: OpenUpload, order: Order, timeout_seconds: float
) -> Written | None:
    """The result, or None if it may yet come. Raises once it is clear that it will not."""
    attempt = await upload.records.read_attempt(order.name)
    if attempt is None:
        raise S3Error("NoSuchUpload")
    if result := await upload.records.read_result():
        if result.part_list != attempt.part_list:
            raise S3Error("NoSuchUpload")
        written = Written(result.etag, result.version_id, result.encryption.value())
        written.checksum = attempt.checksum
    elif proven := await _proven_object(upload, order, attempt, timeout_seconds):
        written = await record_success(upload, attempt, proven)
    else:
        return None
    await checks.check_repeat(upload, order, attempt)
    return written


async def _proven_object(
    upload: OpenUpload, order: Order, attempt: Attempt, timeout_seconds: float
) -> Written | None:
    age = time.time() - attempt.started
    key_is_missing = upload.encryption.customer_algorithm and not order.customer_key
    if key_is_missing or not (upload.marker or attempt.expected_etag):
        if age > min(UNPROVABLE_WAIT_SECONDS, timeout_seconds):
            raise outcome_unknown()
        return None
    info = await upload.current_object(order.customer_key)
    verdict = await proof.judge(upload, attempt, info)
    was_aborted = upload.record and not await upload.records.read_upload()
    if was_aborted or verdict is Verdict.OTHER_LIST:
        raise S3Error("NoSuchUpload")
    if info and verdict is Verdict.PROVEN:
        return Written(info.etag, info.version_id, info.attributes.encryption)
    if verdict is Verdict.UNDECIDABLE:
        raise outcome_unknown()
    if age > timeout_seconds:
        raise S3Error("NoSuchUpload")
    return None

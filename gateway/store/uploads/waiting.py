"""Waiting for the outcome of a Complete whose upload the vendor no longer knows."""

import asyncio

from gateway.dialects.faults import VendorError
from gateway.s3.model import Written
from gateway.store.proof.open_upload import OpenUpload
from gateway.store.proof.outcome import find_result
from gateway.store.uploads import checks
from gateway.store.uploads.request import CompleteRequest
from gateway.upstream import backoff

MAX_FAILED_LOOKS = 8


async def look_for_proof(upload: OpenUpload, request: CompleteRequest) -> Written | None:
    """The result, or None if it may yet come. Raises once it is clear that it will not."""
    found = await find_result(upload, request.name, request.customer_key)
    if found is None:
        return None
    attempt, written = found
    await checks.check_repeat(upload, request, attempt)
    return written


async def await_proof(upload: OpenUpload, request: CompleteRequest) -> Written | None:
    """A merge that is still running looks like an abort, so this may take as long as one.

    None if the upload turns up again: a merge had hidden it, and has failed.
    """
    looks = failed_looks = 0
    while True:
        try:
            if written := await look_for_proof(upload, request):
                return written
            await asyncio.sleep(backoff(looks, longest=2))
            if await upload.is_open():
                return None
        except VendorError as error:
            failed_looks += 1
            if not error.transient or failed_looks == MAX_FAILED_LOOKS:
                raise
            await asyncio.sleep(backoff(failed_looks, longest=2))
        looks += 1

"""Making a staged upload's hidden objects into the vendor's parts."""

import asyncio

from gateway.concurrency import map_bounded
from gateway.dialects.base import CopySource
from gateway.dialects.faults import VendorError
from gateway.s3.errors import S3Error
from gateway.s3.model import NO_ENCRYPTION, ObjectRef, Part
from gateway.store.commit.sending import OutcomeUnknown, send
from gateway.store.proof.open_upload import OpenUpload
from gateway.store.uploads.merge import MergeBusy
from gateway.upstream import backoff

_TRIES = 5


async def unstage(upload: OpenUpload, parts: list[Part]) -> list[Part]:
    """Copies staged parts into the vendor's upload as parts 1 to N, and returns those."""
    store, dialect, backend = upload.records.store, upload.bucket.dialect, upload.bucket.backend

    async def copy(numbered: tuple[int, Part]) -> Part:
        number, part = numbered
        source_etag, etag = upload.copied_parts.get(number, (None, ""))
        if source_etag == part.etag:  # so that a client's retry need not start afresh
            return Part(number, etag, part.size)
        staged = ObjectRef(store.prefix + upload.records.staged_name(part.number))
        source = CopySource(store.home.name, staged, part.etag)
        call = dialect.copy_part(upload.upload, number, source, None, NO_ENCRYPTION)
        for tries in range(_TRIES):
            try:
                etag = (await send(upload.bucket, call)).etag
                upload.copied_parts[number] = part.etag, etag
                return Part(number, etag, part.size)
            except OutcomeUnknown:  # no client sees these parts, so two landings do no harm
                is_last = tries + 1 >= backend.settings.attempts
                if is_last or not backend.upstream.budget.allows_retry(call.bucket):
                    raise
            except VendorError as error:
                if error.code in ("NoSuchKey", "PreconditionFailed"):
                    raise S3Error("InvalidPart", f"Part {part.number} has changed.") from None
                if error.vendor_status != 409:  # a duplicate is copying or merging this part
                    raise
            await asyncio.sleep(backoff(tries, first=0.5))
        raise MergeBusy

    return await map_bounded(copy, list(enumerate(parts, 1)))

"""UploadPart, UploadPartCopy and ListParts."""

from contextlib import suppress

from gateway import logs
from gateway.dialects.faults import VendorError
from gateway.s3.conditions import Span
from gateway.s3.dates import xml_date
from gateway.s3.errors import S3Error, invalid_argument
from gateway.s3.limits import PART_NUMBER
from gateway.s3.model import NO_ENCRYPTION, Encryption, Part, PartPage, Written, etag_md5
from gateway.store.backend import trials
from gateway.store.backend.content import Content, Damaged, Transfer
from gateway.store.commit.sending import OutcomeUnknown, no_refusals, send
from gateway.store.proof.open_upload import OpenUpload
from gateway.store.reads.copy_source import Source, is_declined
from gateway.store.writes.etags import unconfirmed
from gateway.upstream import Retries, retrying


async def put_part(
    upload: OpenUpload, number: int, customer_key: Encryption, content: Content
) -> Written:
    expected = upload.checksum_algorithm
    if expected and content.checksum_algorithm not in ("", expected):
        raise S3Error("InvalidRequest", f"This upload's parts take a {expected} checksum.")
    content.checksum_algorithm = content.checksum_algorithm or expected
    if upload.is_staged:
        if customer_key:
            raise invalid_argument("A customer key", "was not given when the upload began")
        written = await _stage(upload, number, content)
    else:
        call = upload.bucket.dialect.upload_part(upload.upload, number, customer_key)
        written = await _send(upload, number, Transfer(upload.bucket, call, content), customer_key)
    written.version_id = ""
    written.encryption = written.encryption or upload.encryption
    if written.checksum and upload.records.enabled:
        await upload.records.write_receipt(Part(number, written.etag), written.checksum)
    return written


async def _send(
    upload: OpenUpload,
    number: int,
    transfer: Transfer[Written],
    customer_key: Encryption = NO_ENCRYPTION,
) -> Written:
    async with transfer:
        try:
            written = await send(upload.bucket, transfer)
        except OutcomeUnknown:
            if not transfer.is_checked_by_vendor:
                await _doubt(upload, number)
            raise
    agrees = transfer.agrees(written.etag, written.crc64)
    if agrees is not False and transfer.doubts_etag(written, customer_key or upload.encryption):
        try:
            agrees = await _look_into_etag(upload, number, transfer, written)
        except S3Error as error:
            await _doubt(upload, number)
            raise OutcomeUnknown(error) from None
    if agrees is False:
        with retrying(Retries.FREE):
            await _disown(upload, Part(number, written.etag))
        raise Damaged(upload.bucket, upload.upload.key, was_stored=True)
    written.checksum = transfer.checksum()
    return written


async def _look_into_etag(
    upload: OpenUpload, number: int, transfer: Transfer[Written], written: Written
) -> bool:
    """Whether the part is right, though its ETag is not the MD5 of the bytes sent."""
    stored = await _stored_part(upload, number)
    if stored and transfer.agrees(stored.etag, None):
        written.etag = stored.etag  # only the reply was garbled
        return True
    if stored is None or stored.etag != written.etag:
        raise unconfirmed()
    encryption = written.encryption or upload.encryption
    is_suspect = etag_md5(written.etag) and not transfer.agrees(written.etag, written.crc64)
    if is_suspect and await trials.gives_md5s(upload.bucket, upload.upload.key, encryption):
        return False
    transfer.note_opaque_etag(written)
    return True


async def _stored_part(upload: OpenUpload, number: int) -> Part | None:
    if upload.is_staged:
        return next(iter(await upload.records.find_staged([number])), None)
    return await upload.bucket.find_part(upload.upload, number)


async def _doubt(upload: OpenUpload, number: int) -> None:
    """The reply that would have shown damage is lost, so ListParts must not vouch for the part."""
    if upload.checksum_algorithm or not upload.records.enabled:
        return
    with suppress(S3Error), retrying(Retries.FREE):
        if stored := await _stored_part(upload, number):
            await upload.records.mark_damaged(stored, is_sure=False)


async def _disown(upload: OpenUpload, part: Part) -> None:
    """A client that resumes from ListParts would take a damaged part for a good one."""
    if upload.checksum_algorithm:
        return None  # only parts with a receipt count
    if upload.records.enabled:
        with suppress(S3Error):
            return await upload.records.mark_damaged(part)
    # With nowhere to say so, the one safe thing is that the upload cannot be completed.
    bucket = upload.bucket
    call = bucket.dialect.abort_upload(upload.upload)
    call.is_harmless = True
    try:
        await bucket.run(call)
    except S3Error:
        logs.error("damaged_part_left", backend=bucket.backend.name, key=upload.upload.key)


async def _stage(upload: OpenUpload, number: int, content: Content) -> Written:
    records = upload.records
    await upload.bucket.check_upload_is_open(upload.upload)
    name = records.staged_name(number)
    call = records.store.put_call(name, upload.encryption)
    transfer = Transfer(upload.bucket, call, content)
    # A streamed body is lost once the vendor has refused it, so that has to be known in advance.
    if (
        not transfer.is_buffered
        and await records.store.find(name)
        and not await records.can_be_overwritten()
    ):
        async for _ in content.chunks:
            pass
        return await _same_as_staged(upload, name, transfer)
    try:
        return await _send(upload, number, transfer)
    except VendorError as error:
        if not error.is_immutable:
            raise
        if not transfer.is_buffered:
            raise S3Error("SlowDown", "This part is being uploaded twice at once.") from None
        return await _same_as_staged(upload, name, transfer)


async def _same_as_staged(upload: OpenUpload, name: str, transfer: Transfer[Written]) -> Written:
    staged = await upload.records.store.find(name)
    if not staged or not transfer.agrees(staged.etag, staged.crc64):
        raise S3Error(
            "AccessDenied",
            "The bucket's rules at the vendor forbid overwrites, so a staged part cannot be "
            "replaced by other bytes. Set records.bucket to a bucket without such rules.",
        )
    return Written(staged.etag, checksum=transfer.checksum())


async def copy_part(
    upload: OpenUpload, number: int, customer_key: Encryption, source: Source, span: Span
) -> Written:
    bucket = upload.bucket
    at_vendor = source.for_vendor(bucket)
    if at_vendor and not upload.is_staged and not upload.checksum_algorithm:
        part_of = span if span.size < source.info.size else None
        try:
            call = bucket.dialect.copy_part(upload.upload, number, at_vendor, part_of, customer_key)
            written = await send(bucket, call)
            if not (part_of and bucket.can.may_ignore_parameters):
                return written
            with no_refusals():
                stored = await _stored_part(upload, number)
            if stored and stored.size == span.size:  # or else the store has overlooked the range
                return written
        except VendorError as error:
            if error.code == "PreconditionFailed":
                await source.check_is_unchanged()
            elif not is_declined(error):
                raise

    async def write(content: Content) -> Written:
        return await put_part(upload, number, customer_key, content)

    return await source.stream(span, write)


async def list_parts(upload: OpenUpload, after: int, limit: int) -> PartPage:
    """Dates are in S3's form."""
    bucket = upload.bucket
    while True:
        page = await bucket.list_parts(upload.upload, after, max(limit, 1))
        if upload.is_staged:
            staged = await upload.records.staged_parts(min(after, PART_NUMBER), limit + 1)
            page = PartPage(staged, False, page.storage_class)
        has_more = page.truncated or len(page.parts) > limit
        parts = await upload.verified(page.parts[:limit])
        if len(parts) < len(page.parts[:limit]):
            await bucket.check_upload_is_open(upload.upload)  # a Complete removes receipts
        if parts or not has_more or not page.parts[:limit]:
            break
        after = page.parts[:limit][-1].number  # a page of damaged parts must not look like the end
    for part in parts:
        part.modified = part.modified and xml_date(bucket.dialect.read_date(part.modified))
    return PartPage(parts, bool(parts) and has_more, page.storage_class)

"""CreateMultipartUpload, UploadPart, ListParts and AbortMultipartUpload."""

import secrets
from base64 import b64encode
from contextlib import suppress

from gateway import logs
from gateway.dialects.base import Upload
from gateway.dialects.faults import VendorError
from gateway.operations.context import Context
from gateway.operations.objects import stored_reply
from gateway.operations.replies import Reply
from gateway.s3 import checksums, headers, listings, results, xml
from gateway.s3.errors import S3Error, not_implemented
from gateway.s3.limits import PAGE_ENTRIES
from gateway.s3.model import Attributes, Checksum, Part, PartPage
from gateway.store.parts import OpenUpload
from gateway.store.records.formats import StoredAttributes, UploadRecord
from gateway.store.records.objects import check_attributes_can_be_kept
from gateway.store.records.uploads import UploadRecords

_RECORDS_OFF = "it needs the gateway's records, which are switched off"


async def create_multipart_upload(context: Context) -> Reply:
    request, bucket = context.request, context.bucket
    url_encoded = request.wants_url_encoding()
    attributes = headers.read_attributes(request.headers)
    algorithm, checksum_type = _checksum_choice(context)
    keeps_records = bucket.backend.settings.records.enabled
    staged = bucket.backend.settings.sparse_parts == "stage"
    _check_can_carry(context, attributes, keeps_records, staged)
    if keeps_records and bucket.can.keeps_attributes:
        attributes.marker = secrets.token_hex(16)

    call = bucket.dialect.create_upload(bucket.name, request.key, attributes)
    upload_id, encryption = await bucket.run(call)
    encryption = encryption or attributes.encryption
    reply = Reply(
        results.initiated(request.bucket, request.key, upload_id, url_encoded),
        headers.encryption_headers(encryption),
    )
    if not keeps_records:
        return reply

    attributes.encryption = encryption
    record = UploadRecord(
        key=request.key,
        upload_id=upload_id,
        marker=attributes.marker,
        acl=attributes.acl,
        storage_class=attributes.storage_class,
        checksum_algorithm=algorithm,
        checksum_type=checksum_type,
        staged=staged,
        attributes=StoredAttributes.of(attributes),
    )
    upload = Upload(bucket.name, request.key, upload_id)
    try:
        await UploadRecords(bucket, upload).write_upload(record)
    except S3Error:
        with suppress(S3Error):
            await bucket.run(bucket.dialect.abort_upload(upload))
        raise
    if algorithm:
        reply.headers["x-amz-checksum-algorithm"] = algorithm
        reply.headers["x-amz-checksum-type"] = checksum_type
    return reply


def _checksum_choice(context: Context) -> tuple[str, str]:
    given = context.request.headers
    algorithm = checksums.algorithm_named(given.get("x-amz-checksum-algorithm", ""))
    requested = given.get("x-amz-checksum-type", "")
    if requested and not algorithm:
        raise S3Error("InvalidRequest", "x-amz-checksum-type needs x-amz-checksum-algorithm.")
    return algorithm, checksums.checksum_type(algorithm, requested) if algorithm else ""


def _check_can_carry(
    context: Context, attributes: Attributes, keeps_records: bool, staged: bool
) -> None:
    bucket = context.bucket
    check_attributes_can_be_kept(bucket, attributes)
    if staged and attributes.encryption.customer_key:
        raise not_implemented("A customer key", "staged parts cannot be copied without it")
    if keeps_records:
        return
    if attributes.acl and bucket.can.acl_at_complete:
        raise not_implemented("An ACL on a multipart upload", _RECORDS_OFF)
    if "cache-control" in attributes.content_headers and not bucket.can.keeps_attributes:
        raise not_implemented("Cache-Control on a multipart upload", _RECORDS_OFF)
    if context.request.headers.get("x-amz-checksum-type", "").upper() == checksums.FULL_OBJECT:
        raise not_implemented("A full-object checksum", _RECORDS_OFF)


async def upload_part(context: Context) -> Reply:
    number = context.request.part_number()
    customer_key = headers.read_encryption(context.request.headers)
    content = context.content()
    upload = await OpenUpload.load(context.bucket, context.upload)
    return stored_reply(await upload.put_part(number, customer_key, content))


async def abort_multipart_upload(context: Context) -> Reply:
    bucket, upload = context.bucket, context.upload
    records = UploadRecords(bucket, upload)
    # The records of a completed upload must stay, to answer its repeats.
    await bucket.check_upload_is_open(upload)
    try:
        await bucket.run(bucket.dialect.abort_upload(upload))
    except VendorError as error:
        # Open a moment ago: if no Complete was sent, this abort's own first try ended it.
        if error.code != "NoSuchUpload" or not records.enabled or await records.all_attempts():
            raise
    if records.enabled:
        try:
            await records.purge()
        except S3Error as error:
            logs.warning("records_left_for_sweep", backend=bucket.backend.name, code=error.code)
    return Reply(status=204)


async def list_parts(context: Context) -> Reply:
    request = context.request
    after = request.number("part-number-marker", 0)
    limit = min(request.number("max-parts", PAGE_ENTRIES), PAGE_ENTRIES)
    url_encoded = request.wants_url_encoding()
    upload = await OpenUpload.load(context.bucket, context.upload)
    page = await _page_of_parts(upload, after, limit)
    parts = page.parts[:limit]
    if upload.checksum_algorithm:
        await _attach_checksums(upload, parts)

    record = upload.record
    head = xml.leaves(
        UploadId=upload.upload.id,
        StorageClass=page.storage_class or "STANDARD",
        ChecksumAlgorithm=upload.checksum_algorithm or None,
        ChecksumType=record.checksum_type or None if record else None,
        PartNumberMarker=after,
        NextPartNumberMarker=parts[-1].number if parts else after,
        MaxParts=limit,
        IsTruncated=bool(parts) and (page.truncated or len(page.parts) > limit),
    )
    read_date = context.bucket.dialect.read_date
    document = xml.document(
        "ListPartsResult",
        xml.leaves(Bucket=request.bucket),
        results.echoed_key(request.key, url_encoded),
        head,
        listings.OWNERS,
        *(listings.part_row(part, read_date(part.modified)) for part in parts),
    )
    return Reply(document)


async def _page_of_parts(upload: OpenUpload, after: int, limit: int) -> PartPage:
    bucket = upload.bucket
    page = await bucket.run(bucket.dialect.list_parts(upload.upload, after, max(limit, 1)))
    if upload.is_staged:
        staged = await upload.records.staged_parts()
        return PartPage([part for part in staged if part.number > after], False, page.storage_class)
    return page


async def _attach_checksums(upload: OpenUpload, parts: list[Part]) -> None:
    algorithm = upload.checksum_algorithm
    digests = await upload.records.digests_of(parts, algorithm)
    for part, digest in zip(parts, digests, strict=True):
        if digest:
            part.checksum = Checksum(algorithm, b64encode(digest).decode())

"""CreateMultipartUpload and AbortMultipartUpload."""

import secrets
from contextlib import suppress
from typing import NamedTuple

from gateway import logs
from gateway.dialects.faults import VendorError
from gateway.dialects.wire import Repeat
from gateway.s3 import checksums
from gateway.s3.errors import S3Error, not_implemented
from gateway.s3.model import Attributes, Encryption, Upload
from gateway.store.backend.bucket import Bucket
from gateway.store.records.formats import StoredAttributes, UploadRecord
from gateway.store.records.objects import check_attributes_can_be_kept
from gateway.store.records.uploads import UploadRecords

_RECORDS_OFF = "it needs the gateway's records, which are switched off"


class Created(NamedTuple):
    upload_id: str
    encryption: Encryption
    checksum_algorithm: str = ""
    checksum_type: str = ""


async def create_upload(
    bucket: Bucket, key: str, attributes: Attributes, algorithm: str, requested_type: str
) -> Created:
    checksum_type = checksums.checksum_type(algorithm, requested_type) if algorithm else ""
    keeps_records = bucket.backend.settings.records.enabled
    staged = bucket.backend.settings.sparse_parts == "stage"
    check_attributes_can_be_kept(bucket, attributes)
    if staged and attributes.encryption.customer_key:
        raise not_implemented("A customer key", "staged parts cannot be copied without it")
    if not keeps_records:
        _check_needs_no_record(bucket, attributes, requested_type)
    elif bucket.can.keeps_attributes:
        attributes.marker = secrets.token_hex(16)

    upload_id, encryption = await bucket.run(
        bucket.dialect.create_upload(bucket.name, key, attributes)
    )
    attributes.encryption = encryption or attributes.encryption
    if not keeps_records:
        return Created(upload_id, attributes.encryption)
    record = UploadRecord(
        key=key,
        upload_id=upload_id,
        marker=attributes.marker,
        acl=attributes.acl,
        storage_class=attributes.storage_class,
        checksum_algorithm=algorithm,
        checksum_type=checksum_type,
        staged=staged,
        attributes=StoredAttributes.of(attributes),
    )
    upload = Upload(bucket.name, key, upload_id)
    try:
        await UploadRecords(bucket, upload).write_upload(record)
    except S3Error:
        abort = bucket.dialect.abort_upload(upload)
        abort.repeat = Repeat.FREELY  # no client has learnt this id
        with suppress(S3Error):
            await bucket.run(abort)
        raise
    return Created(upload_id, attributes.encryption, algorithm, checksum_type)


def _check_needs_no_record(bucket: Bucket, attributes: Attributes, checksum_type: str) -> None:
    if attributes.acl and bucket.can.acl_at_complete:
        raise not_implemented("An ACL on a multipart upload", _RECORDS_OFF)
    if "cache-control" in attributes.content_headers and not bucket.can.keeps_attributes:
        raise not_implemented("Cache-Control on a multipart upload", _RECORDS_OFF)
    if checksum_type.upper() == checksums.FULL_OBJECT:
        raise not_implemented("A full-object checksum", _RECORDS_OFF)


async def abort_upload(bucket: Bucket, upload: Upload) -> None:
    records = UploadRecords(bucket, upload)
    # The records of a completed upload must stay, to answer its repeats.
    await bucket.check_upload_is_open(upload)
    if records.enabled and bucket.can.may_refuse_empty_parts:
        try:
            await records.write_abort()
        except S3Error as error:
            if error.code != "AccessDenied":  # then no Complete can have written one either
                raise
    try:
        await bucket.run(bucket.dialect.abort_upload(upload))
    except VendorError as error:
        # Open a moment ago: if no Complete was sent, this abort's own first try ended it.
        if error.code != "NoSuchUpload" or not records.enabled or await records.all_attempts():
            raise
        if not await records.read_upload():  # the sweep may have taken a Complete's attempt
            raise
    if records.enabled:
        try:
            await records.purge()
        except S3Error as error:
            logs.warning("records_left_for_sweep", backend=bucket.backend.name, code=error.code)

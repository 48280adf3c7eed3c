"""The life of a multipart upload, up to its Complete."""

import secrets
from collections.abc import Awaitable, Callable, Iterator

from .blobs import Blob
from .call import Call
from .errors import VendorError
from .model import Attributes, Part, Upload
from .vendors import LAST_PART_NUMBER
from .wire import parse_number
from .writes import blob_etag


def begin_upload(call: Call, attributes: Attributes, *, guarded: bool = False) -> Upload:
    now = call.settings.now()
    upload_id = call.vendor.upload_id_template.format(
        time=int(now), random=secrets.randbits(call.vendor.upload_id_bits)
    )
    upload = Upload(call.key, upload_id, now, attributes, guarded)
    call.store.add_upload(call.wire.bucket, upload)
    return upload


def named_upload(call: Call) -> Upload:
    upload_id = call.parameter("uploadId")
    if not upload_id:
        raise VendorError("InvalidArgument", "uploadId is empty.")
    upload = call.store.find_upload(call.wire.bucket, call.key, upload_id)
    if upload is None or not _visible(call, upload):
        raise VendorError("NoSuchUpload", "The upload is unknown, aborted or completed.")
    if upload_id in call.state.merging and call.wire.method != "GET":
        raise VendorError("UploadConflict", "The upload is being completed.")
    return upload


def open_uploads(call: Call, start: bytes) -> Iterator[Upload]:
    return (each for each in call.store.uploads(call.wire.bucket, start) if _visible(call, each))


def part_number(call: Call) -> int:
    number = parse_number(call.parameter("partNumber"), "partNumber")
    if not 1 <= number <= LAST_PART_NUMBER:
        code = "InvalidArgument" if number < 1 else call.vendor.high_part_number_error
        raise VendorError(code, f"partNumber must be from 1 to {LAST_PART_NUMBER}.")
    return number


async def store_part(call: Call, write_blob: Callable[[], Awaitable[Blob]]) -> Part:
    number = part_number(call)
    slot = (named_upload(call).upload_id, number)
    if slot in call.state.parts_arriving and call.vendor.reports_upload_conflicts:
        raise VendorError("UploadConflict", "The same part is being uploaded already.")
    call.state.parts_arriving.add(slot)
    try:
        blob = await write_blob()
    finally:
        call.state.parts_arriving.discard(slot)
    with call.store.blobs.discarding_on_error(blob.name):
        upload = named_upload(call)  # it may have ended while the body arrived
        etag = blob_etag(call, blob, upload.attributes)
        part = Part(number, call.settings.now(), blob.size, etag, blob.crc64, blob.name)
        call.store.save_part(upload, part)
    return part


def _visible(call: Call, upload: Upload) -> bool:
    return call.vendor.reports_upload_conflicts or upload.upload_id not in call.state.merging

"""OSS's AppendObject."""

import secrets

from aiohttp import web

from ..blobs import joined_crc64
from ..bodies import receive_blob
from ..call import Call
from ..errors import VendorError
from ..model import Version
from ..vendors import LARGEST_UPLOAD
from ..wire import parse_number
from ..writes import next_version_id, refuse_locked
from .attributes import content_headers, requested_attributes, version_header
from .dialect import XmlDialect

NEXT_POSITION = "x-oss-next-append-position"


async def append_object(call: Call, dialect: XmlDialect) -> web.Response:
    _object_so_far(call, dialect)
    blob = await receive_blob(call, allow_chunked=True)
    with call.store.blobs.discarding_on_error(blob.name):
        version = _object_so_far(call, dialect)  # it may have changed while the body arrived
        if version.size + blob.size > LARGEST_UPLOAD:
            raise VendorError("AppendTooLarge", "An appendable object has at most 5 GB.")
        earlier = call.store.segments(call.wire.bucket, call.key, version.version_id)
        version.crc64 = joined_crc64([version, blob])
        version.size += blob.size
        version.modified = call.settings.now()
        version.etag = call.vendor.etag(secrets.token_bytes(16))  # it only looks like an MD5
        call.store.add_version(call.wire.bucket, version, [*earlier, (blob.name, blob.size)])
    headers = content_headers(call, dialect, version) | version_header(call, call.bucket(), version)
    return call.reply(200, headers | {NEXT_POSITION: str(version.size)})


def _object_so_far(call: Call, dialect: XmlDialect) -> Version:
    """The version to extend. Only the first append makes a version and sets attributes."""
    position = parse_number(call.parameter("position"), "position")
    version = call.store.find_version(call.wire.bucket, call.key)
    if version is None or version.delete_marker:
        version_id, attributes = next_version_id(call.bucket()), requested_attributes(call, dialect)
        version = Version(call.key, version_id, call.settings.now(), attributes, appendable=True)
    if not version.appendable:
        raise VendorError("ObjectNotAppendable", "The object was not made by appending.")
    refuse_locked(call, call.key, version.version_id)
    if position != version.size:
        raise VendorError(
            "PositionNotEqualToLength",
            "The position must be the object's length.",
            headers={NEXT_POSITION: str(version.size)},
        )
    return version

"""Initiate, Upload part, Complete and Abort."""

from functools import partial
from urllib.parse import quote

from aiohttp import web

from ..bodies import receive_blob
from ..call import Call, PartList
from ..errors import FailedAfterAccepting, VendorError
from ..merge import Merge, start_merge
from ..uploads import begin_upload, named_upload, store_part
from ..wire import parse_number
from ..writes import forbids_overwrite, refuse_overwrite
from .attributes import (
    content_headers,
    digest_headers,
    requested_attributes,
    requested_object_acl,
    version_header,
)
from .copies import copy_part
from .dialect import XmlDialect
from .documents import (
    DECLARATION,
    XML_TYPE,
    encode,
    leaf,
    leaves,
    malformed,
    node,
    parse,
    required_text,
    xml_reply,
)
from .listings import Names

_SECONDS_BETWEEN_SPACES = 0.2


def _target(call: Call, dialect: XmlDialect) -> str:
    names = Names(call, dialect)
    return leaves(EncodingType=names.encoding, Bucket=call.wire.bucket, Key=names(call.key))


async def initiate(call: Call, dialect: XmlDialect) -> web.Response:
    target, attributes = _target(call, dialect), requested_attributes(call, dialect)
    if dialect.acl_belongs_on_complete:
        attributes.acl = "default"
    if guarded := forbids_overwrite(call):
        refuse_overwrite(call)
    upload = begin_upload(call, attributes, guarded=guarded)
    result = node("InitiateMultipartUploadResult", target, leaf("UploadId", upload.upload_id))
    return xml_reply(call, result, attributes.encryption)


async def upload_part(call: Call, dialect: XmlDialect) -> web.StreamResponse:
    encryption = named_upload(call).attributes.encryption
    dialect.check_encryption_headers(call, encryption)
    if call.vendor_header("copy-source") is not None:
        return await copy_part(call, dialect)
    receive = partial(receive_blob, call, allow_chunked=dialect.takes_chunked_parts)
    part = await store_part(call, receive)
    return call.reply(200, digest_headers(call, part.etag, part.crc64) | encryption)


async def abort(call: Call, dialect: XmlDialect) -> web.Response:
    call.store.delete_upload(call.wire.bucket, named_upload(call))
    return call.reply(204)


async def complete(call: Call, dialect: XmlDialect) -> web.StreamResponse:
    location = leaf("Location", f"http://{call.http.host}/{quote(call.key)}")
    target = _target(call, dialect)
    acl = requested_object_acl(call, dialect) if dialect.acl_belongs_on_complete else None
    merge = start_merge(call, _part_list(call, dialect), guarded=forbids_overwrite(call), acl=acl)
    headers = content_headers(call, dialect, merge.version)
    headers |= version_header(call, call.bucket(), merge.version)
    result = node(
        "CompleteMultipartUploadResult",
        location + target + leaf("ETag", headers["ETag"]),
        attributes=dialect.complete_attributes,
    )
    if dialect.answers_early:
        del headers["ETag"]
        return await _trickle(call, dialect, merge, headers, result)
    try:
        await merge.outcome()
    except FailedAfterAccepting as failure:
        return xml_reply(call, dialect.error_document(call, failure))
    return xml_reply(call, result, headers)


async def _trickle(
    call: Call, dialect: XmlDialect, merge: Merge, headers: dict[str, str], result: str
) -> web.StreamResponse:
    spaces_first = call.behaves("spaces-before-declaration")
    reply = await call.start_reply(200, XML_TYPE | headers)
    await reply.write(b" " if spaces_first else DECLARATION + b" ")
    while not await merge.ends_within(_SECONDS_BETWEEN_SPACES):
        await reply.write(b" ")
    try:
        await merge.outcome()
    except VendorError as error:
        result = dialect.error_document(call, error)
    await reply.write((DECLARATION if spaces_first else b"") + encode(result))
    return reply


def _part_list(call: Call, dialect: XmlDialect) -> PartList:
    if dialect.completes_all_on_request and call.vendor_header("complete-all") == "yes":
        if call.control_body:
            raise VendorError("InvalidArgument", "complete-all takes no body.")
        listed = [(part.number, part.etag) for part in call.store.parts(named_upload(call))]
    else:
        root = parse(call.control_body, "CompleteMultipartUpload", ["Part", "PartNumber", "ETag"])
        listed = [
            (
                parse_number(required_text(part, "PartNumber"), "PartNumber", "MalformedXML"),
                required_text(part, "ETag").strip('"'),
            )
            for part in root.findall("Part")
        ]
    if not listed:
        raise malformed("There is no part to complete with.")
    return listed

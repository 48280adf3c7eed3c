"""GetObject and HeadObject.

Conditions are judged here, on the very reply that is relayed, because the vendors do not
state their precedence.
"""

from gateway.dialects.faults import VendorError
from gateway.operations.context import Context
from gateway.operations.replies import Reply, StreamReply
from gateway.s3 import conditions, headers
from gateway.s3.conditions import ByteRange, Span
from gateway.s3.errors import S3Error, not_implemented
from gateway.s3.model import CONTENT_HEADERS, ObjectInfo, etag_part_count
from gateway.s3.request import S3Request, checked_header_value
from gateway.store.reading import describe, open_object
from gateway.upstream import Download

_NOT_MODIFIED_HEADERS = ("ETag", "Last-Modified", "cache-control", "expires", "x-amz-version-id")


async def head_object(context: Context) -> Reply:
    request = context.request
    byte_range = _asked_range(request)
    info = await describe(context.bucket, context.ref, headers.read_encryption(request.headers))
    return _answer(request, info, byte_range)[0]


async def get_object(context: Context) -> Reply | StreamReply:
    request = context.request
    byte_range = _asked_range(request)
    download = await _open_directly(context, byte_range)
    if download is None:
        # The size decides: S3 trims a range that this vendor would refuse or misread.
        encryption = headers.read_encryption(request.headers)
        info = await describe(context.bucket, context.ref, encryption)
        reply, span = _answer(request, info, byte_range)
        if reply.status == 304:
            return reply
        exact = span.as_range() if reply.status == 206 else None
        download = await open_object(context.bucket, context.ref, encryption, exact)
    try:
        reply, span = _answer(request, download.info, byte_range)
        if reply.status != 304:
            download.narrow(span)
            return StreamReply(download, reply.headers, reply.status)
    except BaseException:
        download.close()
        raise
    download.close()
    return reply


async def _open_directly(context: Context, byte_range: ByteRange | None) -> Download | None:
    request = context.request
    if byte_range:
        unknown_suffix = byte_range.first is None and not context.bucket.can.suffix_ranges
        if unknown_suffix or byte_range == (None, 0) or "if-range" in request.headers:
            return None
    encryption = headers.read_encryption(request.headers)
    try:
        return await open_object(context.bucket, context.ref, encryption, byte_range)
    except VendorError as error:
        if error.code != "InvalidRange":
            raise
        return None


def _asked_range(request: S3Request) -> ByteRange | None:
    header = request.headers.get("range")
    if header is None:
        return None
    if "partNumber" in request.query:
        raise S3Error("InvalidRequest", "Range and partNumber cannot be combined.")
    return conditions.parse_range(header)


def _answer(
    request: S3Request, info: ObjectInfo, byte_range: ByteRange | None
) -> tuple[Reply, Span]:
    reply, span = Reply(headers=headers.object_headers(info)), Span(0, info.size)
    if conditions.is_not_modified(request.headers, info):
        kept = {
            name: reply.headers[name] for name in _NOT_MODIFIED_HEADERS if name in reply.headers
        }
        return Reply(headers=kept, status=304), span
    if request.query:
        _apply_overrides(request, reply.headers)
        if "partNumber" in request.query:
            byte_range = _part_range(request.part_number(), info, reply.headers)
    if byte_range and conditions.range_applies(request.headers, info):
        span, reply.status = byte_range.within(info.size), 206
        reply.headers["Content-Range"] = f"bytes {span.start}-{span.stop - 1}/{info.size}"
    reply.headers["Content-Length"] = str(span.size)
    return reply, span


def _apply_overrides(request: S3Request, reply_headers: dict[str, str]) -> None:
    for name in CONTENT_HEADERS:
        if (value := request.query.get(f"response-{name}")) is not None:
            reply_headers[name] = checked_header_value(f"response-{name}", value)


def _part_range(number: int, info: ObjectInfo, reply_headers: dict[str, str]) -> ByteRange | None:
    part_count = etag_part_count(info.etag)
    if number > (part_count or 1):
        raise S3Error("InvalidPartNumber")
    if part_count:
        if part_count > 1:
            raise not_implemented("partNumber on an object of several parts", "use Range")
        reply_headers["x-amz-mp-parts-count"] = "1"
    return ByteRange(0, None) if info.size else None

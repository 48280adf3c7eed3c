"""GetObject and HeadObject.

Conditions are judged here, on the very reply that is relayed, because the vendors do not
state their precedence.
"""

from gateway.operations.context import Context
from gateway.operations.replies import Reply, StreamReply
from gateway.s3 import conditions, headers
from gateway.s3.conditions import ByteRange, Span
from gateway.s3.errors import S3Error, not_implemented
from gateway.s3.model import CONTENT_HEADERS, ObjectInfo, etag_part_count
from gateway.s3.request import S3Request, checked_header_value
from gateway.store.reads import Body, Stored

_NOT_MODIFIED_HEADERS = ("ETag", "Last-Modified", "cache-control", "expires", "x-amz-version-id")


def _stored(context: Context) -> Stored:
    return Stored(context.bucket, context.ref, headers.read_encryption(context.request.headers))


async def head_object(context: Context) -> Reply:
    byte_range = _asked_range(context.request)
    return _answer(context.request, await _stored(context).describe(), byte_range)[0]


async def get_object(context: Context) -> Reply | StreamReply:
    request = context.request
    byte_range, stored = _asked_range(request), _stored(context)
    body: Body | None
    if byte_range is None:
        body = await stored.open()
    elif "if-range" in request.headers or not (body := await stored.open_unmeasured(byte_range)):
        reply, span = _answer(request, await stored.describe(), byte_range)
        if reply.status == 304:
            return reply
        body = await stored.open(span.as_range() if reply.status == 206 else None)
    try:
        reply, span = _answer(request, body.info, byte_range)
        if reply.status != 304:
            body.narrow(span)
            return StreamReply(body, reply.headers, reply.status)
    except BaseException:
        body.close()
        raise
    body.close()
    return reply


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

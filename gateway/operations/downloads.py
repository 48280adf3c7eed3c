"""GetObject and HeadObject.

Conditions are judged here, on the very reply that is relayed, because the vendors do not
state their precedence.
"""

from collections.abc import Awaitable

from gateway.operations.context import Context
from gateway.operations.replies import Reply, StreamReply
from gateway.s3 import checksums, conditions, headers
from gateway.s3.conditions import ByteRange, Span
from gateway.s3.errors import S3Error
from gateway.s3.model import CONTENT_HEADERS, Checksum, ObjectInfo
from gateway.s3.object_parts import ObjectPart, parts_of
from gateway.s3.request import S3Request, checked_header_value
from gateway.store.reads.objects import Body, ObjectChanged, Stored

_NOT_MODIFIED_HEADERS = ("ETag", "Last-Modified", "cache-control", "expires", "x-amz-version-id")


def stored_object(context: Context) -> Stored:
    return Stored(context.bucket, context.ref, headers.read_encryption(context.request.headers))


async def head_object(context: Context) -> Reply:
    read = _Read(context.request)
    return read.answer(await stored_object(context).describe(with_parts=read.needs_parts))[0]


async def get_object(context: Context) -> Reply | StreamReply:
    read, stored = _Read(context.request), stored_object(context)
    if not context.memory.has_room_for_download():
        context.memory.reserve_download(await _expected_size(read, stored))
    body = await opening if (opening := _open_at_once(read, stored)) else None
    described = None
    if body is None:
        described = await stored.describe(with_parts=read.needs_parts)
        reply, span = read.answer(described)
        if reply.status == 304 or (described.size and not span.size):
            return reply
        body = await stored.open_measured(span, described)
    try:
        if described:
            _carry_parts_over(described, body.info)
        reply, span = read.answer(body.info)
        if reply.status != 304:
            _guard_against_resuming(context, read, body, span)
            body.narrow(span)
            return StreamReply(body, reply.headers, reply.status)
    except BaseException:
        body.close()
        raise
    body.close()
    return reply


async def _expected_size(read: "_Read", stored: Stored) -> int:
    """For a download that may have to be refused. Dropping a GET would cost a connection."""
    try:
        reply, span = read.answer(await stored.describe(with_parts=bool(read.part_number)))
    except S3Error as error:
        if error.status >= 500:
            raise
        return 0  # the GET's own error says more
    return 0 if reply.status == 304 else span.size


def _guard_against_resuming(context: Context, read: "_Read", body: Body, span: Span) -> None:
    if span.stop < body.info.size:
        return
    damaged, client = context.service.damaged_downloads, context.identity.access_key
    download = client, context.bucket.global_name, context.request.key, body.info.etag
    if not span.start:
        body.on_mismatch = lambda: damaged.looking_into(download)
    elif read.byte_range:
        damaged.check_may_resume(download)


def _open_at_once(read: "_Read", stored: Stored) -> Awaitable[Body | None] | None:
    """None if the bytes to ask for depend on the object."""
    if read.part_number:
        return None
    if read.byte_range is None:
        return stored.open(with_parts=read.needs_parts)
    if "if-range" in read.request.headers:
        return None
    return stored.open_unmeasured(read.byte_range)


def _carry_parts_over(described: ObjectInfo, opened: ObjectInfo) -> None:
    if (described.etag, described.size) != (opened.etag, opened.size):
        raise ObjectChanged()
    opened.part_sizes, opened.part_checksums = described.part_sizes, described.part_checksums
    opened.checksum = opened.checksum or described.checksum


class _Read:
    """What a request asks of an object."""

    __slots__ = ("byte_range", "needs_parts", "part_number", "request", "wants_checksum")

    def __init__(self, request: S3Request) -> None:
        self.request = request
        self.part_number = request.part_number() if "partNumber" in request.query else 0
        asked = request.headers.get("range")
        if asked is not None and self.part_number:
            raise S3Error("InvalidRequest", "Range and partNumber cannot be combined.")
        self.byte_range = None if asked is None else conditions.parse_range(asked)
        self.wants_checksum = request.headers.get("x-amz-checksum-mode", "").upper() == "ENABLED"
        self.needs_parts = bool(self.part_number) or (self.wants_checksum and not self.byte_range)

    def answer(self, info: ObjectInfo) -> tuple[Reply, Span]:
        request, reply = self.request, Reply(headers=headers.object_headers(info))
        span, checksum = Span(0, info.size), info.checksum
        has_conditions = not request.headers.keys().isdisjoint(conditions.READ_CONDITIONS)
        if has_conditions and conditions.is_not_modified(request.headers, info):
            kept = {
                name: reply.headers[name] for name in _NOT_MODIFIED_HEADERS if name in reply.headers
            }
            return Reply(headers=kept, status=304), span
        if request.query:
            self._apply_overrides(reply.headers)
        if self.part_number:
            _, span, checksum = self._part(info, reply.headers)
            reply.status = 206 if info.size else 200
        elif self.byte_range and self._range_applies(self.byte_range, info):
            span, reply.status = self.byte_range.within(info.size), 206
            checksum = checksum if span.size == info.size else None
        if reply.status == 206:  # also for an empty part: SDKs read from it where to write
            reply.headers["Content-Range"] = f"bytes {span.start}-{span.stop - 1}/{info.size}"
        if checksum and self.wants_checksum:
            reply.headers |= _checksum_headers(checksum, info)
        reply.headers["Content-Length"] = str(span.size)
        return reply, span

    def _range_applies(self, byte_range: ByteRange, info: ObjectInfo) -> bool:
        # The last bytes of an empty object are all of it, where any other range is an error.
        is_tail_of_nothing = not info.size and byte_range.first is None and byte_range.last
        return not is_tail_of_nothing and conditions.range_applies(self.request.headers, info)

    def _part(self, info: ObjectInfo, reply_headers: dict[str, str]) -> ObjectPart:
        parts = parts_of(info)
        if self.part_number > max(len(parts), 1):
            counts = {
                "PartNumberRequested": str(self.part_number),
                "ActualPartCount": str(max(len(parts), 1)),
            }
            raise S3Error("InvalidPartNumber", details=counts)
        if not parts:
            return ObjectPart(1, Span(0, info.size), info.checksum)
        reply_headers["x-amz-mp-parts-count"] = str(len(parts))
        return parts[self.part_number - 1]

    def _apply_overrides(self, reply_headers: dict[str, str]) -> None:
        for name in CONTENT_HEADERS:
            if (value := self.request.query.get(f"response-{name}")) is not None:
                reply_headers[name] = checked_header_value(f"response-{name}", value)


def _checksum_headers(checksum: Checksum, info: ObjectInfo) -> dict[str, str]:
    """`checksum` may be a part's. The type is always the object's."""
    kind = checksums.type_of(info.checksum or checksum)
    return headers.checksum_headers(checksum) | {"x-amz-checksum-type": kind}

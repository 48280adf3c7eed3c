"""CompleteMultipartUpload: the request read, and the answer kept alive."""

import asyncio
from hashlib import sha256

from gateway import logs
from gateway.operations.context import Context
from gateway.operations.replies import Reply, SlowReply
from gateway.s3 import bodies, checksums, headers, results
from gateway.s3.conditions import write_condition
from gateway.s3.errors import S3Error, invalid_argument
from gateway.s3.parsing import parse_body
from gateway.store.uploads.completion import Asker
from gateway.store.uploads.request import ALL_PARTS, CompleteRequest, part_list_digest
from gateway.text import whole_number

COMPLETE_ALL_HEADER = "x-oss-complete-all"


async def complete_multipart_upload(context: Context) -> SlowReply:
    request, completions = context.request, context.service.completions
    url_encoded = request.wants_url_encoding()
    asker = Asker(await _read_request(context))
    completion = completions.join(context.bucket, asker)

    async def answer() -> Reply:
        written = await completion.answer(asker)
        if trace := logs.current_trace.get():
            trace.recovered = completion.is_recovered
        location = context.location
        document = results.completed(location, request.bucket, request.key, written, url_encoded)
        return Reply(document, headers.written_headers(written))

    def early_headers() -> dict[str, str]:
        version = headers.version_headers(completion.announce_version(asker))
        return version | headers.encryption_headers(completion.encryption)

    work = asyncio.create_task(answer())
    return SlowReply(work, context.habits, early_headers, completion.age_if_joinable)


async def _read_request(context: Context) -> CompleteRequest:
    given = context.request.headers
    upload, size = context.upload, None
    if "x-amz-mp-object-size" in given:
        size = whole_number(given["x-amz-mp-object-size"])
        if size is None:
            raise invalid_argument("x-amz-mp-object-size", "must be a whole number")
    # Here x-amz-checksum-* speaks of the finished object, not of this request's body.
    body = await context.read_body(checksum_is_of_body=False)
    parts = None if _asks_for_all(context, body) else await parse_body(bodies.parse_part_list, body)
    return CompleteRequest(
        upload,
        parts,
        ALL_PARTS if parts is None else part_list_digest(parts),
        sha256(body).digest(),
        write_condition(given),
        headers.read_encryption(given),
        checksums.stated_checksum(given),
        given.get("x-amz-checksum-type", "").upper(),
        size,
    )


def _asks_for_all(context: Context, body: bytes) -> bool:
    value = context.request.headers.get(COMPLETE_ALL_HEADER)
    if value is None:
        return False
    if COMPLETE_ALL_HEADER not in context.identity.signed_headers:
        raise S3Error("AccessDenied", f"{COMPLETE_ALL_HEADER} must be signed with Signature V4.")
    if value.lower() != "yes" or body:
        raise invalid_argument(COMPLETE_ALL_HEADER, "must be yes, on a request with no body")
    return True

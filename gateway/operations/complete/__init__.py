"""CompleteMultipartUpload. docs/complete.md states what it guarantees."""

import asyncio

from gateway import logs
from gateway.operations.complete.merge import Merge
from gateway.operations.complete.order import read_order
from gateway.operations.context import Context
from gateway.operations.replies import Reply, SlowReply
from gateway.s3 import headers, results
from gateway.s3.request import escape_path


async def complete_multipart_upload(context: Context) -> SlowReply:
    request, bucket, service = context.request, context.bucket, context.service
    url_encoded = request.wants_url_encoding()
    order = await read_order(context)

    # The merge belongs to the server: it outlives this client, and a duplicate joins it.
    running, identity = service.running_merges, (bucket.backend.name, order)
    merge = running.get(identity)
    if merge is None:
        merge = running[identity] = Merge(bucket, order, service.settings.complete.timeout_seconds)
        merge.task.add_done_callback(lambda _: running.pop(identity))

    async def answer() -> Reply:
        written = await asyncio.shield(merge.task)
        if trace := logs.current_trace.get():
            trace.recovered = merge.recovered
        location = _location(context)
        document = results.completed(location, request.bucket, request.key, written, url_encoded)
        return Reply(document, headers.written_headers(written))

    return SlowReply(
        asyncio.create_task(answer()), lambda: headers.encryption_headers(merge.encryption)
    )


def _location(context: Context) -> str:
    request = context.request
    key = escape_path(request.key)
    if public_url := context.service.settings.public_url:
        return f"{public_url}/{request.bucket}/{key}"
    forwarded = request.headers.get("x-forwarded-proto", "").partition(",")[0].strip().lower()
    scheme = "https" if context.is_secure or forwarded == "https" else "http"
    path = key if request.bucket_in_host else f"{request.bucket}/{key}"
    return f"{scheme}://{request.host}/{path}"

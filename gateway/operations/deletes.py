"""DeleteObject and DeleteObjects."""

import asyncio
from contextlib import suppress
from functools import partial

from gateway.concurrency import map_bounded
from gateway.operations.context import Context
from gateway.operations.replies import Reply, SlowReply
from gateway.s3 import bodies, headers, results
from gateway.s3.checksums import CHECKSUM_HEADERS
from gateway.s3.conditions import write_condition
from gateway.s3.errors import S3Error
from gateway.s3.model import UNCONDITIONAL, Deleted, ObjectRef, WriteCondition
from gateway.store.backend import Bucket
from gateway.store.records.objects import ObjectRecords, uses_object_records
from gateway.store.writing import check_condition

_BODY_DIGESTS = frozenset({"content-md5", "x-amz-trailer", *CHECKSUM_HEADERS})


async def delete_object(context: Context) -> Reply:
    condition = write_condition(context.request.headers)
    await check_condition(context.bucket, condition)
    outcome = await _delete(context.bucket, context.ref, condition)
    reply_headers = headers.version_headers(outcome.marker_version_id or context.ref.version_id)
    if outcome.is_delete_marker:
        reply_headers["x-amz-delete-marker"] = "true"
    return Reply(headers=reply_headers, status=204)


async def _delete(bucket: Bucket, ref: ObjectRef, condition: WriteCondition) -> Deleted:
    is_current = ref.version_id in ("", "null")
    old = await bucket.find(ref.key) if is_current and uses_object_records(bucket) else None
    outcome = await bucket.delete(ref, condition)
    if old:
        with suppress(S3Error):  # the sweep takes what is left
            await ObjectRecords(bucket).forget(ref.key, old.etag)
    return outcome


async def delete_objects(context: Context) -> SlowReply:
    if _BODY_DIGESTS.isdisjoint(context.request.headers):
        raise S3Error("InvalidRequest", "DeleteObjects needs Content-MD5 or x-amz-checksum-*.")
    refs, quiet = bodies.parse_delete(await context.read_body())
    return SlowReply(asyncio.create_task(_delete_all(context.bucket, refs, quiet)))


async def _delete_all(bucket: Bucket, refs: list[ObjectRef], quiet: bool) -> Reply:
    distinct = list(dict.fromkeys(refs))
    batch = [ref for ref in distinct if _fits_a_batch(bucket, ref.key)]
    if not batch:
        await bucket.check_exists()
    outcomes = {outcome.target: outcome for outcome in await bucket.delete_many(batch)}
    rest = [ref for ref in distinct if ref not in outcomes]
    outcomes.update(zip(rest, await map_bounded(partial(_delete_alone, bucket), rest), strict=True))
    return Reply(results.deleted((outcomes[ref] for ref in refs), quiet))


def _fits_a_batch(bucket: Bucket, key: str) -> bool:
    # The vendor's XML parser might trim or rewrite the others, and so delete another key.
    if not (bucket.can.batch_delete and key.isprintable() and key == key.strip()):
        return False
    try:
        bucket.check_key(key)
    except S3Error:
        return False
    return True


async def _delete_alone(bucket: Bucket, ref: ObjectRef) -> Deleted:
    try:
        bucket.check_key(ref.key)
        return await _delete(bucket, ref, UNCONDITIONAL)
    except S3Error as error:
        return Deleted(ref, error_code=error.code, error_message=error.message)

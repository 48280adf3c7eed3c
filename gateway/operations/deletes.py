"""DeleteObject and DeleteObjects."""

import asyncio
from collections.abc import Iterable
from dataclasses import replace

from gateway.operations.context import Context
from gateway.operations.replies import MOST_DOCUMENT_BYTES, Reply, SlowReply
from gateway.s3 import bodies, headers, results
from gateway.s3.checksums import CHECKSUM_HEADERS
from gateway.s3.conditions import condition_etag
from gateway.s3.errors import S3Error
from gateway.s3.model import Deleted, ObjectRef, WriteCondition
from gateway.s3.parsing import parse_body
from gateway.store.commit import conditions
from gateway.store.writes import deletes

_BODY_DIGESTS = frozenset({"content-md5", "x-amz-trailer", *CHECKSUM_HEADERS})


async def delete_object(context: Context) -> Reply:
    condition = WriteCondition(
        if_match=condition_etag("If-Match", context.request.headers.get("if-match"))
    )
    outcome = await deletes.delete_object(context.bucket, context.ref, condition)
    reply_headers = headers.version_headers(outcome.marker_version_id or context.ref.version_id)
    if outcome.is_delete_marker:
        reply_headers["x-amz-delete-marker"] = "true"
    return Reply(headers=reply_headers, status=204)


async def delete_objects(context: Context) -> SlowReply:
    if _BODY_DIGESTS.isdisjoint(context.request.headers):
        raise S3Error("InvalidRequest", "DeleteObjects needs Content-MD5 or x-amz-checksum-*.")
    targets, quiet = await parse_body(bodies.parse_delete, await context.read_body())
    for _, condition in targets:  # before anything is deleted
        await conditions.check_can_be_kept(context.bucket, condition)

    outcomes: dict[deletes.Target, Deleted] = {}
    for ref, condition in targets:
        try:
            context.rights.check_key("write", ref.key)
        except S3Error as error:
            outcomes[ref, condition] = deletes.failed(ref, error)
    granted = [target for target in targets if target not in outcomes]
    habits = context.habits

    def document() -> bytes:
        return results.deleted((outcomes[target] for target in targets), quiet)

    async def work() -> Reply:
        await deletes.delete_objects(context.bucket, granted, outcomes)
        if not habits.reads_key_errors:
            _raise_first_error(outcomes[target] for target in targets)
        return Reply(document())

    def error_for_each_key(error: S3Error) -> bytes:
        """Tools look only for the errors of keys, and take any other 200 for a success."""
        for ref, condition in granted:
            outcomes.setdefault((ref, condition), deletes.failed(ref, error))
        return document()

    most_bytes = MOST_DOCUMENT_BYTES + sum(_most_row_bytes(ref) for ref, _ in targets)
    task = asyncio.create_task(work())
    if habits.reads_key_errors:
        return SlowReply(task, habits, late_error=error_for_each_key, most_bytes=most_bytes)
    return SlowReply(task, replace(habits, reads_late_errors=False), most_bytes=most_bytes)


def _most_row_bytes(ref: ObjectRef) -> int:
    """Escaping makes at most 12 bytes of a character. The rest is for an error or a marker's id."""
    return 12 * (len(ref.key) + len(ref.version_id)) + 1024


def _raise_first_error(outcomes: Iterable[Deleted]) -> None:
    for each in outcomes:
        if each.error_code:
            message = f"Not every key was deleted. {each.error_message}"
            raise S3Error(each.error_code, message, details={"Key": each.target.key})

"""Trials of conditional writes, on which clients build locks and commits."""

from collections.abc import Awaitable

from gateway.commands.check.diagnosis import vendor_code
from gateway.commands.check.report import Row
from gateway.commands.check.scratch import Scratch, refusal_of
from gateway.s3.model import WriteCondition

_CREATE_ONLY = WriteCondition(create_only=True)
_OLD, _NEW = b"the old object", b"the new object"


async def guard_on_put(scratch: Scratch, row: Row) -> None:
    if await _guard_applies(scratch, row):
        await scratch.put("guarded-put", _OLD)
        overwrite = scratch.put("guarded-put", _NEW, _CREATE_ONLY)
        await _judge_guard(scratch, row, "guarded-put", overwrite, "a put")


async def guard_at_complete(scratch: Scratch, row: Row) -> None:
    """S3 clients state the condition at Complete alone; the vendors' SDKs also do at Create."""
    if await _guard_applies(scratch, row):
        upload = await scratch.begin("guarded-upload")
        parts = await scratch.put_parts(upload, {1: _NEW})
        await scratch.put("guarded-upload", _OLD)
        overwrite = scratch.complete(upload, parts, _CREATE_ONLY)
        await _judge_guard(scratch, row, "guarded-upload", overwrite, "a multipart upload")


async def if_match_on_put(scratch: Scratch, row: Row) -> None:
    if not scratch.bucket.can.if_match_writes:
        row.assumed = "the vendor has none"
        return row.moot("the gateway refuses it")
    row.assumed = "another ETag stops the put"
    await scratch.put("matched", _OLD)
    overwrite = scratch.put("matched", _NEW, WriteCondition(if_match="0" * 32))
    return await _judge(scratch, row, "matched", overwrite, "If-Match on a put")


async def _guard_applies(scratch: Scratch, row: Row) -> bool:
    bucket = scratch.bucket
    row.assumed = "nothing: it is never relied on" if bucket.can.no_create_only else "it holds"
    if bucket.can.guard_fails_when_versioned and await bucket.versioning():
        row.assumed = "versioning switches it off"
        row.moot("the bucket has versions, so the gateway refuses If-None-Match")
        return False
    return True


async def _judge_guard(
    scratch: Scratch, row: Row, name: str, overwrite: Awaitable[object], write: str
) -> None:
    await _judge(scratch, row, name, overwrite, f"If-None-Match on {write}")
    if scratch.bucket.can.no_create_only:
        row.holds(row.seen)  # of interest only to somebody who thinks of setting create_only


async def _judge(
    scratch: Scratch, row: Row, name: str, overwrite: Awaitable[object], condition: str
) -> None:
    refusal = await refusal_of(overwrite)
    if await scratch.read(name) != _OLD or refusal is None:
        seen = "the object was replaced" if refusal else "the write was accepted"
        row.wrong(seen, f"Do not rely on {condition} here: a write can replace another.")
    elif refusal.code == "PreconditionFailed":
        row.holds(f"refused with {vendor_code(refusal)}")
    else:
        advice = f"Nothing is replaced, but {condition} does not get the 412 that clients expect."
        row.wrong(f"refused with {vendor_code(refusal)}", advice)

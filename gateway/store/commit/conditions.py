"""Conditions on writes: judged here under a lock, left to the vendor's guard, or refused."""

from gateway.s3.conditions import judge_write
from gateway.s3.errors import S3Error, not_implemented
from gateway.s3.model import WriteCondition, Written
from gateway.store.backend.bucket import Bucket
from gateway.store.commit.held_key import HeldKey
from gateway.store.commit.sending import no_refusals
from gateway.store.metadata import metadata_of


def _needs_locks(what: str, reason: str) -> S3Error:
    remedy = "Set `locks` for this bucket in the gateway's settings to have it on any backend"
    return not_implemented(what, f"{reason}. {remedy}")


async def check_can_be_kept(bucket: Bucket, condition: WriteCondition) -> None:
    """Refuses a condition that neither a lock nor the vendor would keep."""
    if bucket.locks or not condition:
        return
    can = bucket.can
    if condition.if_match and not can.if_match_writes:
        raise _needs_locks("If-Match on a write", "this backend cannot check it atomically")
    if condition.if_none_match:
        raise _needs_locks("If-None-Match with an ETag on a write", "this backend cannot check it")
    if condition.create_only:
        if can.no_create_only:
            raise _needs_locks("If-None-Match on a write", can.no_create_only)
        if can.guard_fails_when_versioned and await bucket.versioning():
            reason = "the backend ignores its guard once versioning is enabled or suspended"
            raise _needs_locks("If-None-Match on a write", reason)


async def check_was_kept(bucket: Bucket, condition: WriteCondition, written: Written) -> None:
    """Versioning may have been switched on since `check_can_be_kept`. Not every reply shows it."""
    if bucket.locks or not (condition.create_only and bucket.can.guard_fails_when_versioned):
        return
    with no_refusals():
        is_versioned = written.version_id or await bucket.versioning()
    if is_versioned:
        message = "Versioning was switched on during this write, so its condition went unchecked."
        raise S3Error("ServiceUnavailable", message)


async def judge(held: HeldKey, condition: WriteCondition) -> None:
    """Raises S3's answer unless the condition holds."""
    bucket, state = held.bucket, await held.before()
    etag = "" if state.exists else None
    if condition.if_match not in ("", "*") or condition.if_none_match:
        if state.has_customer_key:
            reason = "the backend shows its ETag only to a request that carries that same key"
            raise not_implemented(
                "An ETag condition on an object under another customer key", reason
            )
        if state.info:
            etag = await metadata_of(bucket).shown_etag(held.ref.key, state.info)
    if not state.exists and condition.if_match:
        await bucket.check_exists()  # a HEAD cannot tell whether it is the bucket that is missing
    judge_write(condition, etag)
    await held.check_lock_is_kept()

"""Deleting many keys in one vendor call, under all of their locks.

A single delete looks at its key first, so that it can tell later whether a lost call has landed.
Here only one key is looked at first, and the others only if the call is lost.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from gateway.concurrency import map_bounded
from gateway.s3.errors import S3Error
from gateway.s3.model import Deleted, ObjectRef
from gateway.store.backend.bucket import Bucket
from gateway.store.backend.key_state import KeyState
from gateway.store.commit.key_lock import free_key_locks
from gateway.store.commit.sending import OutcomeUnknown, no_refusals, send
from gateway.store.locks.lease import Leases
from gateway.store.locks.manager import Locks
from gateway.upstream.caller import CallerGone

LOCKED_KEYS = 100  # in one call


async def delete_free_keys(
    bucket: Bucket, locks: Locks, refs: Sequence[ObjectRef]
) -> list[Deleted]:
    """Has no outcome for a key whose lock is taken, nor for any if the vendor refuses the call."""
    async with free_key_locks(bucket, locks, {ref.key: None for ref in refs}) as by_key:
        if not (free := [ref for ref in refs if ref.key in by_key]):
            return []
        leases = Leases(list(by_key.values()))
        try:
            outcomes = await _delete(bucket, leases, free)
        except S3Error as error:
            if error.status in (500, 503) or isinstance(error, CallerGone):
                raise
            return []  # it may be about one of the keys, or only about bulk deletes
        await leases.check_is_kept()
    return outcomes


def is_server_error(outcome: Deleted) -> bool:
    return bool(outcome.error_code) and S3Error(outcome.error_code).status in (500, 503)


async def _delete(bucket: Bucket, leases: Leases, refs: list[ObjectRef]) -> list[Deleted]:
    backend, before = bucket.backend, None

    async def send_for(some: list[ObjectRef]) -> list[Deleted]:
        call = bucket.dialect.delete_objects(bucket.name, some)
        return await send(bucket, call, leases) if some else []

    def may_send_again() -> bool:
        has_tries_left = leases.is_unbroken() and backend.settings.attempts > 1
        return has_tries_left and backend.upstream.budget.allows_retry(bucket.name)

    # Removing a version twice does no harm, but a second delete marker would show.
    whole_keys = [ref for ref in refs if not ref.version_id]
    with suppress(S3Error):  # deleting needs no permission to read
        before = await KeyState.read(bucket, whole_keys[-1]) if whole_keys else None
    try:
        return await send_for(refs)
    except OutcomeUnknown as lost:
        if lost.can_land or not may_send_again():
            raise
        with no_refusals():
            states = await map_bounded(partial(KeyState.read, bucket), whole_keys)
            marked = await _marked(bucket, dict(zip(whole_keys, states, strict=True)))
            rest = await send_for([ref for ref in refs if ref not in marked])
        # A marker may be an earlier delete's, unless all shows that the whole call has landed.
        has_landed = lost.is_reply_lost and len(marked) == len(whole_keys) and leases.is_unbroken()
        if has_landed and before is not None and states[-1] != before:
            return rest + [Deleted(ref, True, marker_id) for ref, marker_id in marked.items()]
        return rest + [
            Deleted(ref, error_code=lost.code, error_message=lost.message) for ref in marked
        ]


async def _marked(bucket: Bucket, states: dict[ObjectRef, KeyState]) -> dict[ObjectRef, str]:
    """The keys that a delete marker may hide, each with the marker's id if a HEAD has named it."""
    may_be_unnamed = bucket.can.may_ignore_parameters and await bucket.versioning()
    return {
        ref: state.delete_marker_id
        for ref, state in states.items()
        if state.delete_marker_id or (may_be_unnamed and not state.exists)
    }

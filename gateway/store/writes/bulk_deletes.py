"""Deleting many keys in one vendor call, under all of their locks.

A single delete looks at its key first, so that it can tell later whether a lost call has landed.
Here only one key is looked at first, and the others only if the call is lost.
"""

from collections.abc import Sequence
from contextlib import suppress

from gateway.concurrency import map_bounded
from gateway.s3.errors import S3Error
from gateway.s3.model import Deleted, ObjectRef
from gateway.store.backend.bucket import Bucket
from gateway.store.backend.key_state import KeyState
from gateway.store.commit.key_lock import free_key_locks
from gateway.store.commit.sending import OutcomeUnknown, no_refusals, send
from gateway.store.locks.lease import Leases
from gateway.store.locks.manager import Locks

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
            if error.code not in ("AccessDenied", "NotImplemented", "MalformedXML"):
                raise
            return []  # it may be about one of the keys, or only about bulk deletes
        await leases.check_is_kept()
    return outcomes


def is_server_error(outcome: Deleted) -> bool:
    return bool(outcome.error_code) and S3Error(outcome.error_code).status in (500, 503)


async def _delete(bucket: Bucket, leases: Leases, refs: list[ObjectRef]) -> list[Deleted]:
    backend, witness = bucket.backend, refs[0]

    async def send_for(some: list[ObjectRef]) -> list[Deleted]:
        call = bucket.dialect.delete_objects(bucket.name, some)
        return await send(bucket, call, leases) if some else []

    def may_send_again() -> bool:
        has_tries_left = leases.is_unbroken() and backend.settings.attempts > 1
        return has_tries_left and backend.upstream.budget.allows_retry(bucket.name)

    before = None
    with suppress(S3Error):  # deleting needs no permission to read
        before = await KeyState.read(bucket, witness)
    try:
        return await send_for(refs)
    except OutcomeUnknown as lost:
        if lost.can_land or not may_send_again():
            raise
        with no_refusals():
            has_landed = before is not None and await KeyState.read(bucket, witness) != before
            marked = await _with_markers(bucket, refs)
            await _check_is_unbroken(leases, lost)
            rest = await send_for([ref for ref in refs if ref not in marked])
        # A marker may be an earlier delete's, and a second one would show.
        return rest + [
            Deleted(ref, True, marker_id) if has_landed else _in_doubt(ref, lost)
            for ref, marker_id in marked.items()
        ]


async def _with_markers(bucket: Bucket, refs: list[ObjectRef]) -> dict[ObjectRef, str]:
    """The keys that a delete marker hides now, with its id. For the rest a repeat does no harm."""
    whole_keys = [ref for ref in refs if not ref.version_id]
    states = await map_bounded(lambda ref: KeyState.read(bucket, ref), whole_keys)
    marker_ids = (state.delete_marker_id for state in states)
    return {ref: each for ref, each in zip(whole_keys, marker_ids, strict=True) if each}


async def _check_is_unbroken(leases: Leases, lost: OutcomeUnknown) -> None:
    await leases.check_is_kept()
    if not leases.is_unbroken():
        raise OutcomeUnknown(lost)


def _in_doubt(ref: ObjectRef, lost: OutcomeUnknown) -> Deleted:
    return Deleted(ref, error_code=lost.code, error_message=lost.message)

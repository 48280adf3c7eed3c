"""Trials of conditional writes, on which clients build locks and commits.

They reach the vendor beneath the gateway's locks. Where the bucket has locks, the gateway judges
each condition itself, so a vendor that ignores one does no harm.
"""

import asyncio
import secrets
from collections.abc import Awaitable, Callable

from gateway.commands.check.diagnosis import vendor_code
from gateway.commands.check.report import Row
from gateway.commands.check.scratch import Scratch, is_refusal, refusal_of
from gateway.dialects.faults import Fault, VendorError
from gateway.s3.limits import KIB
from gateway.s3.model import WriteCondition

RACES = 10
RACERS = 8
_RACED_BYTES = 16 * KIB
_CREATE_ONLY = WriteCondition(create_only=True)
_OLD, _NEW = b"the old object", b"the new object"
_LOCKS_COPE = "The bucket's locks keep the condition, for writers that go through the gateway."

# Changes the named object, if the condition holds.
Write = Callable[[Scratch, str, WriteCondition], Awaitable[object]]


async def put(scratch: Scratch, name: str, condition: WriteCondition) -> None:
    await scratch.put(name, _NEW, condition)


async def copy(scratch: Scratch, name: str, condition: WriteCondition) -> None:
    etag = await scratch.put_for_etag(f"{name}-source", _NEW)
    await scratch.copy(f"{name}-source", etag, name, condition)


async def complete(scratch: Scratch, name: str, condition: WriteCondition) -> None:
    """S3 clients state the condition at Complete alone; the vendors' SDKs also do at Create."""
    upload = await scratch.begin(name)
    await scratch.complete(upload, await scratch.put_parts(upload, {1: _NEW}), condition)


async def delete(scratch: Scratch, name: str, condition: WriteCondition) -> None:
    await scratch.delete(name, condition)


async def guard(write: Write, scratch: Scratch, row: Row) -> None:
    if not await _guard_applies(scratch, row):
        return
    if write is copy and not scratch.bucket.can.copy:
        row.moot("the vendor has no copy")
        return
    name = f"guarded-{write.__name__}"
    await scratch.put(name, _OLD)
    if await _is_stopped(scratch, row, write, name, _CREATE_ONLY):
        await _check_is_let_through(scratch, row, write(scratch, f"{name}-new", _CREATE_ONLY))
    _waive_if_unused(scratch, row)


async def if_match(write: Write, scratch: Scratch, row: Row) -> None:
    if not _if_match_applies(scratch, row):
        return
    row.assumed = "another ETag stops it"
    name = f"matched-{write.__name__}"
    matching = WriteCondition(if_match=await scratch.put_for_etag(name, _OLD))
    if not await _is_stopped(scratch, row, write, name, WriteCondition(if_match="0" * 32)):
        return
    await _check_is_let_through(scratch, row, write(scratch, name, matching))
    if not row.is_bad and write is not delete:
        # A store that compares ETags only where it finds an object lets a write undo a delete.
        await refusal_of(write(scratch, f"{name}-absent", matching))
        if await scratch.content(f"{name}-absent") is not None:
            _not_kept(scratch, row, "accepted for a key that does not exist")


async def racing_creators(scratch: Scratch, row: Row) -> None:
    async def on_a_new_key(name: str) -> WriteCondition:
        return _CREATE_ONLY

    if await _guard_applies(scratch, row):
        if not scratch.bucket.can.no_create_only:
            row.assumed = "one wins"
        await _races(scratch, row, "race-to-create", on_a_new_key)
        _waive_if_unused(scratch, row)


async def racing_replacers(scratch: Scratch, row: Row) -> None:
    async def on_one_etag(name: str) -> WriteCondition:
        return WriteCondition(if_match=await scratch.put_for_etag(name, _OLD))

    if _if_match_applies(scratch, row):
        row.assumed = "one wins"
        await _races(scratch, row, "race-to-replace", on_one_etag)


async def _guard_applies(scratch: Scratch, row: Row) -> bool:
    bucket = scratch.bucket
    row.assumed = "nothing: it is never relied on" if bucket.can.no_create_only else "it holds"
    if bucket.backend.settings.honours_conditions is False:
        row.moot(f"honours_conditions is false, so {_in_its_place(scratch)}")
        return False
    if bucket.can.guard_fails_when_versioned and await bucket.versioning():
        row.assumed = "versioning switches it off"
        row.moot(f"the bucket has versions, so {_in_its_place(scratch)}")
        return False
    return True


def _if_match_applies(scratch: Scratch, row: Row) -> bool:
    if scratch.bucket.backend.settings.honours_conditions is False:
        row.assumed = "nothing: it is never sent"
        row.moot(f"honours_conditions is false, so {_in_its_place(scratch)}")
    elif not scratch.bucket.can.if_match_writes:
        row.assumed = "the vendor has none"
        row.moot(_in_its_place(scratch))
    return scratch.bucket.can.if_match_writes


def _in_its_place(scratch: Scratch) -> str:
    if scratch.bucket.locks:
        return "locks keep the condition"
    return "the gateway refuses the condition, for want of locks"


def _waive_if_unused(scratch: Scratch, row: Row) -> None:
    """Without locks, the gateway refuses a condition that it would not trust the vendor with."""
    bucket = scratch.bucket
    if bucket.can.no_create_only and not (bucket.locks and row.is_bad):
        row.holds(row.seen)  # of interest only to somebody who thinks of setting create_only


async def _is_stopped(
    scratch: Scratch, row: Row, write: Write, name: str, false_condition: WriteCondition
) -> bool:
    refusal = await refusal_of(write(scratch, name, false_condition))
    if refusal is None:
        _not_kept(scratch, row, "the write was accepted")
    elif await scratch.content(name) != _OLD:
        _not_kept(scratch, row, "refused, but the object was changed")
    elif refusal.code == "PreconditionFailed":
        row.holds(f"refused with {vendor_code(refusal)}")
        return True
    else:
        harm = "Nothing is replaced, but clients do not get the answer that they expect."
        row.wrong(f"refused with {vendor_code(refusal)}", f"{harm} {_remedy(scratch)}".strip())
    return False


async def _check_is_let_through(scratch: Scratch, row: Row, write: Awaitable[object]) -> None:
    if refusal := await refusal_of(write):
        seen = f"refused with {vendor_code(refusal)} although the condition held"
        row.wrong(seen, f"Such writes will always fail. {_remedy(scratch)}".strip())


async def _races(
    scratch: Scratch, row: Row, folder: str, prepare: Callable[[str], Awaitable[WriteCondition]]
) -> None:
    won = 0
    for number in range(RACES):
        name = f"{folder}/{number}"
        condition = await prepare(name)
        bodies = [secrets.token_bytes(_RACED_BYTES) for _ in range(RACERS)]
        winners = await _race(scratch, name, bodies, condition)
        if len(winners) > 1:
            return _not_kept(scratch, row, f"{len(winners)} of {RACERS} writers won one race")
        if await scratch.content(name) not in (winners or (None, _OLD)):
            return _not_kept(scratch, row, "a writer that was refused replaced the object")
        won += len(winners)
    if not won:
        return row.failed("every writer was refused", "Mend the other conditions, or try again.")
    return row.holds(f"one winner among {RACERS} writers, {won} of {RACES} times")


async def _race(
    scratch: Scratch, name: str, bodies: list[bytes], condition: WriteCondition
) -> list[bytes]:
    """The bodies whose puts were acknowledged."""
    puts = (scratch.put(name, body, condition) for body in bodies)
    winners, failures = [], []
    for body, end in zip(bodies, await asyncio.gather(*puts, return_exceptions=True), strict=True):
        if not isinstance(end, BaseException):
            winners.append(body)
        # A vendor may slow down writers of one key, which is a way of losing too.
        elif not (
            isinstance(end, VendorError) and (is_refusal(end) or end.fault is Fault.THROTTLED)
        ):
            failures.append(end)
    if failures and len(winners) < 2:  # two winners prove a fault, whatever became of the rest
        raise failures[0]
    return winners


def _not_kept(scratch: Scratch, row: Row, seen: str) -> None:
    if scratch.bucket.locks:
        row.harmless(seen, _LOCKS_COPE)
    else:
        row.wrong(seen, f"One write can silently undo another. {_remedy(scratch)}")


def _remedy(scratch: Scratch) -> str:
    bucket, steps = scratch.bucket, []
    if "honours_conditions" in bucket.dialect.options:
        steps.append("Set honours_conditions: false on this backend.")
    elif bucket.backend.settings.create_only:
        steps.append("Remove create_only from this backend.")
    if not bucket.locks:
        steps.append("Set locks for this bucket, so that the gateway keeps conditions itself.")
    return " ".join(steps)

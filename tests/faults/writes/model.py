"""What each write may have done to its key, and when. The admitted races are all in this file."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from tests.faults.writes import history as h

DAMAGED_PUT = "a damaged streamed put replaced the older object"
DAMAGED_PART = "a damaged part was merged after its verdict was lost"
REMOVAL = "removing a damaged put hit a newer write"
SHARED_RECORD = "writes of identical bytes mixed up their metadata"
PAUSED_SEND = "a gateway was paused between its last look and its send"
RACES = (DAMAGED_PUT, DAMAGED_PART, REMOVAL, SHARED_RECORD, PAUSED_SEND)

# How long a busy machine may take from a gateway's last look to the arrival of its call.
SCHEDULING_SECONDS = 0.5
_REMOVAL_SECONDS = 15
_REFUSALS = (h.MISSING, h.UNMET, h.CONFLICT, h.CUT_SHORT)


class Value(NamedTuple):
    """An object. A key without one has the value None."""

    content: str
    size: int
    stamp: str | None  # None: any
    etag: str  # empty if the writer was never told
    readable_until: float = math.inf


@dataclass(eq=False)
class Effect:
    """Between `start` and `end`, the key may get one of `values`."""

    write: h.Operation
    start: float
    end: float
    values: tuple
    race: str = ""
    is_checked: bool = True  # the write's condition held at that moment
    is_damage: bool = False
    removes: Value | None = None  # it only takes this damaged object away


def calls_of(write, key):
    """The vendor calls that could commit this write, whenever they came after its start."""

    def fits(call):
        if call.kind == h.PUT:
            return write.kind != h.DELETE and call.content == write.content
        if call.kind == h.COMPLETE:
            return write.kind == h.COPY or call.upload == write.upload
        return call.kind == write.kind

    return [call for call in _later_calls(write, key) if fits(call)]


def _later_calls(operation, key):
    return [
        call
        for call in key.calls
        if call.gateway == operation.gateway and call.arrived >= operation.start
    ]


def over(write, key):
    """When its client had an answer or had gone, and the calls sent until then had ended."""
    records = [call for call in _later_calls(write, key) if call.kind == h.RECORD]
    sent = [call for call in calls_of(write, key) + records if call.arrived <= write.end]
    return max([write.end, *(call.ended for call in sent)])


def _pauses(history, gateway):
    return [
        outage
        for outage in history.outages
        if outage.kind in (h.PAUSE, h.HARNESS_PAUSE) and outage.gateway in (None, gateway)
    ]


def left_during_send(write, call, history):
    """The client went so shortly before the call that the gateway may not have known."""
    if write.answer != h.NO_ANSWER or call.arrived <= write.end:
        return False
    paused = sum(
        max(0, min(pause.end, call.arrived) - max(pause.start, write.end))
        for pause in _pauses(history, write.gateway)
        if write.start < pause.start or pause.kind == h.HARNESS_PAUSE
    )
    return call.arrived - write.end - paused < SCHEDULING_SECONDS


def _lease_lapsed_during_send(write, call, key, history):
    """The call is the first thing that a paused gateway did for this key when it woke."""
    for pause in _pauses(history, write.gateway):
        if pause.kind == h.PAUSE and write.start < pause.start < call.arrived:
            # A gateway that woke to a reply, or asked something else first, had time to look.
            had_time = any(
                other.fault == h.PAUSE or pause.end < other.arrived
                for other in _later_calls(write, key)
                if other.ended > pause.start and other.arrived < call.arrived
            )
            if not had_time and pause.end <= call.arrived < pause.end + SCHEDULING_SECONDS:
                return history.has_locks
    return False


def effects_on(key, history, stamps_of):
    """`stamps_of(content, time)` is the metadata that was sent with those bytes until then."""
    aborted = {op.upload for op in key.operations if op.kind == h.ABORT and op.answer == h.OK}
    effects = []
    for write in key.operations:
        if write.kind not in h.WRITES or write.answer in _REFUSALS or write.upload in aborted:
            continue
        values = _values_of(write, key, stamps_of)
        effect = Effect(write, write.start, over(write, key), values)
        effects.append(_with_damaged_part(effect, key))
        for call in calls_of(write, key):
            stray = replace(effect, start=call.arrived, end=call.ended, race=PAUSED_SEND)
            is_stray = left_during_send(write, call, history)
            if is_stray:
                effects.append(stray)
            if not (is_stray or call.arrived <= write.end):
                continue
            if _lease_lapsed_during_send(write, call, key, history):
                effects.append(replace(stray, is_checked=False))
            if call.damaged_to and call.status == 200 and _may_be_stored_damaged(write, h.PUT):
                effects += _damage(write, call, key, history)
    return effects


def _values_of(write, key, stamps_of):
    if write.kind == h.DELETE:
        return (None,)
    etag = write.content if write.kind == h.PUT else write.etag
    if write.kind == h.COMPLETE:
        etag = next((op.etag for op in attempts(write, key) if op.answer == h.OK), "")
    stamps = stamps_of(write.content, write.end) if write.keeps_metadata else [write.stamp]
    return tuple(Value(write.content, write.size, stamp, etag) for stamp in stamps)


def attempts(write, key):
    """All Completes of one upload are one write. Any other request is a write of its own."""
    if write.kind != h.COMPLETE:
        return [write]
    return [op for op in key.operations if op.kind == h.COMPLETE and op.upload == write.upload]


def _may_be_stored_damaged(operation, kind):
    is_unguarded = operation.size > h.BUFFERED_BYTES and not operation.has_md5
    return operation.kind == kind and is_unguarded and operation.answer != h.OK


def _with_damaged_part(effect, key):
    write = effect.write
    if write.resumed_part in ("", write.content):
        return effect
    for part in key.operations:
        if part.upload != write.upload or part.kind != h.PART:
            continue
        for call in _later_calls(part, key):
            is_verdict_lost = not call.is_answered or part.answer == h.NO_ANSWER
            is_merged = call.damaged_to == write.resumed_part
            if is_merged and is_verdict_lost and _may_be_stored_damaged(part, h.PART):
                values = tuple(value._replace(content=call.damaged_to) for value in effect.values)
                return replace(effect, values=values, race=DAMAGED_PART)
    return effect


def removals_after(damage, key):
    return [
        call
        for call in key.calls
        if (call.kind, call.gateway) == (h.DELETE, damage.gateway)
        and 0 <= call.arrived - damage.ended < _REMOVAL_SECONDS
    ]


def _damage(put, damage, key, history):
    afterwards = [call for call in _later_calls(put, key) if call.arrived >= damage.ended]
    was_hindered = (
        not damage.is_answered
        or put.answer == h.NO_ANSWER
        or any(call.fault and call.arrived < put.end for call in afterwards)
        or any(out.start < put.end and put.start < out.end for out in history.outages)
    )
    until = math.inf if was_hindered else put.end
    # Where metadata is in records, it is filed under the ETag that the object should have had.
    stamp = None if history.metadata_in_records else put.stamp
    value = Value(damage.damaged_to, put.size, stamp, damage.damaged_to, until)
    yield Effect(put, damage.arrived, damage.ended, (value,), DAMAGED_PUT, is_damage=True)

    looked = min((call.arrived for call in afterwards if call.kind == h.HEAD), default=math.inf)
    for removal in removals_after(damage, key):
        effect = Effect(put, removal.arrived, removal.ended, (None,), DAMAGED_PUT, is_checked=False)
        yield replace(effect, removes=value)
        has_rival = any(
            call.kind in (h.PUT, h.COPY, h.COMPLETE)
            and call.status == 200
            and looked < call.ended
            and call.arrived < removal.ended
            for call in key.calls
        )
        is_own = removal.arrived <= put.end or put.answer == h.NO_ANSWER
        if has_rival and is_own and not history.has_locks and key.bucket_kind != h.VERSIONED:
            yield replace(effect, race=REMOVAL)


def record_sharer(read, value, effects):
    """A write of the same bytes that raced or failed, and so may have left its metadata."""

    def writers(stamp):
        return [
            effect
            for effect in effects
            if effect.start < read.end
            and any(v and (v.content, v.stamp) == (value.content, stamp) for v in effect.values)
        ]

    for other in writers(read.stamp):
        for own in writers(value.stamp):
            has_raced = other.start < own.end or other.end > read.start
            if own.start < other.end and (has_raced or other.write.answer != h.OK):
                return other.write
    return None

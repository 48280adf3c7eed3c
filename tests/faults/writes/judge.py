"""The verdict on a recorded history."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from tests.faults.writes import history as h
from tests.faults.writes import model
from tests.faults.writes.search import Deadline, Step, explain

NEVER_SENT = "reads of bytes or metadata that no write sent"
LOST = "acknowledged writes lost, or replaced by one that was over"
REFUSED_BUT_DONE = "refused writes that took effect"
STALE_LISTING = "listings that miss an acknowledged write"
TWO_CREATORS = "keys with two creators"
LOST_SWAP = "compare-and-swaps lost"
WRONG_REFUSAL = "conditions refused although they held"
ABORTED_AND_COMPLETED = "uploads both aborted and completed"
SENT_FOR_NOBODY = "commits sent after the client had gone"
WRONG_ANSWER = "errors that S3 would not give"
VIOLATIONS = (
    NEVER_SENT,
    LOST,
    REFUSED_BUT_DONE,
    STALE_LISTING,
    TWO_CREATORS,
    LOST_SWAP,
    WRONG_REFUSAL,
    ABORTED_AND_COMPLETED,
    SENT_FOR_NOBODY,
    WRONG_ANSWER,
)


class Violation(NamedTuple):
    kind: str
    key: h.KeyHistory
    culprit: h.Operation | h.VendorCall

    def __str__(self):
        return f"{self.kind}: {self.key.name}\n{h.describe(self.key, self.culprit)}"


@dataclass
class Verdict:
    violations: list = field(default_factory=list)
    races: Counter = field(default_factory=Counter)  # those without which a read has no explanation

    def count(self, kind):
        return sum(violation.kind == kind for violation in self.violations)


def judge(history):
    verdict, known = Verdict(), _Known(history)
    for key in history.keys.values():
        case = _Case(key, history, known)
        verdict.violations += [Violation(kind, key, culprit) for kind, culprit in case.violations()]
        verdict.races.update(race for race, _ in case.excuses)
    return verdict


class _Known:
    """What the clients sent and learnt about bytes, under any key."""

    def __init__(self, history):
        self._content_by_etag, self._stamps = {}, defaultdict(list)
        for key in history.keys.values():
            for op in key.operations:
                if op.content and op.etag and not op.resumed_part:
                    self._content_by_etag.setdefault(op.etag, op.content)
                if op.content and op.stamp is not None:
                    self._stamps[op.content].append((op.start, op.stamp))

    def stamps_of(self, content, time):
        return sorted({stamp for start, stamp in self._stamps[content] if start < time})

    def may_have_etag(self, value, etag):
        if value.etag:
            return value.etag == etag
        if "-" not in etag:
            return value.content == etag
        return self._content_by_etag.get(etag, value.content) == value.content


class _Case:
    """One key. Its state is a stack of values: a damaged version hides what is under it."""

    def __init__(self, key, history, known):
        self._key, self._history, self._known = key, history, known
        self._effects = model.effects_on(key, history, known.stamps_of)
        self.excuses = set()

    def violations(self):
        for op in self._key.operations:
            if not _is_possible_answer(op):
                yield WRONG_ANSWER, op
            elif op.kind == h.LIST and op.answer in (h.OK, h.MISSING):
                yield from self._check_listing(op)
            elif op.kind == h.GET_VERSION and op.answer in (h.OK, h.MISSING, "NoSuchVersion"):
                yield from self._check_version(op)
        yield from self._check_calls()
        yield from [*self._check_aborts(), *self._check_bytes()] or self._check_order()

    def _shows(self, read, value, *, any_metadata=False):
        if value is None or read.answer != h.OK:
            return value is None and read.answer == h.MISSING
        return (
            read.size == value.size
            and read.content in (None, value.content)
            and self._known.may_have_etag(value, read.etag)
            and (any_metadata or None in (read.stamp, value.stamp) or read.stamp == value.stamp)
            and (read.kind == h.LIST or read.start < value.readable_until)
        )

    def _acknowledged(self):
        return [op for op in self._key.operations if op.kind in h.WRITES and op.answer == h.OK]

    def _check_listing(self, listing):
        """A listing may lag behind reads, but not behind an acknowledgement."""
        floor = max(
            (
                min(attempt.start for attempt in model.attempts(write, self._key))
                for write in self._acknowledged()
                if write.end < listing.start
            ),
            default=-math.inf,
        )
        if listing.answer == h.MISSING and floor == -math.inf:
            return
        sources = [
            effect
            for effect in self._effects
            if effect.start < listing.end
            and effect.end >= floor
            and not (effect.removes and self._key.bucket_kind == h.VERSIONED)
            and any(self._shows(listing, value) for value in effect.values)
        ]
        if not sources:
            yield STALE_LISTING, listing
        elif all(effect.race for effect in sources):
            self.excuses.add((sources[0].race, sources[0].write))

    def _check_version(self, read):
        """No client deletes a version, so each acknowledged one stays as it is."""
        made = [effect for effect in self._effects if effect.write.version == read.version]
        if not any(self._shows(read, value) for effect in made for value in effect.values):
            yield (NEVER_SENT if read.answer == h.OK else LOST), read

    def _check_aborts(self):
        completed = {write.upload for write in self._acknowledged()}
        for op in self._key.operations:
            if op.kind == h.ABORT and op.answer == h.OK and op.upload in completed:
                yield ABORTED_AND_COMPLETED, op

    def _check_bytes(self):
        """Apart from the search, which stops at a key's first violation."""
        sent = {op.content for op in self._key.operations if op.kind in h.WRITES}
        sent |= {value.content for effect in self._effects for value in effect.values if value}
        for op in self._key.operations:
            if op.kind == h.GET and op.answer == h.OK and op.content not in sent:
                yield NEVER_SENT, op

    def _check_calls(self):
        key, wanted = self._key, set()
        for write in key.operations:
            if write.kind in h.WRITES:
                wanted.update(
                    call
                    for call in model.calls_of(write, key)
                    if call.arrived <= write.end
                    or model.left_during_send(write, call, self._history)
                )
        for call in key.calls:
            if call.damaged_to and call.kind == h.PUT:
                wanted.update(model.removals_after(call, key))
        # Bytes that no client sent belong to no write. It is the reads that judge those.
        sent = {"", *(op.content for op in key.operations if op.kind in h.WRITES)}
        for call in key.calls:
            if call.kind in h.WRITES and call.content in sent and call not in wanted:
                yield SENT_FOR_NOBODY, call

    def _check_order(self):
        steps = [self._step_of(effect) for effect in self._effects]
        deadlines = [Deadline(op.end, _token(op), op) for op in self._acknowledged()]
        for op in self._key.operations:
            if look := self._look_of(op):
                steps.append(Step(op.start, op.end, look, op))
                deadlines.append(Deadline(op.end, op, op))
        missed, excuses = explain((None,), steps, deadlines)
        self.excuses |= excuses
        if missed:
            yield self._name_of_failure(missed.blame), missed.blame

    def _step_of(self, effect):
        write = effect.write
        excuse = (effect.race, write.upload or write) if effect.race else None

        def outcomes(state):
            if effect.removes:
                return [(tuple(value for value in state if value != effect.removes), None)]
            if effect.is_checked and not self._condition_may_hold(write, state[-1]):
                return []
            if not effect.is_damage:
                return [((value,), excuse) for value in effect.values]
            under = state if self._key.bucket_kind == h.VERSIONED else (None,)
            return [((*under, value), excuse) for value in effect.values if value not in under]

        if effect.is_damage or effect.removes or effect.race == model.REMOVAL:
            return Step(effect.start, effect.end, outcomes)
        # A plain write may land twice: its gateway sends it again when a reply is lost.
        once = effect.is_checked and (write.is_conditional or write.kind == h.COMPLETE)
        return Step(effect.start, effect.end, outcomes, _token(write), once)

    def _condition_may_hold(self, write, value):
        if write.if_match:
            return value is not None and self._known.may_have_etag(value, write.if_match)
        return value is None or not write.create_only

    def _look_of(self, op):
        """What an operation that changed nothing says about the state."""

        def read(state):
            value = state[-1]
            if self._shows(op, value):
                return [(state, None)]
            if self._history.metadata_in_records and self._shows(op, value, any_metadata=True):
                sharer = model.record_sharer(op, value, self._effects)
                return [(state, (model.SHARED_RECORD, sharer))] if sharer else []
            return []

        def refusal(state):
            value = state[-1]
            if op.answer == h.MISSING:
                return [(state, None)] if value is None else []
            is_unmet = value is not None and (op.create_only or value.etag != op.if_match)
            return [(state, None)] if is_unmet else []

        if op.kind in (h.GET, h.HEAD) and op.answer in (h.OK, h.MISSING):
            return read
        # A copy's refusal may be about its source.
        if op.is_conditional and op.kind != h.COPY and op.answer in (h.UNMET, h.MISSING):
            return refusal
        return None

    def _name_of_failure(self, op):
        if op.kind in h.WRITES:
            if op.answer != h.OK:
                return WRONG_REFUSAL
            return TWO_CREATORS if op.create_only else LOST_SWAP if op.if_match else LOST
        earlier = [effect for effect in self._effects if effect.start < op.end]
        if op.answer != h.OK or any(self._shows(op, v) for each in earlier for v in each.values):
            return LOST
        was_sent = any(
            write.stamp == op.stamp and (op.content or op.etag) == write.content
            for write in self._key.operations
            if write.kind in h.WRITES and write.start < op.end
        )
        return REFUSED_BUT_DONE if was_sent else NEVER_SENT


def _token(write):
    return write.upload or write


def _is_possible_answer(op):
    if op.answer == h.MISSING:
        return op.kind in (*h.READS, h.COPY) or bool(op.if_match)
    if op.answer == h.UNMET:
        return op.is_conditional or op.kind == h.COPY
    if op.answer == h.CONFLICT:
        return op.is_conditional
    if op.answer == "NoSuchUpload":
        return bool(op.upload)
    if op.answer == "InvalidPart":
        return bool(op.resumed_part)  # a late call may have replaced the part since it was listed
    if op.answer == "NoSuchVersion":
        return op.kind == h.GET_VERSION
    return op.answer in (h.OK, h.NO_ANSWER, h.CUT_SHORT, *h.SERVER_ERRORS)

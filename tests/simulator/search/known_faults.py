"""The faults that the searches find in today's protocol, and how to know each one again.

A violation that fits none of these is new. test_known_faults.py tells each one as a story. When a
fault is mended, its entry goes.
"""

from collections.abc import Callable
from typing import NamedTuple

from tests.simulator.judge import rules
from tests.simulator.judge.case import Case
from tests.simulator.rig import faults, setups
from tests.simulator.rig import history as h


class _Facts:
    """About one violation."""

    def __init__(self, history, finding):
        self.case, self.setup, self.rule = Case(history), history.setup, finding.rule
        self.request = finding.request or h.Request("", "")
        self.kind, self.time = self.request.kind, finding.time
        self.landing = finding.culprit if isinstance(finding.culprit, h.Landing) else None

    def breaks(self, *broken):
        return self.rule in broken

    @property
    def is_second_try(self):
        """The gateway sent the change again, and that landed twice."""
        if not self.breaks(rules.TWICE, rules.REFUSED_BUT_DONE):
            return False
        kind = self.landing.call.kind
        return any(call.kind == kind and call.nth > 1 for call in self.case.calls(self.request))

    @property
    def adds_a_version(self):
        return self.landing.after[-1:] and self.landing.after[-1].id != h.NULL

    @property
    def is_after_the_answer(self):
        return self.request.answer == h.OK and self.request.end < self.time

    @property
    def is_attribute_call(self):
        return self.kind in (h.SET_TAGS, h.SET_ACL) and self.setup.cloud != "jss"

    @property
    def source_at_landing(self):
        return h.version_in(self.landing.before, self.request.source_version)

    def others(self, *kinds):
        """Requests for the same key."""
        requests = self.case.on_key[self.request.key]
        return [each for each in requests if each.kind in kinds and each is not self.request]

    def has_failed(self, kind, *fault_kinds):
        """Some call of this kind met such a fault."""
        calls = (call for call in self.case.history.calls if call.kind == kind)
        return any(call.has_fault(*fault_kinds or faults.KINDS) for call in calls)


class KnownFault(NamedTuple):
    summary: str
    fits: Callable


KNOWN_FAULTS = {
    "P1": KnownFault(
        "a copy is sent again after a failed look, and lands on a later write",
        lambda v: (
            v.is_second_try
            and v.setup.locks
            and v.landing.call.kind == h.COPY
            and v.request.end < v.time
            and v.landing.before[-1:] != v.case.landings(v.request)[0].after[-1:]
        ),
    ),
    "P7": KnownFault(
        "a change that is sent again makes two versions, or two delete markers",
        lambda v: v.is_second_try and not v.is_attribute_call and v.adds_a_version,
    ),
    "P2": KnownFault(
        "without locks, a delete is sent again and removes a later write",
        lambda v: v.is_second_try and not v.setup.locks and v.kind == h.DELETE,
    ),
    "P3": KnownFault(
        "a Complete's result is not recorded, and a repeat after an overwrite gets NoSuchUpload",
        lambda v: (
            v.breaks(rules.UNTRUE_ERROR)
            and (v.kind, v.request.answer) == (h.COMPLETE, "NoSuchUpload")
            and v.has_failed("write-result-record")
        ),
    ),
    "P4": KnownFault(
        "a call that sets tags or an ACL lands late, on a later write",
        lambda v: (
            v.is_attribute_call
            and v.breaks(rules.TWICE, rules.OVERTAKEN)
            and v.request.end < v.time
        ),
    ),
    "P5": KnownFault(
        "a copy onto itself brings back metadata that was replaced while it ran",
        lambda v: (
            v.breaks(rules.STALE_COPY)
            and v.source_at_landing is not None
            and v.source_at_landing.content == v.landing.after[-1].content
            and v.request.stamp is None
            and v.source_at_landing.stamp != v.landing.after[-1].stamp
        ),
    ),
    "P6": KnownFault(
        "a copy onto itself from the version null brings back bytes that were replaced",
        lambda v: v.breaks(rules.STALE_COPY) and v.request.source_version == h.NULL,
    ),
    "P8": KnownFault(
        "an encrypted put lands again after its answer, which changes its ETag",
        lambda v: (
            v.is_second_try
            and v.request.encryption in (h.KMS, h.CUSTOMER_KEY)
            and v.kind == h.PUT
            and v.is_after_the_answer
        ),
    ),
    "P13a": KnownFault(
        "after a merge of unknown outcome, a denied look-up blocks the key for good",
        lambda v: v.breaks(rules.BLOCKED) and v.request.answer == "AccessDenied",
    ),
    "P13b": KnownFault(
        "after a merge of unknown outcome, an abort does not free the key if records are off",
        lambda v: (
            v.breaks(rules.BLOCKED)
            and not v.setup.shares_records
            and any(each.answer == h.OK for each in v.others(h.ABORT))
        ),
    ),
    "P20": KnownFault(
        "a replica that keeps records elsewhere takes a running merge for an abort",
        lambda v: (
            v.breaks(rules.OVERTAKEN, rules.BROKEN_CONDITION)
            and v.kind == h.COMPLETE
            and {each.records for each in v.setup.replicas} == {setups.ON, setups.ELSEWHERE}
        ),
    ),
}


def name_of(history, finding):
    """The known fault's name, or else the rule that was broken."""
    facts = _Facts(history, finding)
    return next((name for name, each in KNOWN_FAULTS.items() if each.fits(facts)), finding.rule)

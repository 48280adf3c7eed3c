"""Bucket settings: what changes them, what answers say of them, and who may read unsigned."""

from collections import defaultdict

from tests.simulator.judge import rules
from tests.simulator.judge.rules import Finding
from tests.simulator.rig import faults
from tests.simulator.rig import history as h
from tests.simulator.rig.bucket_settings import LIFECYCLE, POLICY

KINDS = (h.SET_SETTING, h.GET_SETTING, h.UNSIGNED_GET)
_CLOSING_SECONDS = 5
_UNSET = ("NoSuchTagSet", "NoSuchLifecycleConfiguration", "NoSuchBucketPolicy")


def check(case):
    held, landings = defaultdict(lambda: h.Timeline("")), defaultdict(list)
    for landing in case.history.setting_landings:
        request = case.sender_of(landing.call)
        earlier, timeline = landings[landing.setting], held[landing.setting]
        if rule := _rule_broken_by(case, landing, request, earlier, timeline):
            yield Finding(rule, landing.time, landing.call, request)
        earlier.append(landing)
        timeline.set(landing.time, landing.word)
    for request in case.history.requests:
        if request.kind in KINDS and (rule := _judge_answer(case, request, held)):
            yield Finding(rule, request.end, request, request)


def _rule_broken_by(case, landing, request, earlier, held):
    if request is None or (request.kind, request.setting) != (h.SET_SETTING, landing.setting):
        return rules.WRONG_CHANGE
    if landing.word != request.stamp:
        is_admitted = _undoes_its_twin(case, landing, request, earlier, held)
        return rules.RULES_PUT_BACK if is_admitted else rules.WRONG_CHANGE
    if landing.word == (earlier[-1].word if earlier else ""):
        return None
    if any((each.call.label, each.word) == (request.label, landing.word) for each in earlier):
        return rules.TWICE
    if request.is_refused:
        return rules.REFUSED_BUT_DONE
    if earlier and case.sender_of(earlier[-1].call).start >= request.end:
        return rules.OVERTAKEN if case.setup.locks else rules.LATE_CALL
    return None


def _undoes_its_twin(case, landing, request, earlier, held):
    """Its rules stand as the other replica spells them, which looks like the vendor's doing.

    What it puts back must be what the bucket held while it waited to send its own.
    """
    if landing.setting != LIFECYCLE or case.setup.locks or not case.setup.splits_records:
        return False
    first = next(each for each in case.calls(request) if each.kind == h.SET_SETTING)
    return (
        landing.call is not first
        and landing.word in held.during(request.start, first.arrived)
        and any(
            each.word == request.stamp and each.call.replica != request.replica
            for each in earlier
            if each.time > request.start
        )
    )


def _judge_answer(case, request, held):
    if request.answer in (h.NO_ANSWER, *h.SERVER_ERRORS):
        return None
    if request.answer == "AccessDenied" and case.is_denied_for_good(request.start - 5):
        return None
    if request.kind == h.UNSIGNED_GET:
        policies = held[POLICY].during(request.start - _CLOSING_SECONDS, request.end)
        if request.answer == h.OK:
            return None if any(policies) else rules.STILL_OPEN
        keys = [h.version_in(state) for state in case.states(request)]
        return None if "" in policies or None in keys else rules.UNTRUE_ERROR
    words = held[request.setting].during(request.start, request.end)
    if request.answer == h.OK and request.kind == h.SET_SETTING:
        return None if request.stamp in words else rules.FALSE_SUCCESS
    if request.answer == h.OK:
        return None if request.told["stamp"] in words else rules.WRONG_READ
    is_true = request.kind == h.GET_SETTING and request.answer in _UNSET and "" in words
    return None if is_true or faults.DENIED in case.faults_of(request) else rules.UNTRUE_ERROR

"""Each change to a key is what a request asked for, when it could ask, and happens once."""

import math

from tests.simulator.judge import rules
from tests.simulator.judge.case import MAKES_AN_OBJECT, condition_holds, is_unguarded
from tests.simulator.judge.rules import Finding
from tests.simulator.rig import faults, setups
from tests.simulator.rig import history as h

_COMMITS = (h.PUT, h.COPY, h.MERGE, h.DELETE, h.SET_TAGS, h.SET_ACL)


def check(case):
    for landing in case.history.landings:
        request = case.request_behind(landing)
        # Nobody can tell a landing that leaves the key as it was.
        if landing.before != landing.after and (rule := _rule_broken_by(case, landing, request)):
            yield Finding(rule, landing.time, landing, request)
    for call in case.history.calls:
        if call.kind in _COMMITS and (request := _gone_client_of(case, call)):
            yield Finding(rules.SENT_FOR_NOBODY, call.arrived, call, request)
    begun = set()
    for life in case.history.uploads.values():
        if life.begun_by.label in begun:
            yield Finding(rules.TWICE, life.began, life.begun_by, case.sender_of(life.begun_by))
        begun.add(life.begun_by.label)


def _rule_broken_by(case, landing, request):
    if request is None or request.kind not in h.WRITES:
        is_admitted = _takes_the_record_of_a_put_in_flight(case, landing)
        return rules.EMPTIED if is_admitted else rules.WRONG_CHANGE
    if damage := next((each for each in case.landings(request) if _is_damage(each, request)), None):
        return _judge_damage(case, landing, request, damage)
    rule = _judge_landing(case, landing, request)
    before, after = h.version_in(landing.before), h.version_in(landing.after)
    keeps_bytes = _content(before) == _content(after)
    has_its_bytes = (
        rule == rules.WRONG_CHANGE and after and case.has_bytes(request, after, landing.time)
    )
    earlier = [each for each in case.landings(request) if each.time < landing.time]
    # Its record has shown on an object of the same bytes, which was then replaced.
    follows_its_record = rule == rules.TWICE and all(
        each.call.kind == h.WRITE_OBJECT_RECORD for each in earlier
    )
    is_of_a_record = keeps_bytes or has_its_bytes or follows_its_record
    # The overlap may have been that of an earlier Complete of the upload, which wrote the record.
    writers = [request, *(case.request_behind(each) for each in earlier if follows_its_record)]
    if rule and is_of_a_record and any(case.may_share_a_record(each, after) for each in writers):
        return rules.SHARED_RECORD
    if rule and is_of_a_record and case.may_have_been_emptied(request):
        return rules.EMPTIED
    if rule == rules.TWICE and _is_another_empty_complete(case, landing, request):
        return rules.EMPTY_AGAIN
    if rule == rules.TWICE and _ends_an_upload_merged_apart(case, landing, request):
        return rules.SPLIT_RECORDS
    return rule


def _ends_an_upload_merged_apart(case, landing, request):
    """An empty upload's abort met a fault, and no record that it can see tells of the merge."""
    calls = [call for each in case.attempts(request) for call in case.calls(each)]
    return (
        (request.kind, landing.call.kind) == (h.COMPLETE, h.PUT)
        and case.was_merged_apart(case.sender_of(landing.call))
        and any(call.kind == h.ABORT and call.fault for call in calls)
    )


def _takes_the_record_of_a_put_in_flight(case, landing):
    return landing.call.kind == h.DELETE_OBJECT_RECORD and any(
        sender.kind == h.DELETE_BUCKET
        and sender.start < case.over(put)
        and put.content == _content(h.version_in(landing.after))
        and case.may_have_been_emptied(put)
        for sender in case.by_label[landing.call.label]
        for put in case.on_key[landing.key]
    )


def _is_another_empty_complete(case, landing, request):
    """Each request still sends only one put."""
    puts = [each.call for each in case.landings(request) if each.call.kind == h.PUT]
    is_own_first = sum(each.label == landing.call.label for each in puts) == 1
    return (
        request.kind == h.COMPLETE
        and landing.call in puts
        and is_own_first
        and not case.setup.locks
    )


def _judge_landing(case, landing, request):
    attempts = [each for each in case.attempts(request) if each.start < landing.time]
    askers = [each for each in attempts if _is_as_asked(case, landing, each)]
    if not askers:
        return rules.WRONG_CHANGE
    earlier = [each for each in case.landings(request) if each.time < landing.time]
    if any(each.before != each.after for each in earlier) or any(
        each.answer == h.OK and each.end < landing.time for each in attempts
    ):
        return rules.TWICE
    # Whether NoSuchUpload is true is for answers.py to say.
    if all(each.is_refused and each.answer != "NoSuchUpload" for each in askers):
        return rules.REFUSED_BUT_DONE
    if overtaken_writes(case, landing, request):
        return rules.OVERTAKEN if case.setup.locks else rules.LATE_CALL
    if not any(condition_holds(each, landing.before) for each in askers):
        return rules.BROKEN_CONDITION
    if _is_stale_copy(landing, request):
        return rules.STALE_COPY if case.setup.locks else rules.UNLOCKED_COPY
    if request.kind == h.COMPLETE and all(
        each.content != landing.after[-1].content for each in askers
    ):
        return rules.DAMAGED_PART
    return None


def _is_as_asked(case, landing, request):
    before, after = landing.before, landing.after
    if request.kind in (h.SET_TAGS, h.SET_ACL):
        target = h.version_in(before, request.version)
        change = {"tags": request.tags} if request.kind == h.SET_TAGS else {"acl": request.acl}
        return after == tuple(
            each._replace(**change) if each is target else each for each in before
        )
    has_versions = case.setup.has_versions and request.bucket == setups.BUCKET
    if request.kind == h.DELETE and (request.version or not has_versions):
        return after == _without(before, request.version or h.NULL)
    if not after or after[:-1] != _without(before, after[-1].id):
        return False
    if request.kind == h.DELETE or not after[-1].content:
        return request.kind == h.DELETE and not after[-1].content
    return case.fits(request, after[-1], landing.time)


def _without(state, version_id):
    return tuple(each for each in state if each.id != version_id)


def _content(version):
    return version and version.content


def overtaken_writes(case, landing, request):
    """The acknowledged writes that began after the request was over, and that its landing undid."""
    end = max(each.end for each in case.attempts(request) if each.start < landing.time)

    def overwrites(later):
        if {request.version, later.version} - {"", h.NULL}:
            return (request.kind, request.version) == (later.kind, later.version)
        return {request.kind, later.kind} != {h.SET_TAGS, h.SET_ACL}

    def has_come_first(later):
        return min([later.end, *(each.time for each in case.landings(later))]) < landing.time

    return [
        later
        for later in case.acknowledged_writes(landing.key)
        if min(each.start for each in case.attempts(later)) >= end
        if overwrites(later) and has_come_first(later)
    ]


def _is_stale_copy(landing, request):
    if request.source != request.key or request.source_version not in ("", h.NULL):
        return False
    source, made = h.version_in(landing.before, request.source_version), landing.after[-1]
    return (
        _content(source) != made.content
        or (request.stamp is None and source.stamp != made.stamp)
        or (request.tags is None and source.tags != made.tags)
    )


def _is_damage(landing, request):
    is_flipped = landing.call.kind == h.PUT and landing.call.has_fault(*faults.FLIPS_OUT)
    return is_flipped and request.kind == h.PUT and is_unguarded(request)


def _judge_damage(case, landing, put, damage):
    """`landing` is the damage itself, or the gateway's removal of it."""
    if landing is damage:
        if not condition_holds(put, damage.before):
            return rules.BROKEN_CONDITION
        was_hindered = put.answer == h.NO_ANSWER or any(
            call is not damage.call or call.fault.kind != faults.FLIP_OUT
            for call in case.faulty_calls(damage.time, put.end)
        )
        damaged = damage.after[-1].content
        is_left = any(each.content == damaged for each in case.states(put)[-1])
        return rules.WRONG_CHANGE if is_left and not was_hindered else rules.DAMAGED_PUT
    gone = [each for each in landing.before if each not in landing.after]
    if all(each.content == damage.after[-1].content for each in gone):
        return None
    may_hit_another = not case.setup.locks and damage.after[-1].id == h.NULL
    return rules.REMOVAL if may_hit_another else rules.WRONG_CHANGE


def _gone_client_of(case, call):
    """The request for which the call was sent, if nobody waited for that any more."""
    request = case.sender_of(call)
    is_clean_up = request and request.kind in MAKES_AN_OBJECT and call.kind == h.DELETE
    if request is None or is_clean_up:
        return None
    attempts = [each for each in case.attempts(request) if each.start < call.arrived]
    waited_until = max((each.end for each in attempts), default=-math.inf)
    return request if call.arrived > waited_until + case.history.transit_seconds else None

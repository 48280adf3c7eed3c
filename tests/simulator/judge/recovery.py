"""No request fails without a cause, and once faults have stopped, keys take writes again."""

from tests.simulator.judge import rules
from tests.simulator.judge.rules import Finding
from tests.simulator.rig import faults
from tests.simulator.rig import history as h
from tests.simulator.rig.world import CONTROL, PROBE, recovery_seconds_after_work

_SHARED_READS = ("read-policy-record", "read-public-record", "read-ownership-record")


def check(case):
    history = case.history
    for line in history.log:
        if line.event == "unexpected_error":
            yield Finding(rules.UNEXPECTED_ERROR, line.time, line, case.sender_of(line))
    for request in history.requests:
        is_in_the_run = request.start < history.calm_since
        if request.answer in h.SERVER_ERRORS and is_in_the_run and not _has_cause(case, request):
            yield Finding(rules.NEEDLESS_ERROR, request.end, request, request)
    closing = [each for each in history.requests if each.start >= history.calm_since]
    for key in dict.fromkeys(each.key for each in closing):
        probes = [each for each in closing if each.key == key and each.label.startswith(PROBE)]
        if probes and (late := _late_probe(case, probes)):
            is_admitted = probes[-1].answer == h.OK and _has_troubled_abort(case, key)
            yield Finding(rules.UNFREED if is_admitted else rules.BLOCKED, late.end, late, late)
    if not case.is_denied_for_good(history.calm_since):
        for request in closing:
            has_failed = request.answer in (h.NO_ANSWER, *h.SERVER_ERRORS)
            is_probe = request.label.startswith(PROBE)
            if has_failed and not is_probe and not _has_joined_troubled_work(case, request):
                rule = rules.FORGOTTEN_COMPLETE if _has_no_proof(case, request) else None
                yield Finding(rule or rules.STILL_FAILING, request.end, request, request)


def _has_cause(case, failed):
    """A fault at work, a rival, or the traces of an earlier fault."""
    since = failed.start
    if failed.answer == "SlowDown":  # the key may be held for an earlier write
        since -= recovery_seconds_after_work(case.setup)
    keys = {failed.source, *(each.key for each in case.by_label[failed.label])}
    rivals = [each for key in keys for each in case.on_key[key] if each.label != failed.label]
    damaged, sources = case.damaged_contents(), case.states(failed, failed.source)
    return (
        case.faulty_calls(since, failed.end)
        or any(
            each.start < failed.end and case.over(each) > failed.start
            for each in rivals
            if each.kind
            in (*h.WRITES, h.PART, h.ABORT, h.CREATE_BUCKET, h.DELETE_BUCKET, h.SET_SETTING)
        )
        or any(each.content in damaged for state in sources for each in state)
        or _has_no_proof(case, failed)
        or _has_joined_a_silent_call(case, failed)
        or _has_met_a_second_opinion(case, failed)
    )


def _has_met_a_second_opinion(case, failed):
    """A range could be the resumption of a whole download that is being read again, and so waits.

    Without records, that befalls every multipart object on JSS, whose ETag looks like an MD5.
    """
    is_possible = failed.span and failed.answer == "SlowDown" and case.setup.cloud == "jss"
    return is_possible and any(
        call.kind == h.GET and call.nth > 1
        for each in case.on_key[failed.key]
        if each.kind == h.GET and not each.span and each.replica == failed.replica
        if each.start < failed.end and each.end > failed.start
        for call in case.calls(each)
    )


def _has_joined_a_silent_call(case, failed):
    """A shared call that was swallowed is still awaited.

    A Complete shares the work of an earlier one, and all requests share reads of bucket settings.
    """
    patience = case.setup.replicas[failed.replica].stall_seconds
    shared = [call for each in case.attempts(failed) for call in case.calls(each)]
    shared += [call for call in case.history.calls if call.kind in _SHARED_READS]
    return any(
        call.has_fault(faults.SWALLOWED) and call.arrived < failed.start < call.arrived + patience
        for call in shared
        if call.replica == failed.replica
    )


def _has_joined_troubled_work(case, failed):
    """A Complete that shares the work of an earlier one also shares its end."""
    is_possible = failed.kind == h.COMPLETE and failed.answer == "ServiceUnavailable"
    return (
        is_possible
        and not case.calls(failed)
        and any(
            failed.start <= call.arrived <= failed.end
            for each in case.attempts(failed)
            if each.replica == failed.replica and case.faults_of(each)
            for call in case.calls(each)
        )
    )


def _late_probe(case, probes):
    """There is a second probe only if the first has failed, and a control if both have."""
    first, last = probes[0], probes[-1]
    if last.answer != h.OK:
        (control,) = case.by_label[f"{CONTROL}{first.label[len(PROBE) :]}"]
        return last if control.answer == h.OK else None
    if first is last or case.is_denied_for_good(first.start):
        return None
    return None if any(_leaves_work_open(case, each) for each in case.on_key[first.key]) else first


def _leaves_work_open(case, request):
    """Whether, for all that the gateways know, its merge or copy may still land."""
    if request.start >= case.history.calm_since or request.kind not in (h.COPY, h.COMPLETE):
        return False
    if request.kind == h.COPY:
        return case.setup.cloud != "jss" and (request.answer != h.OK or case.faults_of(request))
    return not any(
        each.kind in (h.COMPLETE, h.ABORT) and each.answer == h.OK
        for each in case.on_upload[request.upload]
        if each.start < case.history.calm_since
    )


def _has_troubled_abort(case, key):
    """A fault befell the lock store, or a Complete that was about to be sent, during the abort."""

    def is_troubled(abort):
        if any(
            each.has_fault(*faults.LOCK_STORE_FAULTS)
            for each in case.faulty_calls(abort.start, abort.end)
        ):
            return True
        completes = (each for each in case.on_upload[abort.upload] if each.kind == h.COMPLETE)
        overlapping = [
            each for each in completes if each.start < abort.end and case.over(each) > abort.start
        ]
        return any(
            call.has_fault(*faults.OUTAGES)
            for each in overlapping
            for call in case.faulty_calls(each.start, case.over(each))
        )

    return any(
        is_troubled(each)
        for each in case.on_key[key]
        if (each.kind, each.answer) == (h.ABORT, h.OK)
    )


def _has_no_proof(case, request):
    """The cases in which docs/complete.md says that there is no proof either way."""
    if request.kind != h.COMPLETE or request.answer != "InternalError":
        return False
    if not case.setup.shares_records:
        return True
    encryption, merge = case.creations[request.upload].encryption, case.merge_of(request)
    if (
        encryption == h.CUSTOMER_KEY
        and merge
        and case.faulty_calls(merge.call.arrived, request.start)
    ):
        # The key's next writer could not look at the object before it replaced it.
        states = case.history.states[merge.key].during(merge.time, request.end)
        if any(state[-1:] != merge.after[-1:] for state in states):
            return True
    return case.has_rival_list(request) and encryption in (h.KMS, h.CUSTOMER_KEY)

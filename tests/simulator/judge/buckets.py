"""Buckets: when they come and go, and what answers say of them."""

from tests.simulator.judge import rules
from tests.simulator.judge.rules import Finding
from tests.simulator.rig import faults, setups
from tests.simulator.rig import history as h


def check(case):
    landings = case.history.bucket_landings
    for index, landing in enumerate(landings):
        request = case.sender_of(landing.call)
        if rule := _rule_broken_by(case, landing, request, landings[:index]):
            yield Finding(rule, landing.time, landing, request)


def _rule_broken_by(case, landing, request, earlier):
    asked = h.CREATE_BUCKET if landing.exists else h.DELETE_BUCKET
    if request is None or (request.kind, request.key) != (asked, landing.bucket):
        return rules.WRONG_CHANGE
    is_after_answer = request.end < landing.time
    if any(each.call.label == request.label for each in earlier):
        return rules.TWICE
    if is_after_answer and request.answer == h.OK:
        # Its last call had no reply, and the bucket was found as it had asked for.
        calls = [each for each in case.calls(request) if each.kind == asked]
        return rules.LATE_CALL if calls[-1] is landing.call else rules.TWICE
    if is_after_answer and request.is_refused:
        return rules.REFUSED_BUT_DONE
    is_overtaken = earlier and case.sender_of(earlier[-1].call).start >= request.end
    return rules.LATE_CALL if is_overtaken else None


def _exists(case, request):
    return case.history.buckets[request.bucket].during(request.start, request.end)


def judge_success(case, request):
    is_true = (request.kind == h.CREATE_BUCKET) in _exists(case, request)
    return None if is_true else rules.FALSE_SUCCESS


def is_true_error(case, request):
    if request.answer == "BucketNotEmpty":
        key = setups.SCRATCH_KEY
        lives = [life for life in case.history.uploads.values() if life.key == key]
        has_upload = any(
            each.began <= request.end and each.ended >= request.start for each in lives
        )
        lag = case.setup.listing_lag_seconds * (case.setup.cloud == "cos")
        return has_upload or any(case.history.states[key].during(request.start - lag, request.end))
    if request.answer == "BucketAlreadyExists":  # OSS's word, which only a listing can correct
        return faults.DENIED in case.faults_of(request) and True in _exists(case, request)
    exists = {"NoSuchBucket": False, "BucketAlreadyOwnedByYou": True}.get(request.answer)
    return exists in _exists(case, request)

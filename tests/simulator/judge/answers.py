"""Each answer is true of some moment between its request's start and its end."""

import math

from tests.simulator.judge import rules
from tests.simulator.judge.case import MAKES_AN_OBJECT, condition_holds
from tests.simulator.judge.rules import Finding
from tests.simulator.rig import faults, s3, setups
from tests.simulator.rig import history as h

_IN_RECORDS = ("stamp", "tags", "encryption")


def check(case):
    for request in case.history.requests:
        if request.answer == h.OK:
            rule = _SUCCESSES.get(request.kind, lambda case, request: None)(case, request)
        else:
            rule = _judge_error(case, request) if request.is_refused else None
        if rule:
            yield Finding(rule, request.end, request, request)


def _agrees(told, version, but=()):
    facts = version._asdict() | {"size": version.content.size if version.content else 0}
    return all(facts.get(name) == value for name, value in told.items() if name not in but)


def _judge_read(case, read):
    found = [h.version_in(state, read.version) for state in case.states(read)]
    found = [version for version in found if version]
    if any(_agrees(read.told, version) for version in found):
        return None
    flips = [each for each in case.history.landings if each.call.has_fault(*faults.FLIPS_OUT)]
    for version in found:
        # A damaged object keeps the checksum that was sent, which lets its readers notice.
        is_damaged = any(each.after and each.after[-1].content == version.content for each in flips)
        if is_damaged and _agrees(read.told, version, but=("checksum",)):
            return None
        if case.may_share_a_record(read, version) and _agrees(read.told, version, but=_IN_RECORDS):
            return rules.SHARED_RECORD
    return rules.WRONG_READ


def _judge_new_object(case, write):
    own = [each for each in case.landings(write) if each.time <= write.end and each.after]
    made = [each.after[-1] for each in own]
    if not write.is_conditional and write.kind != h.COMPLETE:
        # Another write may have left the very object that this one asks for.
        made += [state[-1] for state in case.states(write) if state and state[-1].id == h.NULL]
    # The condition of a landing that changed the key is judged in changes.py.
    elif all(each.before == each.after for each in own) and not any(
        condition_holds(attempt, each.before) for each in own for attempt in case.attempts(write)
    ):
        return rules.FALSE_SUCCESS
    right = [each for each in made if each.content and case.fits(write, each, write.end)]
    if not right:
        is_shared = any(case.may_share_a_record(write, each) for each in made)
        return rules.SHARED_RECORD if is_shared and own else rules.FALSE_SUCCESS
    is_true = any(_agrees(write.told, each, but=("checksum",)) for each in right)
    is_true &= write.told.get("checksum", write.checksum) == write.checksum
    return None if is_true else rules.WRONG_RESULT


def _judge_delete(case, delete):
    own = [each for each in case.landings(delete) if each.time <= delete.end]
    if case.setup.has_versions and delete.bucket == setups.BUCKET and not delete.version:
        markers = [each.after[-1].id for each in own if each.after]
        if not markers and case.setup.bucket == setups.VERSIONED:
            return rules.FALSE_SUCCESS
        if markers and delete.told.get("id", markers[0]) not in markers:
            return rules.WRONG_RESULT
    states = case.states(delete)
    if delete.version:
        is_gone = any(all(each.id != delete.version for each in state) for state in states)
    else:
        is_gone = any(h.version_in(state) is None for state in states)
    return None if own or (is_gone and not delete.if_match) else rules.FALSE_SUCCESS


def _judge_attribute(case, write):
    wanted = {"tags": write.tags} if write.kind == h.SET_TAGS else {"acl": write.acl}
    found = [h.version_in(state, write.version) for state in case.states(write)]
    if any(version and _agrees(wanted, version) for version in found):
        return None
    # JSS's tags are filed under the ETag, so they go with an object that is replaced meanwhile.
    is_replaced = len({version and version.etag for version in found}) > 1
    if case.setup.attributes_are_in_records and not case.setup.locks:
        if is_replaced:
            return None
        if case.may_share_a_record(write, found[0]):
            return rules.SHARED_RECORD
    return rules.FALSE_SUCCESS


def _rows_of(listing, state):
    if listing.kind == h.LIST_VERSIONS:
        return sorted(version.id for version in state)
    current = h.version_in(state)
    return [(current.etag, current.content.size)] if current else []


def _judge_listing(case, listing):
    """COS's listings may lag behind reads, but not behind an acknowledgement."""
    states, waits = case.states(listing), []
    if case.setup.cloud == "cos":
        timeline = case.history.states[listing.key]
        writes = case.acknowledged_writes(listing.key)
        waits = [each for each in writes if each.end < listing.start and _is_listed(each)]
        states = timeline.during(-math.inf, listing.end)
    if waits:
        # Writes that overlapped the last acknowledged one may be listed in either order.
        last = max(waits, key=lambda each: min(other.start for other in case.attempts(each)))
        since = min(each.start for each in case.attempts(last))
        states = timeline.during(last.end, listing.end) + [
            landing.after
            for landing in case.history.landings
            if landing.key == listing.key and landing.time < listing.end
            if max(landing.time, getattr(case.request_behind(landing), "end", 0)) >= since
        ]
    if any(_rows_of(listing, state) == listing.told["rows"] for state in states):
        return None
    if waits and any(
        call.kind.startswith(("list", "write", h.HEAD, h.BUCKET_LOOK))
        for call in case.faulty_calls(last.start, last.end)
    ):
        return rules.UNLISTED
    return rules.STALE_LISTING


def _is_listed(write):
    return write.kind not in (h.SET_TAGS, h.SET_ACL)


def _judge_abort(case, abort):
    is_true = case.aborted_at(abort.upload) <= abort.end and not case.merge_of(abort)
    return None if is_true else rules.FALSE_SUCCESS


def _bucket_exists(case, request):
    return case.history.buckets[request.bucket].during(request.start, request.end)


def _judge_bucket(case, request):
    is_true = (request.kind == h.CREATE_BUCKET) in _bucket_exists(case, request)
    return None if is_true else rules.FALSE_SUCCESS


_SUCCESSES = {
    **dict.fromkeys(h.READS, _judge_read),
    **dict.fromkeys(MAKES_AN_OBJECT, _judge_new_object),
    **dict.fromkeys((h.SET_TAGS, h.SET_ACL), _judge_attribute),
    **dict.fromkeys((h.LIST, h.LIST_VERSIONS), _judge_listing),
    **dict.fromkeys((h.CREATE_BUCKET, h.DELETE_BUCKET), _judge_bucket),
    h.DELETE: _judge_delete,
    h.ABORT: _judge_abort,
}


def _judge_error(case, request):
    merge = request.kind == h.COMPLETE and case.merge_of(request)
    is_own_merge = bool(merge) and merge.after[-1].content == request.content
    # Once an upload is merged, the same list is owed the same result, whatever its condition.
    is_owed_result = is_own_merge and merge.time < request.start
    is_owed_result &= request.answer not in ("AccessDenied", "NoSuchBucket")
    if request.answer == "ConditionalRequestConflict":  # it asks for a retry, and says no more
        is_true = request.is_conditional
    else:
        is_true = not is_owed_result and _is_true(case, request)
    if is_true:
        return None
    if (request.kind, request.answer) == (h.COMPLETE, "NoSuchUpload"):
        takes_merge_for_abort = not case.setup.shares_records and case.merges_hiding_upload(request)
        if takes_merge_for_abort or (is_own_merge and _may_forget(case, request, merge)):
            return rules.FORGOTTEN_COMPLETE
    return rules.UNTRUE_ERROR


def _may_forget(case, complete, merge):
    """The limits that docs/complete.md names."""
    setup = case.setup
    is_too_old = complete.end - merge.time > min(each.keep_seconds for each in setup.replicas) - 3
    was_emptied = any(  # DeleteBucket removes the records of a bucket that holds nothing else
        each.kind == h.DELETE_BUCKET and each.start < complete.end and each.end > merge.time
        for each in case.on_key[complete.bucket]
    )
    if not setup.shares_records or is_too_old or was_emptied:
        return True
    states = case.history.states[merge.key].during(merge.time, complete.end)
    was_overwritten = any(state[-1:] != merge.after[-1:] for state in states)
    was_told = any(
        each.answer == h.OK and each.end < complete.end for each in case.attempts(complete)
    )
    return was_overwritten and not setup.locks and not was_told


def _is_true(case, request):
    code, states = request.answer, case.states(request)
    # What the request reads: its source, or else its own key.
    version_id = request.source_version if request.source else request.version
    read_states = case.states(request, request.source) if request.source else states
    found = [h.version_in(state, version_id) for state in read_states]
    reads = bool(request.source) or request.kind in (*h.READS, h.SET_TAGS, h.SET_ACL)
    is_marker = any(v.id == version_id and not v.content for state in read_states for v in state)
    if code in ("NoSuchKey", "NoSuchVersion", s3.NOT_FOUND):
        lacks_target = request.if_match and any(h.version_in(each) is None for each in states)
        return (reads and None in found) or lacks_target
    if code == "PreconditionFailed":
        wanted = request.source_if_match
        has_other_source = wanted and any(each and each.etag != wanted for each in found)
        return has_other_source or not all(condition_holds(request, each) for each in states)
    if code in ("InvalidRequest", "InvalidArgument", "MethodNotAllowed") and reads:
        given = request.source_encryption if request.source else request.encryption
        is_keyed = given == h.CUSTOMER_KEY
        return is_marker or any(v and (v.encryption == h.CUSTOMER_KEY) != is_keyed for v in found)
    if code == "NotImplemented" and request.if_match:  # the vendor hides such an object's ETag
        return any(v.encryption == h.CUSTOMER_KEY for state in states for v in state[-1:])
    if code == "AccessDenied":
        calls = case.faulty_calls(request.start, request.end)
        return any(call.fault.kind == faults.DENIED for call in calls)
    if code == "EntityTooSmall":  # OSS's refusal of an empty upload is got round by records
        return request.kind == h.COMPLETE and not (
            request.content.size or case.setup.shares_records
        )
    if code in ("NoSuchUpload", "InvalidPart"):
        return bool(request.upload) and _is_true_of_upload(case, request)
    return code == h.CUT_SHORT or _is_true_of_bucket(case, request)


def _is_true_of_upload(case, request):
    requests, merge = case.on_upload[request.upload], case.merge_of(request)
    if request.answer == "InvalidPart":
        parts = [each for each in requests if each.kind == h.PART and each.start < request.end]
        is_resent = len({each.part_number for each in parts}) < len(parts)
        return is_resent or any(each.answer != h.OK or case.faults_of(each) for each in parts)
    has_ended = case.history.uploads[request.upload].ended <= request.end
    if request.kind == h.COMPLETE:
        is_own_merge = merge and merge.after[-1].content == request.content
        return has_ended and not is_own_merge
    return has_ended or bool(case.merges_hiding_upload(request))


def _is_true_of_bucket(case, request):
    if request.answer == "BucketNotEmpty":
        key = setups.SCRATCH_KEY
        lives = [life for life in case.history.uploads.values() if life.key == key]
        has_upload = any(
            each.began <= request.end and each.ended >= request.start for each in lives
        )
        lag = case.setup.listing_lag_seconds * (case.setup.cloud == "cos")
        return has_upload or any(case.history.states[key].during(request.start - lag, request.end))
    exists = {"NoSuchBucket": False, "BucketAlreadyOwnedByYou": True}.get(request.answer)
    return exists in _bucket_exists(case, request)

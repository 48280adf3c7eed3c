"""What reads and listings return is what the key held."""

import math

from gateway.store.listings.wait import DEFAULT_WAIT_SECONDS
from tests.simulator.judge import rules
from tests.simulator.judge.case import MAKING_CALLS, agrees
from tests.simulator.rig import faults, s3, setups
from tests.simulator.rig import history as h

_IN_RECORDS = ("stamp", "tags", "encryption")
_BARRIER = "write-fence-record"
_DATE_SECONDS = 2  # one of rounding, and one by which a gateway's idea of the vendor's clock lags


def judge_read(case, read):
    found = [h.version_in(state, read.version) for state in case.states(read)]
    found = [version for version in found if version and _has_its_bytes(case, read, version)]
    if any(
        agrees(read.told, version, but=("content", "checksum"))
        and _has_its_checksum(case, read, version)
        for version in found
    ):
        return None
    is_mixed_up = any(
        case.may_share_a_record(read, version)
        and agrees(read.told, version, but=("content", "checksum", *_IN_RECORDS))
        for version in found
    ) or any(_shows_a_shared_record(case, read, version) for version in found)
    return rules.SHARED_RECORD if is_mixed_up else rules.WRONG_READ


def _shows_a_shared_record(case, read, version):
    """Its checksum is that of a Complete which overlapped another write of the same bytes."""
    return agrees(read.told, version, but=("content", "checksum")) and any(
        each.checksum == read.told["checksum"] and case.may_share_a_record(each, version)
        for each in case.on_key[read.key]
        if each.kind == h.COMPLETE and each.content == version.content and each.start < read.end
    )


def _has_its_bytes(case, read, version):
    content = version.content
    if read.span:
        content = h.Content.of(case.history.bodies[content][read.span[0] : read.span[1] + 1])
    return read.told.get("content", content) == content


def _has_its_checksum(case, read, version):
    if "checksum" not in read.told:
        return True
    landings = [
        each
        for each in case.history.landings
        if each.key == read.key and each.time <= read.end and each.call.kind in MAKING_CALLS
        if each.after and each.after[-1].content == version.content
    ]
    if not read.told["checksum"]:
        return not all(_has_left_checksum(case, each, read) for each in landings)
    if "-" in read.told["checksum"]:  # a checksum of the parts' checksums
        makers = [case.request_behind(each) for each in landings]
        return any(maker and maker.checksum == read.told["checksum"] for maker in makers)
    # A damaged object keeps the checksum that was sent, which lets its readers notice.
    is_damaged = version.content in case.damaged_contents()
    return is_damaged or read.told["checksum"] == s3.crc32_text(
        case.history.bodies[version.content]
    )


def _has_left_checksum(case, landing, read):
    """As docs/integrity.md promises."""
    if not (write := case.request_behind(landing)):
        return False
    is_acknowledged = any(
        each.answer == h.OK and landing.time <= each.end <= read.start
        for each in case.attempts(write)
    )
    has_room = case.setup.shares_records or (write.kind == h.PUT and case.setup.cloud != "jss")
    # The loss of its record is counted as a race in changes.py or answers.py.
    has_room = has_room and not case.may_have_been_emptied(write)
    return write.checksum and write.kind != h.COPY and is_acknowledged and has_room


def may_resume_a_damaged_read(case, read):
    """A replica that has seen a download damaged refuses ranges from its middle to its end.

    So it does if a fault has stopped the second reading, which was to clear a mismatch.
    """
    found = filter(None, (h.version_in(state, read.version) for state in case.states(read)))
    first, last = read.span or (0, 0)
    return any(0 < first < version.content.size <= last + 1 for version in found) and any(
        faults.FLIP_IN in case.faults_of(each) or _was_left_in_doubt(case, each)
        for each in case.on_key[read.key]
        if (each.kind, each.replica) == (h.GET, read.replica) and each.start < read.end
    )


def _was_left_in_doubt(case, read):
    again = [call for call in case.calls(read) if call.kind == h.GET and call.nth > 1]
    return read.answer != h.OK and not read.span and any(call.fault for call in again)


def _rows_of(listing, state):
    if listing.kind == h.LIST_VERSIONS:
        return sorted(version.id for version in state)
    current = h.version_in(state)
    return [(current.etag, current.content.size)] if current else []


def judge_listing(case, listing):
    """COS's listings may lag behind reads, but not behind an acknowledgement."""
    states, waits = case.states(listing), []
    if case.setup.cloud == "cos":
        timeline = case.history.states[listing.key]
        writes = case.acknowledged_writes(listing.key)
        waits = [each for each in writes if each.end <= listing.start and _is_listed(case, each)]
        states = timeline.during(-math.inf, listing.end)
    if waits:
        # Writes that overlapped the last acknowledged one may be listed in either order.
        last = max(waits, key=lambda each: min(other.start for other in case.attempts(each)))
        since = min(each.start for each in case.attempts(last))
        settled = last.end if case.landings(last) else last.start  # it may have had nothing to do
        states = timeline.during(settled, listing.end) + [
            landing.after
            for landing in case.history.landings
            if landing.key == listing.key and landing.time < listing.end
            if max(landing.time, getattr(case.request_behind(landing), "end", 0)) >= since
        ]
    if any(_rows_of(listing, state) == listing.told["rows"] for state in states):
        return None
    if waits and _could_not_wait(case, last, listing):
        return rules.UNLISTED
    if waits and _was_deleted_unlisted(case, last, listing):
        return rules.LISTED_LATE
    return rules.LISTED_ALIKE if waits and _follows_its_like(case, last) else rules.STALE_LISTING


def _was_deleted_unlisted(case, last, listing):
    """The listing is behind on an object that was gone before `last` ended, with no barrier due."""
    lacks_barriers = any(each.records != setups.ON for each in case.setup.replicas)
    changes = [each for each in case.landings(last) if each.before != each.after]
    found_nothing = last.kind == h.DELETE and not changes

    def is_behind_on(made):
        passes_for_deleted = h.version_in(made.before) is None
        shown = [made.after, made.before] if passes_for_deleted else [made.after]
        since = case.history.states[made.key].during(made.time, last.end)
        return any(h.version_in(state) is None for state in since) and any(
            _rows_of(listing, state) == listing.told["rows"] for state in shown
        )

    return any(
        lacks_barriers or (found_nothing and case.request_behind(each).answer != h.OK)
        for each in case.history.landings
        if each.key == last.key and each.call.kind in MAKING_CALLS
        if last.start - case.setup.listing_lag_seconds < each.time < last.end and is_behind_on(each)
    )


def _follows_its_like(case, write):
    """Only a conditional write looks at listings first. Their dates are in whole seconds."""
    made = [each for each in case.landings(write) if each.after and each.after[-1].content]
    return not write.is_conditional and any(
        earlier.after and earlier.after[-1].etag == own.after[-1].etag
        for own in made
        for earlier in case.history.landings
        if earlier.key == write.key and write.start - _DATE_SECONDS < earlier.time < own.time
    )


def _is_listed(case, write):
    """The delete of a version that was not there says nothing of the key's other versions."""
    changes = [each for each in case.landings(write) if each.before != each.after]
    return write.kind not in (h.SET_TAGS, h.SET_ACL) and (changes or not write.version)


def _could_not_wait(case, write, listing):
    """The cases that docs/consistency.md names: time ran out, or no look is allowed."""
    calls = case.faulty_calls(write.start, write.end)
    denied = {call.kind for call in calls if call.has_fault(faults.DENIED)}
    has_no_barrier = case.setup.replicas[write.replica].records != setups.ON or _BARRIER in denied
    # Only these show what the delete of a version has uncovered.
    is_blind = write.version and has_no_barrier and {h.LIST_VERSIONS, h.HEAD} <= denied
    is_denied = listing.kind in denied or is_blind
    return is_denied or (bool(calls) and write.end - write.start >= DEFAULT_WAIT_SECONDS)

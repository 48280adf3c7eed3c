"""The judge, on histories small enough to check by eye."""

from dataclasses import replace

import pytest

from tests.faults.writes import history as h
from tests.faults.writes import judge as j
from tests.faults.writes import model

LARGE = h.BUFFERED_BYTES + 1
FAILED = "InternalError"
CLEAN = set(), set()


def put(content, start, end, answer=h.OK, *, stamp="m", size=1, kind=h.PUT, **more):
    etag = content if answer == h.OK else ""
    return h.Operation(kind, start, end, answer, 0, content, size, stamp, etag, **more)


def complete(content, start, end, answer=h.OK, **more):
    op = put(content, start, end, answer, kind=h.COMPLETE, upload="u", **more)
    return replace(op, etag=op.etag and f"{content}-1")


def delete(start, end, answer=h.OK, **more):
    return h.Operation(h.DELETE, start, end, answer, **more)


def get(content, at, *, kind=h.GET, **more):
    if content is None:
        return h.Operation(kind, at, at + 0.1, h.MISSING, **more)
    return put(content, at, at + 0.1, kind=kind, **more)


def listed(etag, at, **more):
    return replace(get(etag, at, kind=h.LIST, **more), content=None, stamp=None)


def merged(content, at, **more):
    return replace(get(content, at, **more), etag=f"{content}-1")


def call(kind, arrived, ended=None, **more):
    more = {"status": 200, "is_answered": True} | more
    return h.VendorCall(kind, arrived, ended or arrived + 0.01, **more)


def verdict(*events, bucket_kind=h.PLAIN, **about):
    """The kinds of violation, and the races that were needed."""

    def all_of(kind):
        return [event for event in events if isinstance(event, kind)]

    key = h.KeyHistory("key", bucket_kind, all_of(h.Operation), all_of(h.VendorCall))
    found = j.judge(h.History(keys={"key": key}, outages=all_of(h.Outage), **about))
    assert all(violation.kind in str(violation) for violation in found.violations)
    return {violation.kind for violation in found.violations}, set(found.races)


def broken(*kinds):
    return set(kinds), set()


def admitted(*races):
    return set(), set(races)


A_THEN_B = put("a", 0, 1), put("b", 2, 3)


@pytest.mark.parametrize(
    ("read", "expected"),
    [
        (get("b", 4), CLEAN),
        (get("a", 2.5), CLEAN),
        (get("b", 2.5), CLEAN),
        (get("a", 4), broken(j.LOST)),
        (get(None, 4), broken(j.LOST)),
        (get("b", 1.5), broken(j.NEVER_SENT)),
        (get("x", 4), broken(j.NEVER_SENT)),
        (get("b", 4, stamp=""), broken(j.NEVER_SENT)),
        (replace(get("b", 4), content="x"), broken(j.NEVER_SENT)),
        (replace(get("b", 4), answer="AccessDenied"), broken(j.WRONG_ANSWER)),
        (listed("b", 4), CLEAN),
        (listed("a", 2.5), CLEAN),
        (listed("a", 4), broken(j.STALE_LISTING)),
        (listed(None, 4), broken(j.STALE_LISTING)),
    ],
)
def test_a_read_shows_the_last_acknowledged_write_or_one_in_progress(read, expected):
    assert verdict(*A_THEN_B, read) == expected


def test_a_listing_does_not_show_a_deleted_key():
    assert verdict(put("a", 0, 1), delete(2, 3), listed("a", 4)) == broken(j.STALE_LISTING)


def test_a_listing_may_lag_behind_a_read_but_a_read_may_not():
    seen = put("a", 0, 1), put("b", 2, 3, h.NO_ANSWER), get("b", 4)
    assert verdict(*seen, listed("a", 5)) == CLEAN
    assert verdict(*seen, get("a", 5)) == broken(j.LOST)


@pytest.mark.parametrize(
    ("arrived", "expected"),
    [
        (0.9, CLEAN),
        (1.1, admitted(model.PAUSED_SEND)),
        (3.5, broken(j.LOST, j.SENT_FOR_NOBODY)),
    ],
)
def test_a_late_call_may_replace_a_newer_write_only_if_its_client_was_there(arrived, expected):
    late = call(h.DELETE, arrived, 4)
    assert verdict(delete(0, 1, h.NO_ANSWER), put("b", 2, 3), late, get(None, 5)) == expected


def test_a_late_call_of_the_other_gateway_excuses_nothing():
    events = delete(0, 1, h.NO_ANSWER), put("b", 2, 3), call(h.DELETE, 0.9, 4, gateway=1)
    assert verdict(*events, get(None, 5)) == broken(j.LOST, j.SENT_FOR_NOBODY)


def test_a_plain_write_may_land_twice_while_its_client_waits():
    assert verdict(put("a", 0, 9), get("a", 1), put("b", 2, 3), get("b", 4), get("a", 10)) == CLEAN


@pytest.mark.parametrize("answer", [h.CUT_SHORT, h.CONFLICT])
def test_a_refused_write_leaves_no_trace(answer):
    refused = put("a", 0, 1, answer, create_only=True)
    assert verdict(refused, get("a", 2)) == broken(j.REFUSED_BUT_DONE)


def test_an_acknowledged_version_stays():
    writes = put("a", 0, 1, version="v1"), put("b", 2, 3, version="v2")
    old = {"kind": h.GET_VERSION, "version": "v1"}
    assert verdict(*writes, get("a", 4, **old)) == CLEAN
    assert verdict(*writes, get("b", 4, **old)) == broken(j.NEVER_SENT)
    assert verdict(*writes, get(None, 4, **old)) == broken(j.LOST)


def test_a_key_has_one_creator_until_it_is_deleted():
    creators = put("a", 0, 3, create_only=True), put("b", 0, 3, create_only=True)
    assert verdict(*creators) == broken(j.TWO_CREATORS)
    assert verdict(*creators, delete(1, 2)) == CLEAN
    assert verdict(creators[0], replace(creators[1], answer=h.UNMET)) == CLEAN


def test_a_creator_that_got_no_answer_counts_once_it_is_seen():
    events = put("a", 0, 3, h.NO_ANSWER, create_only=True), put("b", 0, 3, create_only=True)
    assert verdict(*events) == CLEAN
    assert verdict(*events, get("a", 4)) == broken(j.LOST)


def test_of_two_swaps_from_one_state_one_wins():
    first = put("a", 0, 1), put("b", 2, 4, if_match="a")
    assert verdict(*first, put("c", 2, 4, if_match="a")) == broken(j.LOST_SWAP)
    assert verdict(*first, delete(2, 4, if_match="a")) == broken(j.LOST_SWAP)
    assert verdict(*first, put("c", 2, 4, if_match="b")) == CLEAN
    assert verdict(*first, put("c", 2, 4, h.UNMET, if_match="a")) == CLEAN


@pytest.mark.parametrize("answer", [h.UNMET, h.MISSING])
def test_a_condition_that_holds_is_not_refused(answer):
    assert verdict(put("a", 0, 1), put("b", 2, 3, answer, if_match="a")) == broken(j.WRONG_REFUSAL)


def test_a_write_is_not_refused_because_of_itself():
    assert verdict(put("a", 0, 1, h.UNMET, create_only=True)) == broken(j.WRONG_REFUSAL)


def test_a_repeated_complete_is_the_same_write():
    events = complete("a", 0, 1, h.NO_ANSWER), merged("a", 2), put("b", 3, 4), complete("a", 5, 6)
    assert verdict(*events, get("b", 7), listed("b", 7)) == CLEAN
    assert verdict(*events, merged("a", 7)) == broken(j.LOST)


def test_an_upload_is_aborted_or_completed():
    abort = h.Operation(h.ABORT, 0, 1, h.OK, upload="u")
    assert verdict(abort, complete("a", 0, 1, "NoSuchUpload"), get(None, 2)) == CLEAN
    assert verdict(abort, complete("a", 0, 1)) == broken(j.ABORTED_AND_COMPLETED)
    assert verdict(abort, complete("a", 0, 1, FAILED), merged("a", 2)) == broken(j.REFUSED_BUT_DONE)


def damaged(size=LARGE, is_answered=True, **more):
    """Over "a", a put of "b" arrives as "x"."""
    stored = call(h.PUT, 2.1, content="b", damaged_to="x", is_answered=is_answered)
    return put("a", 0, 1), put("b", 2, 3, FAILED, size=size, **more), stored


REMOVED = call(h.HEAD, 2.2), call(h.DELETE, 2.8)


def test_a_damaged_streamed_put_is_readable_until_it_is_removed():
    events = *damaged(), *REMOVED, get("x", 2.3, size=LARGE), get(None, 4)
    assert verdict(*events) == admitted(model.DAMAGED_PUT)


def test_a_damaged_put_stays_only_if_the_gateway_could_not_know():
    read = get("x", 4, size=LARGE)
    assert verdict(*damaged(is_answered=False), read) == admitted(model.DAMAGED_PUT)
    assert verdict(*damaged(), read) == broken(j.NEVER_SENT)


@pytest.mark.parametrize("guard", [{"size": LARGE - 1}, {"has_md5": True}, {"kind": h.COPY}])
def test_no_other_damaged_write_may_cost_the_older_object(guard):
    assert verdict(*damaged(**guard), *REMOVED, get(None, 4)) == broken(j.LOST)


def test_removing_a_damaged_version_brings_back_the_older_one():
    events = *damaged(), *REMOVED, get("x", 2.3, size=LARGE)
    assert verdict(*events, get("a", 4), bucket_kind=h.VERSIONED) == admitted(model.DAMAGED_PUT)
    assert verdict(*events, get(None, 4), bucket_kind=h.VERSIONED)[0] == {j.LOST}


@pytest.mark.parametrize(
    ("lands", "about", "expected"),
    [
        (2.5, {}, admitted(model.REMOVAL)),
        (2.5, {"bucket_kind": h.SUSPENDED}, admitted(model.REMOVAL)),
        (2.5, {"bucket_kind": h.VERSIONED}, broken(j.LOST)),
        (2.5, {"has_locks": True}, broken(j.LOST)),
        (2.15, {}, broken(j.LOST)),
    ],
)
def test_a_removal_may_hit_only_a_put_that_lands_after_its_look(lands, about, expected):
    rival = put("c", lands - 0.01, lands + 0.02), call(h.PUT, lands, content="c")
    assert verdict(*damaged(), *REMOVED, *rival, get(None, 4), **about) == expected


@pytest.mark.parametrize(
    ("is_answered", "expected"),
    [(False, admitted(model.DAMAGED_PART)), (True, broken(j.NEVER_SENT))],
)
def test_a_damaged_part_is_merged_only_if_its_verdict_was_lost(is_answered, expected):
    part = put("a", 0, 1, FAILED, kind=h.PART, size=LARGE, upload="u")
    stored = call(h.PART, 0.5, content="a", damaged_to="x", is_answered=is_answered)
    done = replace(complete("a", 2, 3, size=LARGE, resumed_part="x"), etag="x-1")
    assert verdict(part, stored, done, merged("x", 4, size=LARGE)) == expected


def test_only_records_let_a_failed_write_of_the_same_bytes_leave_its_metadata():
    failed = put("a", 2, 3, h.CONFLICT, stamp="new", if_match="a")
    events = put("a", 0, 1), failed, get("a", 4, stamp="new")
    assert verdict(*events, metadata_in_records=True) == broken(j.REFUSED_BUT_DONE)

    racing = put("a", 0, 3, FAILED, stamp="new"), put("b", 3.1, 3.2), put("a", 2, 5)
    events = *racing, get("b", 3.3), get("a", 6, stamp="new")
    assert verdict(*events, metadata_in_records=True) == admitted(model.SHARED_RECORD)
    assert verdict(*events) == broken(j.LOST)


def test_a_finished_write_of_the_same_bytes_does_not_come_back():
    events = put("a", 0, 1, stamp="old"), put("a", 2, 3), get("a", 4, stamp="old")
    assert verdict(*events, metadata_in_records=True) == broken(j.LOST)


def test_a_pause_excuses_a_second_creator_only_if_the_gateway_had_no_time_to_look():
    creators = (
        put("a", 0, 8, create_only=True),
        replace(put("b", 6, 6.5, create_only=True), gateway=1),
    )
    events = *creators, call(h.PUT, 7.1, content="a")
    pause = h.Outage(h.PAUSE, 1, 7, 0)
    woke_to_a_reply = call(h.HEAD, 0.99, 1.01, fault=h.PAUSE)
    assert verdict(*events, pause, has_locks=True) == admitted(model.PAUSED_SEND)
    assert verdict(*events, pause, woke_to_a_reply, has_locks=True) == broken(j.TWO_CREATORS)
    assert verdict(*events, replace(pause, gateway=1), has_locks=True) == broken(j.TWO_CREATORS)

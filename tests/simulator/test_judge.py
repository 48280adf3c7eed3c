"""The judge passes a true history, and names what is wrong once one fact in it is changed."""

import asyncio
from copy import deepcopy
from dataclasses import replace
from types import SimpleNamespace

import pytest

from gateway.store.writes import tags
from tests.simulator.judge import judge, rules
from tests.simulator.rig import history as h
from tests.simulator.rig import s3
from tests.simulator.rig.client import bytes_named
from tests.simulator.rig.faults import DROPPED, THROTTLED, Fault
from tests.simulator.rig.setups import (
    ELSEWHERE,
    KEY,
    OFF,
    ON,
    OTHER_KEY,
    SCRATCH_KEY,
    SUSPENDED,
    THIRD_KEY,
    VERSIONED,
    Setup,
)
from tests.simulator.search.systematic_search import SystematicRun
from tests.simulator.story import story, tell

STREAMED = h.HELD_BYTES + 1
OTHER_BYTES = h.Content.of(b"other")


def broken_rules(history):
    return {each.rule for each in judge(history).violations}


def ordinary_day(setup):
    """A history without faults, and its requests by name."""
    day = SimpleNamespace()

    async def race(s):
        day.first = await s.a.put()
        day.first_read = await s.b.read()
        day.first_listing = (await s.b.list())[KEY]
        await asyncio.sleep(1)
        day.put = await s.a.put(tags="red", acl=h.PUBLIC, encryption=h.AES)
        day.read, day.listing = await s.b.read(), (await s.b.list())[KEY]
        day.versions = (await s.b.list(kind=h.LIST_VERSIONS))[KEY]
        day.span = await s.b.read(span=(10, 19))
        day.copy = await s.a.copy(KEY, OTHER_KEY)
        day.set_tags, day.get_tags = await s.a.set_tags(), await s.b.read(kind=h.GET_TAGS)
        day.set_acl, day.get_acl = await s.a.set_acl(h.PRIVATE), await s.b.read(kind=h.GET_ACL)
        day.refused = await s.a.put(create_only=True)
        day.missing = await s.b.read(THIRD_KEY)
        day.swap = await s.a.put(if_match=day.put.told["etag"])
        day.delete = await s.a.delete()
        upload, parts = await s.upload(checksum=s3.COMPOSITE)
        day.part = s.history.requests[-1]
        day.list_parts = await s.a.list_parts(upload)
        day.complete = await s.a.complete(upload, parts)
        day.checked_read = await s.b.read()
        day.repeat, day.late_abort = await s.b.complete(upload, parts), await s.b.abort(upload)
        day.delete_bucket, day.create_bucket = await s.a.delete_bucket(), await s.a.create_bucket()
        day.full_bucket = await s.a.create_bucket()

    day.history = tell(setup, race)
    day.last = day.history.requests[-1]
    return day


def asked(name, **fields):
    def change(day):
        for field, value in fields.items():
            setattr(getattr(day, name), field, value)

    return change


def told(name, **fields):
    return lambda day: getattr(day, name).told.update(fields)


def told_as(name, other):
    return lambda day: getattr(day, name).told.update(getattr(day, other).told)


def answered(name, answer):
    return asked(name, answer=answer, told={})


def _leave_early(day):
    day.put.answer, day.put.end = h.NO_ANSWER, day.put.start - 0.1


def _credit_to_nobody(day):
    day.history.landings[0].call.label = "sweep0"


UNTRUTHS = {
    "other bytes": (asked("put", content=OTHER_BYTES), rules.WRONG_CHANGE),
    "other metadata": (asked("put", stamp="x"), rules.WRONG_CHANGE),
    "other tags": (asked("put", tags="x"), rules.WRONG_CHANGE),
    "another ACL": (asked("put", acl=h.PRIVATE), rules.WRONG_CHANGE),
    "other encryption": (asked("put", encryption=h.KMS), rules.WRONG_CHANGE),
    "another source": (asked("copy", source=THIRD_KEY), rules.WRONG_CHANGE),
    "other tags set": (asked("set_tags", tags="x"), rules.WRONG_CHANGE),
    "another ACL set": (asked("set_acl", acl=h.PUBLIC), rules.WRONG_CHANGE),
    "another version deleted": (asked("delete", version="x"), rules.WRONG_CHANGE),
    "a change by nobody": (_credit_to_nobody, rules.WRONG_CHANGE),
    "a second creator": (asked("put", create_only=True), rules.BROKEN_CONDITION),
    "a lost swap": (asked("swap", if_match="x"), rules.BROKEN_CONDITION),
    "a refused put": (answered("swap", "PreconditionFailed"), rules.REFUSED_BUT_DONE),
    "a cut body": (answered("put", h.CUT_SHORT), rules.REFUSED_BUT_DONE),
    "a client that has left": (_leave_early, rules.SENT_FOR_NOBODY),
    "a put that did not land": (answered("refused", h.OK), rules.FALSE_SUCCESS),
    "a repeat with another list": (asked("repeat", content=OTHER_BYTES), rules.FALSE_SUCCESS),
    "an abort after the merge": (answered("late_abort", h.OK), rules.FALSE_SUCCESS),
    "a bucket that stays": (
        asked("full_bucket", kind=h.DELETE_BUCKET, answer=h.OK),
        rules.FALSE_SUCCESS,
    ),
    "a put's ETag": (told("put", etag="x"), rules.WRONG_RESULT),
    "a put's version": (told_as("put", "first"), rules.WRONG_RESULT),
    "a copy's version": (told("copy", id=h.NULL), rules.WRONG_RESULT),
    "a marker's version": (told("delete", id="x"), rules.WRONG_RESULT),
    "a repeat's ETag": (told("repeat", etag="x"), rules.WRONG_RESULT),
    "a repeat's checksum": (told("repeat", checksum="x"), rules.WRONG_RESULT),
    "a part's ETag": (told("part", etag="x"), rules.WRONG_RESULT),
    "a part that did not land": (
        lambda day: day.history.part_landings.clear(),
        rules.FALSE_SUCCESS,
    ),
    "a part's bytes": (asked("part", content=OTHER_BYTES), rules.WRONG_CHANGE),
    "a part's number": (asked("part", part_number=2), rules.WRONG_CHANGE),
    "a part left out": (told("list_parts", parts={}), rules.STALE_LISTING),
    "another part listed": (told("list_parts", parts={1: "x"}), rules.STALE_LISTING),
    "another bucket deleted": (asked("delete_bucket", key="x"), rules.WRONG_CHANGE),
    "another range": (asked("span", span=(11, 20)), rules.WRONG_READ),
    "a lost checksum": (told("checked_read", checksum=""), rules.WRONG_READ),
    "a checksum of other parts": (told("checked_read", checksum="x-1"), rules.WRONG_READ),
    "a stale read": (told_as("read", "first_read"), rules.WRONG_READ),
    "a read ahead of time": (told_as("first_read", "read"), rules.WRONG_READ),
    "wrong bytes": (told("read", content=OTHER_BYTES), rules.WRONG_READ),
    "wrong metadata": (told("read", stamp="x"), rules.WRONG_READ),
    "a wrong checksum": (told("read", checksum="x"), rules.WRONG_READ),
    "stale tags": (told("get_tags", tags="red"), rules.WRONG_READ),
    "a stale ACL": (told("get_acl", acl=h.PUBLIC), rules.WRONG_READ),
    "a stale listing": (told_as("listing", "first_listing"), rules.STALE_LISTING),
    "an empty listing": (told("listing", rows=[]), rules.STALE_LISTING),
    "a missing version": (lambda day: day.versions.told["rows"].pop(), rules.STALE_LISTING),
    "NoSuchKey for an object": (answered("read", "NoSuchKey"), rules.UNTRUE_ERROR),
    "412 without a condition": (asked("refused", create_only=False), rules.UNTRUE_ERROR),
    "an open upload": (answered("list_parts", "NoSuchUpload"), rules.UNTRUE_ERROR),
    "a merged upload": (answered("repeat", "NoSuchUpload"), rules.UNTRUE_ERROR),
    "a good part": (answered("repeat", "InvalidPart"), rules.UNTRUE_ERROR),
    "a denial from nowhere": (answered("missing", "AccessDenied"), rules.UNTRUE_ERROR),
    "a bucket that is there": (answered("missing", "NoSuchBucket"), rules.UNTRUE_ERROR),
    "an empty bucket": (answered("delete_bucket", "BucketNotEmpty"), rules.UNTRUE_ERROR),
    "an unheard-of error": (answered("missing", "Teapot"), rules.UNTRUE_ERROR),
    "a range that is there": (answered("span", "InvalidRange"), rules.UNTRUE_ERROR),
    "a large enough part": (answered("complete", "EntityTooSmall"), rules.UNTRUE_ERROR),
    "a listed part": (answered("complete", "InvalidPart"), rules.UNTRUE_ERROR),
    "a condition with locks": (answered("refused", "NotImplemented"), rules.UNTRUE_ERROR),
    "a failure without a cause": (answered("copy", "InternalError"), rules.NEEDLESS_ERROR),
    "a wait for nobody": (answered("refused", "SlowDown"), rules.NEEDLESS_ERROR),
    "a failure in calm": (answered("last", "InternalError"), rules.STILL_FAILING),
}


@pytest.mark.parametrize("cloud", ["cos", "oss"])
def test_an_ordinary_day_breaks_no_rule(cloud):
    day = ordinary_day(Setup(cloud, VERSIONED))
    assert judge(day.history) == ([], {})
    errors = [each.answer for each in day.history.requests if each.answer != h.OK]
    assert errors == ["PreconditionFailed", "NoSuchKey", "NoSuchUpload"]


@pytest.fixture(scope="module")
def true_day():
    return ordinary_day(Setup("cos", VERSIONED))


@pytest.mark.parametrize("untruth", UNTRUTHS)
def test_one_changed_fact_breaks_its_rule(true_day, untruth):
    day, (change, rule) = deepcopy(true_day), UNTRUTHS[untruth]
    change(day)
    assert rule in broken_rules(day.history)


@pytest.mark.parametrize("cloud", ["cos", "oss", "jss"])
def test_a_refusal_of_a_bad_request_is_true(cloud):
    refused = []

    async def race(s):
        upload, (first,) = await s.upload()
        second = await s.a.put_part(upload, number=2)
        await s.a.put()
        for request in (
            s.a.complete(upload, [first._replace(etag="0" * 32)]),
            s.a.complete(upload, [first, second]),
            s.a.put(if_match="0" * 32),
            s.a.copy(KEY),
            s.a.read(span=(100, 101)),
        ):
            refused.append((await request).answer)

    assert judge(tell(Setup(cloud, locks=False), race)) == ([], {})
    assert refused == [
        *("InvalidPart", "EntityTooSmall", "NotImplemented", "InvalidRequest", "InvalidRange")
    ]


@story(Setup("jss", locks=False))
async def test_a_put_may_be_replaced_before_its_metadata_shows(s):
    await s.a.put(body=b"same")
    async with s.during(s.a.put(body=b"same"), after="put") as put:
        await s.b.delete()
    assert put.result().answer == h.OK


@story(Setup("jss", locks=False))
async def test_a_merged_object_may_be_deleted_before_its_metadata_shows(s):
    earlier, upload = await s.a.create_upload(), await s.a.create_upload()
    await s.a.complete(earlier, [await s.a.put_part(earlier, body=b"same")])
    parts = [await s.a.put_part(upload, body=b"same")]
    async with s.during(s.a.complete(upload, parts), after="merge") as complete:
        await s.b.delete()
    assert complete.result().answer == h.OK


@story(Setup("jss"))
async def test_the_next_writer_may_write_the_record_that_a_merge_has_left_out(s):
    earlier, upload = await s.a.create_upload(), await s.a.create_upload()
    await s.a.complete(earlier, [await s.a.put_part(earlier, body=b"same")])
    parts = [await s.a.put_part(upload, body=b"same")]
    s.fail("merge=crash")
    await s.a.complete(upload, parts)
    await s.client("c", replica=1, tries=5).put()
    stamps = [each.after[-1].stamp for each in s.history.landings if each.call.replica == 1]
    assert stamps[0] == upload.created.stamp


@story(Setup("cos", VERSIONED, locks=False))
async def test_the_delete_of_a_missing_version_does_not_vouch_for_a_put_in_flight(s):
    async with s.during(s.a.put(), after="put"):
        await s.b.delete(version=h.NULL)
        listing = (await s.b.list())[KEY]
    assert listing.told["rows"] == []


def test_a_bug_in_a_gateway_is_a_violation(monkeypatch):
    monkeypatch.setattr(tags, "_SetTags", None)

    async def race(s):
        await s.a.set_tags()

    assert broken_rules(tell(Setup("jss"), race)) == {rules.UNEXPECTED_ERROR, rules.NEEDLESS_ERROR}


async def _put_that_lands_late(s):
    s.fail("put=crash:2")
    await s.a.put()
    await s.client("c", replica=1, tries=5).put()


def test_a_late_call_may_undo_a_newer_write_only_where_there_are_no_locks():
    assert judge(tell(Setup("oss", locks=False), _put_that_lands_late)) == (
        [],
        {rules.LATE_CALL: 1},
    )
    assert judge(tell(Setup("oss"), _put_that_lands_late)) == ([], {})
    assert broken_rules(tell(Setup("oss"), _put_that_lands_late, ["locks"])) == {rules.OVERTAKEN}


def test_a_key_may_wait_out_a_merge_only_if_its_outcome_is_unknown():
    async def race(s):
        upload, parts = await s.upload()
        s.fail("merge=crash-before")
        await s.a.complete(upload, parts)

    history = tell(Setup("oss"), race)
    assert [each.answer for each in history.requests if "probe" in each.label] == ["SlowDown", h.OK]
    assert not broken_rules(history)
    next(each for each in history.requests if each.kind == h.COMPLETE).answer = h.OK
    assert rules.BLOCKED in broken_rules(history)


async def _damaged_put(s):
    await s.a.put()
    s.fail("put=flip-out")
    await s.a.put(size=STREAMED)


async def _damaged_part(s):
    upload = await s.a.create_upload()
    s.fail("part=flip-out-unseen", "write-damaged-record=crash-before")
    part = await s.a.put_part(upload, size=STREAMED)
    listed = (await s.b.list_parts(upload)).told["parts"]
    await s.b.complete(upload, [part._replace(etag=listed[1])])


async def _removal(s):
    s.fail("put=flip-out")
    async with s.during(s.a.put(size=STREAMED), after="head"):
        await s.b.put()


async def _identical_puts(s):
    # Far from the vendor, `a` cannot tell that there was time for a rival.
    s.fail_where(lambda call: call.label == "a.1", "slow:0.1")
    async with s.during(s.a.put(body=bytes_named("same")), after="list-object-record"):
        async with s.during(s.b.put(body=bytes_named("same")), after="list-object-record"):
            pass
        await s.b.set_tags()


async def _overlapped_copy(s):
    await s.a.put()
    async with s.during(s.a.copy(KEY, encryption=h.AES), after="head"):
        await s.b.copy(KEY, stamp="newer")


async def _hidden_success(s):
    upload, parts = await s.upload()
    s.fail("merge=reply-lost")
    async with s.during(s.a.complete(upload, parts), after="merge"):
        await s.b.put()


async def _denied_listing(s):
    s.fail("list=denied:0.001", "list-versions=denied:0.001")
    await s.a.put()
    await s.b.list()


async def _rival_list_recorded_apart(s):
    upload, parts = await s.upload()
    async with s.during(s.a.complete(upload, parts), after="list-parts"):
        await s.b.complete(upload, [await s.b.put_part(upload)])


async def _empty_upload_completed_twice(s):
    upload = await s.a.create_upload()
    parts = [await s.a.put_part(upload, body=b"")]
    async with s.during(s.a.complete(upload, parts), after="write-claim-record"):
        await s.b.complete(upload, parts)


async def _bucket_emptied_under_a_put(s):
    s.fail("put=slow:3", "delete-object-record=slow-reply:2")
    async with s.during(s.a.put(SCRATCH_KEY), after="write-object-record"):
        deleting = asyncio.create_task(s.b.delete_bucket())
    await deleting


async def _abort_without_the_lock_store(s):
    upload, parts = await s.upload()
    s.fail("merge=crash-before", "abort=lock-store-down:1")
    await s.a.complete(upload, parts)
    await s.b.abort(upload)


async def _identical_version_listed(s):
    await s.a.copy(KEY, checksum="CRC32")
    await s.b.list(kind=h.LIST_VERSIONS)


async def _delete_of_an_unlisted_put(s):
    s.fail("put=crash")
    await s.a.put()
    await asyncio.sleep(0.5)
    async with s.during(s.b.delete(), after="delete"):
        await s.client("c", replica=1).delete()
        await asyncio.sleep(0.7)
        await s.b.list()


async def _rules_retried_at_the_other_replica(s):
    s.fail("set-setting=late:14")
    await s.client("c", patience=0.5).set_setting("lifecycle", "same")
    assert (await s.b.set_setting("lifecycle", "same")).answer == h.OK


RACES = {
    rules.RULES_PUT_BACK: (
        Setup("cos", locks=False).with_records(OFF, ON),
        _rules_retried_at_the_other_replica,
    ),
    rules.LISTED_LATE: (
        Setup("cos", locks=False, listing_lag_seconds=1),
        _delete_of_an_unlisted_put,
    ),
    rules.LISTED_ALIKE: (
        Setup("cos", SUSPENDED, listing_lag_seconds=0.3),
        _identical_version_listed,
    ),
    rules.SPLIT_RECORDS: (
        Setup("oss", locks=False).with_records(ON, ELSEWHERE),
        _rival_list_recorded_apart,
    ),
    rules.EMPTY_AGAIN: (Setup("oss", VERSIONED, locks=False), _empty_upload_completed_twice),
    rules.EMPTIED: (Setup("jss", locks=False), _bucket_emptied_under_a_put),
    rules.UNFREED: (Setup("oss"), _abort_without_the_lock_store),
    rules.DAMAGED_PUT: (Setup("oss"), _damaged_put),
    rules.DAMAGED_PART: (Setup("oss"), _damaged_part),
    rules.REMOVAL: (Setup("oss", locks=False), _removal),
    rules.SHARED_RECORD: (Setup("jss", locks=False), _identical_puts),
    rules.LATE_CALL: (Setup("oss", locks=False), _put_that_lands_late),
    rules.UNLOCKED_COPY: (Setup("oss", locks=False), _overlapped_copy),
    rules.FORGOTTEN_COMPLETE: (Setup("oss", locks=False), _hidden_success),
    rules.UNLISTED: (Setup("cos"), _denied_listing),
}


@pytest.mark.parametrize("race", rules.RACES)
def test_each_admitted_race_can_come_about_and_is_no_violation(race):
    verdict = judge(tell(*RACES[race]))
    assert (verdict.violations, race in verdict.races) == ([], True)


@pytest.mark.parametrize("race", [rules.DAMAGED_PUT, rules.DAMAGED_PART])
def test_damage_is_not_admitted_if_the_client_sent_an_md5(race):
    history = tell(*RACES[race])
    for request in history.requests:
        request.has_md5 = True
    assert rules.WRONG_CHANGE in broken_rules(history)


def test_damage_is_not_admitted_in_a_put_that_should_have_been_held(monkeypatch):
    history = tell(*RACES[rules.DAMAGED_PUT])
    monkeypatch.setattr(h, "HELD_BYTES", STREAMED)
    assert rules.WRONG_CHANGE in broken_rules(history)


def test_a_lost_reply_alone_does_not_excuse_a_damaged_part():
    history = tell(*RACES[rules.DAMAGED_PART])
    for call in history.calls:
        call.fault = call.fault if call.kind == h.PART else None
    next(each for each in history.requests if each.kind == h.PART).answer = "InternalError"
    assert rules.WRONG_CHANGE in broken_rules(history)


def test_a_rival_list_must_not_succeed_where_records_are_shared():
    history = tell(*RACES[rules.SPLIT_RECORDS])
    history.setup = history.setup.with_records(ON)
    assert rules.FALSE_SUCCESS in broken_rules(history)


def test_a_twin_may_pass_for_an_upload_that_a_replica_without_records_began_and_aborted():
    async def race(s):
        same = bytes_named("same")
        upload, twin = await s.a.create_upload(), await s.a.create_upload()
        part = await s.a.put_part(upload, body=same)
        s.fail("merge=denied:1")
        await s.b.complete(upload, [part])
        await s.a.abort(upload)
        await asyncio.sleep(2)
        await s.a.complete(twin, [await s.a.put_part(twin, body=same)])
        assert (await s.b.complete(upload, [part])).answer == h.OK

    history = tell(Setup("oss", locks=False).with_records(OFF, ON), race)
    assert (judge(history).violations, rules.SPLIT_RECORDS in judge(history).races) == ([], True)
    history.setup = history.setup.with_records(ELSEWHERE, ON)  # then uploads have markers
    assert rules.FALSE_SUCCESS in broken_rules(history)


def test_a_damaged_part_is_admitted_if_its_verdict_is_recorded_apart():
    async def race(s):
        upload = await s.a.create_upload()
        s.fail("part=flip-out")
        part = await s.a.put_part(upload, size=STREAMED)
        await s.b.complete(
            upload, [part._replace(etag=(await s.b.list_parts(upload)).told["parts"][1])]
        )

    history = tell(Setup("oss").with_records(ON, ELSEWHERE), race)
    assert (judge(history).violations, rules.DAMAGED_PART in judge(history).races) == ([], True)
    history.setup = history.setup.with_records(ON)
    assert rules.WRONG_CHANGE in broken_rules(history)


def test_an_aborted_upload_may_pass_for_an_identical_one_only_without_locks():
    async def race(s):
        upload, other = await s.a.create_upload(), await s.b.create_upload()
        parts = [await s.a.put_part(upload, body=b"same")]
        s.fail("merge=slow:3", "abort=reply-lost")
        await s.client("c", patience=1).complete(other, [await s.b.put_part(other, body=b"same")])
        async with s.during(s.a.complete(upload, parts), after="write-attempt-record"):
            await s.b.abort(upload)

    history = tell(Setup("jss", locks=False), race)
    assert not broken_rules(history)
    history.setup = replace(history.setup, locks=True)
    assert rules.FALSE_SUCCESS in broken_rules(history)


def test_a_failed_completes_record_may_show_on_an_identical_object_only_without_locks():
    async def race(s):
        upload, other = await s.a.create_upload(), await s.b.create_upload()
        parts = [await s.a.put_part(upload, body=b"same")]
        other_parts = [await s.b.put_part(other, body=b"same")]
        async with s.during(s.a.complete(upload, parts), after="head"):
            await s.b.complete(other, other_parts)
            s.fail("merge=throttled:5")
        await asyncio.sleep(10)
        await s.b.put()
        assert (await s.a.complete(upload, parts)).answer == h.OK

    history = tell(Setup("jss", locks=False), race)
    assert (judge(history).violations, rules.SHARED_RECORD in judge(history).races) == ([], True)
    history.setup = replace(history.setup, locks=True)
    assert rules.TWICE in broken_rules(history)


def test_a_complete_may_fail_with_the_silent_call_of_one_that_it_has_joined():
    async def race(s):
        upload, parts = await s.upload()
        s.fail("head=swallowed")
        await s.client("c", patience=1).complete(upload, parts)
        assert (await s.a.complete(upload, parts)).answer == "ServiceUnavailable"

    history = tell(Setup("jss", locks=False).with_replicas(attempts=1), race)
    assert not broken_rules(history)
    next(each for each in history.calls if each.fault).fault = Fault(DROPPED, 0)
    assert broken_rules(history) == {rules.NEEDLESS_ERROR}


def test_so_may_a_request_that_has_joined_a_silent_read_of_a_setting():
    async def race(s):
        await s.a.set_setting("policy")
        s.fail("read-policy-record=swallowed")
        first = asyncio.create_task(s.a.read_unsigned())
        await asyncio.sleep(1)
        assert (await s.client("c").read_unsigned()).answer == "ServiceUnavailable"
        await first

    history = tell(Setup("oss", locks=False).with_replicas(attempts=1), race)
    assert not broken_rules(history)
    next(each for each in history.calls if each.fault).fault = Fault(DROPPED, 0)
    assert broken_rules(history) == {rules.NEEDLESS_ERROR}


def test_a_repeat_may_fail_after_the_faults_only_with_the_work_that_it_has_joined():
    async def race(s):
        upload, parts = await s.upload()
        s.fail_always("merge=work-fails-unseen:3")
        await s.client("c", replica=1, patience=4).complete(upload, parts)

    history = tell(Setup("jss", locks=False), race)
    (repeat,) = (each for each in history.requests if each.label.startswith("again"))
    assert (repeat.answer, broken_rules(history)) == ("ServiceUnavailable", set())
    repeat.replica = 0
    assert broken_rules(history) == {rules.STILL_FAILING}


@pytest.mark.parametrize("change", [{"locks": True}, {"replicas": Setup("cos").replicas}])
def test_rules_must_not_be_put_back_over_their_twin_with_locks_or_like_replicas(change):
    history = tell(*RACES[rules.RULES_PUT_BACK])
    history.setup = replace(history.setup, **change)
    assert rules.WRONG_CHANGE in broken_rules(history)


@pytest.mark.parametrize("allowed", [h.LIST_VERSIONS, h.HEAD, "write-fence-record"])
def test_a_deleted_version_may_be_listed_only_if_every_look_at_it_was_denied(allowed):
    async def race(s):
        await s.a.put()
        looks = (h.LIST_VERSIONS, h.HEAD, "write-fence-record")
        async with s.during(s.a.delete(version="null"), after="delete"):
            s.fail_where(lambda call: call.kind in looks, "denied")
        await s.b.list()

    history = tell(Setup("cos", listing_lag_seconds=1), race)
    assert (judge(history).violations, rules.UNLISTED in judge(history).races) == ([], True)
    for call in history.calls:
        call.fault = None if call.kind == allowed else call.fault
    assert rules.STALE_LISTING in broken_rules(history)


def test_a_range_may_be_put_off_only_while_its_replica_reads_a_download_again():
    async def race(s):
        await s.a.complete(*await s.upload())
        async with s.during(s.client("c").read(), after="get", nth=2):
            assert (await s.a.read(span=(36, 99))).answer == "SlowDown"

    history = tell(Setup("jss").with_records(OFF), race)
    assert not broken_rules(history)
    next(each for each in history.requests if each.span).replica = 1
    assert broken_rules(history) == {rules.NEEDLESS_ERROR}


def test_a_merges_own_record_is_not_the_write_that_overwrote_it():
    name = "jss-plain-locks complete-identical w.1/write-result-record/1=denied:inf"
    verdict = judge(SystematicRun.named(name).play())
    assert (verdict.violations, rules.FORGOTTEN_COMPLETE in verdict.races) == ([], True)


def test_an_acknowledged_put_may_be_listed_after_its_delete_only_where_no_barrier_can_be_written():
    history = tell(*RACES[rules.LISTED_LATE])
    history.requests[0].answer = h.OK
    assert rules.STALE_LISTING in broken_rules(history)
    history.setup = history.setup.with_records(ELSEWHERE)
    assert rules.STALE_LISTING not in broken_rules(history)


def test_an_empty_list_that_lost_may_put_its_object_only_if_records_are_kept_apart():
    async def race(s):
        upload = await s.a.create_upload()
        parts = [await s.a.put_part(upload, body=b"")]
        s.fail("abort=dropped")
        async with s.during(s.a.complete(upload, parts), after="list-parts", nth=4):  # unlocked
            await s.b.complete(upload, [await s.b.put_part(upload)])
            await s.b.put()  # this takes away the marker, the last sign of that merge

    setup = Setup("oss").with_replicas(attempts=1)
    assert not broken_rules(tell(setup, race))
    history = tell(setup.with_records(ON, ELSEWHERE), race)
    assert (judge(history).violations, rules.SPLIT_RECORDS in judge(history).races) == ([], True)
    history.setup = history.setup.with_records(ON)
    assert rules.TWICE in broken_rules(history)


def test_an_empty_upload_may_be_both_aborted_and_completed_only_if_records_are_kept_apart():
    async def race(s):
        upload = await s.a.create_upload()
        parts = [await s.a.put_part(upload, body=b"")]
        async with s.during(s.a.complete(upload, parts), after="write-attempt-record"):
            await s.b.abort(upload)

    assert not broken_rules(tell(Setup("oss"), race))
    history = tell(Setup("oss").with_records(ON, ELSEWHERE), race)
    assert (judge(history).violations, rules.SPLIT_RECORDS in judge(history).races) == ([], True)
    history.setup = history.setup.with_records(ON)
    assert rules.FALSE_SUCCESS in broken_rules(history)


def test_a_put_that_is_deleted_at_once_may_go_unlisted_only_where_no_barrier_can_be_written():
    async def race(s):
        async with s.during(s.a.put(OTHER_KEY), after="put"):
            deleting = asyncio.create_task(s.b.delete(OTHER_KEY))
        await s.a.list(kind=h.LIST_VERSIONS)
        await deleting

    setup = Setup("cos", SUSPENDED, locks=False, listing_lag_seconds=1)
    assert not broken_rules(tell(setup, race))
    history = tell(setup.with_records(ELSEWHERE), race)
    assert (judge(history).violations, rules.LISTED_LATE in judge(history).races) == ([], True)
    history.setup = setup
    assert rules.STALE_LISTING in broken_rules(history)


def test_an_aborted_uploads_checksum_may_show_on_an_identical_object_only_without_locks():
    async def race(s):
        upload, other = await s.a.create_upload(checksum="COMPOSITE"), await s.b.create_upload()
        parts = [await s.a.put_part(upload, body=b"same")]
        other_parts = [await s.b.put_part(other, body=b"same")]
        async with s.during(s.a.complete(upload, parts), after="head"):
            await s.b.complete(other, other_parts)
            await s.b.abort(upload)

    history = tell(Setup("jss", locks=False), race)
    assert not broken_rules(history)
    history.setup = replace(history.setup, locks=True)
    assert rules.WRONG_READ in broken_rules(history)


def test_a_passing_fault_does_not_excuse_a_stale_listing():
    history = tell(*RACES[rules.UNLISTED])
    for call in history.calls:
        call.fault = call.fault and Fault(THROTTLED, call.fault.seconds)
    assert broken_rules(history) == {rules.STALE_LISTING}


@pytest.mark.parametrize(
    "race",
    [
        rules.REMOVAL,
        rules.SHARED_RECORD,
        rules.UNLOCKED_COPY,
        rules.FORGOTTEN_COMPLETE,
        rules.EMPTY_AGAIN,
        rules.EMPTIED,
    ],
)
def test_a_race_that_locks_rule_out_is_not_admitted_with_them(race):
    history = tell(*RACES[race])
    history.setup = replace(history.setup, locks=True)
    assert broken_rules(history)

"""A Complete that joins a running one gets an answer that is true of its own time."""

import asyncio

import pytest

from tests.simulator.rig import history as h
from tests.simulator.rig.setups import PLAIN, STAGED, Setup
from tests.simulator.story import story, tell

DEFAULTS = {"lease_seconds": 30, "wait_seconds": 5, "stall_seconds": 60, "timeout_seconds": 1200}
HOLD_SECONDS = 10  # by default; a later answer comes inside a 200


@story(Setup("oss"))
async def test_a_duplicate_does_not_get_a_refusal_from_before_it_came(s):
    upload, parts = await s.upload()
    s.fail("merge=denied:0.1")
    async with s.during(s.a.complete(upload, parts), after="merge"):
        await asyncio.sleep(1)  # the denial is over
        duplicate = asyncio.create_task(s.client("c").complete(upload, parts))
        await asyncio.sleep(1)  # it has joined
    assert (await duplicate).answer == h.OK


@pytest.mark.parametrize(
    ("fault", "answer"), [("denied:0.1", "InvalidPart"), ("work-fails:0.1", "ServiceUnavailable")]
)
@story(Setup("cos", STAGED))
async def test_a_duplicate_merges_no_part_that_was_replaced_before_it_came(s, fault, answer):
    upload, parts = await s.upload()
    s.fail(f"merge={fault}")
    async with s.during(s.a.complete(upload, parts), after="merge"):
        await asyncio.sleep(1)  # the fault is over
        newer = await s.b.put_part(upload)
        duplicate = asyncio.create_task(s.client("c").complete(upload, parts))
        await asyncio.sleep(1)  # it has joined
    assert (await duplicate).answer == answer
    assert (await s.b.complete(upload, [newer])).answer == h.OK


@pytest.mark.parametrize("locks", [False, True])
@pytest.mark.parametrize("last_call", ["part", "write-attempt-record", "merge"])
def test_a_duplicate_that_is_left_alone_merges_no_replaced_part(locks, last_call):
    @story(Setup("cos", STAGED, locks=locks).with_replicas(**DEFAULTS))
    async def race(s):
        upload, parts = await s.upload()
        if last_call == "merge":
            s.fail("merge=throttled:0.01")
        first = s.client("first", patience=0.5)
        async with s.during(first.complete(upload, parts), after=last_call):
            await asyncio.sleep(1)  # the first client has left
            newer = await s.b.put_part(upload)
            duplicate = asyncio.create_task(s.client("c").complete(upload, parts))
            await asyncio.sleep(1)  # it has joined
        assert (await duplicate).answer == "InvalidPart"
        assert (await s.b.complete(upload, [newer])).answer == h.OK

    race()


@pytest.mark.parametrize("bucket", [PLAIN, STAGED])
def test_a_duplicate_that_joins_a_wait_for_the_lock_merges_no_replaced_part(bucket):
    @story(Setup("cos", bucket).with_replicas(**DEFAULTS))
    async def race(s):
        upload, parts = await s.upload()
        async with s.during(s.b.put(), after="put"):
            await s.client("first", patience=0.5).complete(upload, parts)
            newer = await s.b.put_part(upload)
            duplicate = asyncio.create_task(s.client("c").complete(upload, parts))
            await asyncio.sleep(1)  # it has joined
        assert (await duplicate).answer == "InvalidPart"
        assert (await s.b.complete(upload, [newer])).answer == h.OK

    race()


@story(Setup("cos", STAGED).with_replicas(**DEFAULTS))
async def test_a_client_that_gives_up_before_staged_parts_are_copied_succeeds_by_retrying(s):
    upload, parts = await s.upload()
    copies_before = len(s.calls("part"))
    s.fail_always("part=slow:12")
    answers = [
        (await s.client(f"c{n}", patience=5).complete(upload, parts)).answer for n in range(3)
    ]
    assert [each == h.OK for each in answers] == [False, False, True]
    assert len(s.calls("part")) == copies_before + 1


@pytest.mark.parametrize("seconds_apart", [0.3, 1])
@story(Setup("oss").with_replicas(**DEFAULTS))
async def test_duplicates_that_keep_joining_do_not_delay_a_412(s, seconds_apart):
    upload, parts = await s.upload()
    await s.b.put()
    s.fail_always("list-parts=slow:0.4")

    async def complete(number):
        await asyncio.sleep(number * seconds_apart)
        return await s.client(f"c{number}").complete(upload, parts, create_only=True)

    refused = await asyncio.gather(*map(complete, range(int(20 / seconds_apart))))
    assert {each.answer for each in refused} == {"PreconditionFailed"}
    assert max(each.end - each.start for each in refused) < HOLD_SECONDS


@story(Setup("oss").with_replicas(**DEFAULTS))
async def test_a_retry_takes_over_the_work_that_its_first_try_did_not_wait_for(s):
    upload, parts = await s.upload()
    s.fail("write-attempt-record=slow:6")
    assert (await s.client("first", patience=5).complete(upload, parts)).answer != h.OK
    assert (await s.client("retry", patience=5).complete(upload, parts)).answer == h.OK
    assert len(s.calls("write-attempt-record")) == 1


@story(Setup("oss").with_replicas(**DEFAULTS))
async def test_a_duplicate_that_is_left_alone_ends_no_empty_upload_that_has_grown(s):
    upload = await s.a.create_upload()
    parts = [await s.a.put_part(upload, body=b"")]
    first = s.client("first", patience=0.5)
    async with s.during(first.complete(upload, parts), after="write-attempt-record"):
        await asyncio.sleep(1)  # the first client has left
        newer = await s.b.put_part(upload)
        duplicate = asyncio.create_task(s.client("c").complete(upload, parts))
        await asyncio.sleep(1)  # it has joined
    assert (await duplicate).answer == "InvalidPart"
    assert (await s.b.complete(upload, [newer])).answer == h.OK


@story(Setup("oss").with_replicas(**DEFAULTS))
async def test_a_duplicate_keeps_the_lock_between_an_empty_uploads_abort_and_its_put(s):
    upload = await s.a.create_upload()
    parts = [await s.a.put_part(upload, body=b"")]
    first = s.client("first", patience=0.5)
    async with s.during(first.complete(upload, parts, create_only=True), after="abort"):
        await asyncio.sleep(1)  # the first client has left
        duplicate = asyncio.create_task(s.client("c").complete(upload, parts, create_only=True))
        rival = asyncio.create_task(s.b.put())
        await asyncio.sleep(1)  # one has joined, and the other waits for the lock
    assert ((await duplicate).answer, (await rival).answer) == (h.OK, h.OK)


def test_without_locks_a_retry_that_is_left_alone_judges_its_condition_afresh():
    async def race(s):
        upload, parts = await s.upload()
        first = s.client("first", patience=0.5)
        complete = first.complete(upload, parts, create_only=True)
        async with s.during(complete, after="write-attempt-record"):
            await asyncio.sleep(1)  # the first client has left
            await s.b.set_versioning("Suspended")  # so the vendor's guard no longer helps
            put = await s.b.put()
            retry = asyncio.create_task(s.client("c").complete(upload, parts, create_only=True))
            await asyncio.sleep(1)  # it has joined
        assert (await retry).answer == "NotImplemented"
        assert (await s.b.read()).told["content"] == put.content

    # Not judged: the judge does not expect the 501 that a switch of versioning brings.
    tell(Setup("oss", locks=False).with_replicas(**DEFAULTS), race)


@pytest.mark.parametrize("afterwards", ["read", "put", "delete"])
@story(Setup("jss", locks=False).with_replicas(**DEFAULTS))
async def test_without_locks_a_retry_that_is_left_alone_outranks_an_earlier_twin(s, afterwards):
    upload = await s.a.create_upload(stamp="mine")
    parts = [await s.a.put_part(upload)]
    first = s.client("first", patience=0.5)
    async with s.during(first.complete(upload, parts), after="write-attempt-record"):
        await asyncio.sleep(1)  # the first client has left
        twin = await s.b.create_upload(stamp="twin")
        await s.b.complete(twin, [await s.b.put_part(twin, body=parts[0].body)])
        await getattr(s.b, afterwards)()
        retry = asyncio.create_task(s.client("c").complete(upload, parts))
        await asyncio.sleep(1)  # it has joined
    assert (await retry).answer == h.OK
    assert (await s.b.read()).told["stamp"] == "mine"

"""On JSS an object and its record are written and read apart, and clients cannot tell."""

import asyncio

import pytest

from tests.simulator.rig import history as h
from tests.simulator.rig.setups import (
    KEY,
    ReplicaSetup,
    Setup,
)
from tests.simulator.story import now, story


@story(Setup("jss"))
async def test_a_listing_that_overlaps_a_delete_shows_an_etag_that_the_key_had(s):
    await s.a.complete(*await s.upload())
    async with s.during(s.a.list(), after="list"):
        await s.b.delete()


@story(Setup("jss", replicas=(ReplicaSetup(attempts=1, clock_skew=1), ReplicaSetup())))
async def test_the_late_record_of_a_failed_put_spares_a_later_put_of_the_same_bytes(s):
    s.fail("write-object-record=late:2")
    await s.a.put(body=b"the same")
    await s.b.put(body=b"the same")


@story(Setup("jss"))
async def test_a_read_does_not_show_the_metadata_of_a_put_that_has_failed(s):
    await s.a.put(body=b"the same")
    async with s.during(s.a.read(), after="get"):
        await s.b.put()
        s.fail("put=crash-before")
        await s.b.put(body=b"the same")


@pytest.mark.parametrize("fault", ["put=hang-up:1", "write-object-record=dropped"])
@pytest.mark.parametrize("locks", [True, False])
def test_a_put_of_identical_bytes_that_has_landed_gets_its_record(fault, locks):
    async def race(s):
        await s.a.put(body=b"the same")
        s.fail(fault)
        await s.a.put(body=b"the same", stamp="new")
        await asyncio.sleep(2)
        assert (await s.b.read()).told["stamp"] == "new"

    story(Setup("jss", locks=locks))(race)()


@story(Setup("jss", locks=False))
async def test_a_lost_merge_is_proven_although_its_identical_predecessor_was_deleted(s):
    earlier, upload = await s.a.create_upload(), await s.a.create_upload()
    await s.a.complete(earlier, [await s.a.put_part(earlier, body=b"the same")])
    parts = [await s.a.put_part(upload, body=b"the same")]
    s.fail("merge=crash:10")
    await s.a.complete(upload, parts)
    await s.b.delete()
    assert (await s.b.complete(upload, parts)).answer == "ok"
    assert (await s.b.read()).told["stamp"] == upload.created.stamp


@story(Setup("jss"))
async def test_a_record_is_not_written_once_its_lock_has_passed_to_another(s):
    await s.a.put()
    s.fail("put=pause:10")
    async with s.during(s.a.copy(KEY, stamp="newer"), after="put"):
        tagging = asyncio.create_task(s.client("c", replica=1, tries=4, roams=False).set_tags())
    assert (await tagging).answer == "ok"


@pytest.mark.parametrize(("locks", "answer"), [(True, "ok"), (False, "NoSuchUpload")])
def test_only_locks_tell_a_late_merge_from_another_upload_of_the_same_bytes(locks, answer):
    async def race(s):
        late, twin = await s.a.create_upload(), await s.b.create_upload()
        parts = [await s.a.put_part(each, body=b"the same") for each in (late, twin)]
        s.fail("merge=crash:10")
        await s.a.complete(late, parts[:1])
        await s.b.complete(twin, parts[1:])
        await asyncio.sleep(15)  # the late merge has landed by then
        assert (await s.b.complete(late, parts[:1])).answer == answer

    story(Setup("jss", locks=locks))(race)()


@pytest.mark.parametrize("locks", [True, False])
def test_only_locks_keep_a_twins_object_from_passing_for_a_merge_that_fails_unseen(locks):
    async def race(s):
        twin, failing = await s.a.create_upload(), await s.b.create_upload(stamp="failing")
        parts = [await s.a.put_part(each, body=b"the same") for each in (twin, failing)]
        async with s.during(s.a.complete(twin, parts[:1]), after="write-attempt-record"):
            s.fail(*["merge=slow:0.01"] * locks, "merge=work-fails-unseen:3")  # the twin's is first
            complete = asyncio.create_task(s.b.complete(failing, parts[1:]))
            await asyncio.sleep(0.2)  # its merge runs, or it waits for the lock
        assert (await complete).answer == h.OK
        await asyncio.sleep(5)  # the merge has failed by then
        assert (await s.b.read()).told["stamp"] == "failing"
        assert (await s.b.list_parts(failing)).answer == ("NoSuchUpload" if locks else h.OK)

    story(Setup("jss", locks=locks))(race)()


@pytest.mark.parametrize("slow_call", ["list-object-record", "put"])
@story(Setup("jss", locks=False))
async def test_a_slow_put_keeps_the_tags_that_its_object_was_given_meanwhile(s, slow_call):
    s.fail(f"{slow_call}=slow-reply:0.2")
    async with s.during(s.a.put(), after="put"):
        assert (await s.b.set_tags()).answer == h.OK
        tagged = await s.b.read(kind=h.GET_TAGS)
    assert (await s.b.read(kind=h.GET_TAGS)).told == tagged.told


@pytest.mark.parametrize("writers", [3, 16])
@story(Setup("jss", locks=False))
async def test_puts_of_the_same_bytes_at_once_do_not_outrank_each_other_for_ever(s, writers):
    """As when each of pyarrow's threads makes the marker of one folder."""
    clients = [s.client(f"c{number}") for number in range(writers)]
    puts = await asyncio.gather(*(each.put(body=b"", stamp="same") for each in clients))
    assert [each.answer for each in puts] == [h.OK] * writers


async def put_against_a_rival(s):
    """`b` outranks the first record of `a`, and puts the same bytes until `a` has its answer."""

    async def keep_putting():
        while not put.done():
            await s.b.put(body=b"", stamp="same")
            await asyncio.sleep(0.005)

    async with s.during(s.a.put(body=b"", stamp="same"), after="write-object-record") as put:
        await s.b.put(body=b"", stamp="same")
        rival = asyncio.create_task(keep_putting())
    await rival
    return put.result()


@pytest.mark.parametrize("lead", [0.5, 4])
def test_an_outranked_put_is_not_starved_by_a_replica_whose_clock_is_ahead(lead):
    async def race(s):
        assert (await put_against_a_rival(s)).answer == h.OK

    replicas = ReplicaSetup(), ReplicaSetup(clock_skew=lead)
    story(Setup("jss", locks=False, replicas=replicas))(race)()


@story(Setup("jss", locks=False))
async def test_a_put_that_is_always_outranked_is_refused_without_a_last_pause(s):
    s.fail_where(lambda c: (c.replica, c.kind) == (0, "write-object-record"), "slow-reply:0.1")
    assert (await put_against_a_rival(s)).answer == "SlowDown"
    assert now() - max(call.ended for call in s.history.calls if call.replica == 0) < 0.1

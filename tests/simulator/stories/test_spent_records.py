"""Records go after the answer, and never from under a live object or a slow reader."""

import asyncio
import time

import pytest

from tests.simulator.rig import history as h
from tests.simulator.rig import s3
from tests.simulator.rig.setups import ELSEWHERE, KEY, ON, SCRATCH_KEY, Setup
from tests.simulator.story import now, story

SAME = b"the same"
ON_JSS = pytest.mark.parametrize("locks", [True, False])


def object_records(s):
    return [name for name, kept in s.history.records.items() if kept and "/objects/" in name]


async def upload_of(client, body, **fields):
    upload = await client.create_upload(**fields)
    return upload, [await client.put_part(upload, body=body)]


@ON_JSS
@pytest.mark.parametrize("way", ["put", "bare put", "copy", "upload", "delete"])
def test_whatever_replaces_an_object_takes_its_records_after_the_answer(way, locks):
    async def race(s):
        await s.a.put("data/b", stamp="")
        for _ in range(5):
            await s.a.put()
        await asyncio.sleep(2)
        [old] = object_records(s)
        if way == "upload":
            await s.a.complete(*await s.upload())
        elif way == "copy":
            await s.a.copy("data/b")
        else:
            await (s.a.delete() if way == "delete" else s.a.put(stamp="new" * (way == "put")))
        assert old in object_records(s)
        await asyncio.sleep(2)
        assert old not in object_records(s)

    story(Setup("jss", locks=locks))(race)()


@ON_JSS
@pytest.mark.parametrize("pause", [0, 0.5, 0.99, 1.01, 2])
def test_the_old_bytes_put_again_keep_their_own_record_however_late_the_removal(pause, locks):
    async def race(s):
        await s.a.put(body=SAME)
        s.fail_always("delete-object-record=slow:2")
        await s.a.put()
        await asyncio.sleep(pause)
        await s.b.put(body=SAME, stamp="back")
        await asyncio.sleep(8)
        assert (await s.a.read()).told["stamp"] == "back"

    story(Setup("jss", locks=locks))(race)()


@pytest.mark.parametrize("fault", ["refused", "swallowed", "dropped"])
@story(Setup("jss"))
async def test_an_overwrite_succeeds_although_the_old_records_cannot_be_listed(s, fault):
    old = await s.a.put()
    s.fail_where(lambda call: call.key.endswith(old.told["etag"]), fault)
    began = now()
    assert (await s.a.put(stamp="")).answer == h.OK and now() - began < 2.1


@story(Setup("jss"))
async def test_a_slow_read_has_metadata_although_its_bytes_go_and_come_back_within_a_second(s):
    async def put_back():
        await asyncio.sleep(0.05)
        await s.a.put(body=SAME, stamp="two")

    await asyncio.sleep(1.02 - time.time() % 1)
    await s.a.put(body=SAME, stamp="one")
    async with s.during(s.b.read(), after="get") as read:
        await s.a.put()
        await asyncio.sleep(0.15)
        s.fail("list-object-record=slow-reply:0.2")
        back = asyncio.create_task(put_back())
    await back
    assert read.result().told["stamp"] in ("one", "two")


@ON_JSS
@pytest.mark.parametrize("records", [ON, ELSEWHERE])
def test_a_quick_read_has_metadata_although_its_object_and_bucket_are_deleted(records, locks):
    async def race(s):
        await s.a.put(SCRATCH_KEY, stamp="kept")
        await asyncio.sleep(5)
        async with s.during(s.a.read(SCRATCH_KEY), after="get") as read:
            await s.b.delete(SCRATCH_KEY)
            deleting = asyncio.create_task(s.b.delete_bucket())
            await asyncio.sleep(0.06)
        assert read.result().answer == "NoSuchBucket" or read.result().told["stamp"] == "kept"
        assert (await deleting).answer == h.OK

    story(Setup("jss", locks=locks).with_records(records))(race)()


@ON_JSS
def test_a_slow_read_never_falls_back_on_a_superseded_record(locks):
    async def race(s):
        await s.a.put(body=SAME, stamp="one")
        await asyncio.sleep(5)
        s.fail("delete-object-record=slow:2.5")
        await s.a.put(body=SAME, stamp="two")
        async with s.during(s.b.read(), after="get") as read:
            s.fail("delete-object-record=slow:2.5")
            await s.a.delete()
            await asyncio.sleep(1.2)
        assert read.result().answer == "NoSuchKey"

    story(Setup("jss", locks=locks))(race)()


@ON_JSS
@pytest.mark.parametrize("records", [ON, ELSEWHERE])
def test_nor_does_it_when_the_bucket_is_deleted(records, locks):
    async def race(s):
        await s.a.put(SCRATCH_KEY, body=SAME, stamp="one")
        older = object_records(s)[0].rpartition("/")[2]
        s.fail_where(lambda it: it.kind.startswith("delete") and it.key.endswith(older), "slow:2.9")
        await asyncio.sleep(5)
        await s.a.put(SCRATCH_KEY, body=SAME, stamp="two")
        async with s.during(s.a.read(SCRATCH_KEY), after="get") as read:
            await s.b.delete(SCRATCH_KEY)
            deleting = asyncio.create_task(s.b.delete_bucket())
            await asyncio.sleep(2.3)
        assert read.result().answer in ("NoSuchKey", "NoSuchBucket")
        assert (await deleting).answer == h.OK

    story(Setup("jss", locks=locks).with_records(records))(race)()


@ON_JSS
@pytest.mark.parametrize("records", [ON, ELSEWHERE])
def test_a_slow_read_has_metadata_although_its_bucket_goes_and_comes_back(records, locks):
    async def race(s):
        async def put_back():
            await asyncio.sleep(0.05)
            await s.a.put(SCRATCH_KEY, body=SAME, stamp="two")

        await asyncio.sleep(1.02 - time.time() % 1)
        await s.a.put(SCRATCH_KEY, body=SAME, stamp="one")
        async with s.during(s.b.read(SCRATCH_KEY), after="get") as read:
            await s.a.delete(SCRATCH_KEY)
            await s.a.delete_bucket()
            await s.a.create_bucket()
            s.fail("list-object-record=slow-reply:0.2")
            back = asyncio.create_task(put_back())
        await back
        assert read.result().told["stamp"] in ("one", "two")

    story(Setup("jss", locks=locks).with_records(records))(race)()


@pytest.mark.parametrize("twist", ["none", "tags", "clock steps back"])
@pytest.mark.parametrize("removal", ["slow:0.5", "slow:2"])
@story(Setup("jss", locks=False))
async def test_a_slow_put_has_its_record_although_its_twin_was_deleted(s, removal, twist):
    s.fail("put=slow:0.2")
    twin = asyncio.create_task(s.b.put(body=SAME, stamp=""))
    await asyncio.sleep(0.1)
    if twist == "clock steps back":
        s.fail(f"{h.WRITE_OBJECT_RECORD}=clock-jump:-2")
    s.fail("put=slow:1.4")
    slow = asyncio.create_task(s.a.put(body=SAME, stamp="slow"))
    await twin
    s.fail_always(f"delete-object-record={removal}")
    if twist == "tags":
        await s.b.set_tags()
    await s.b.delete()
    assert (await slow).answer == h.OK
    await asyncio.sleep(10)
    assert (await s.b.read()).told["stamp"] == "slow"


@pytest.mark.parametrize(
    ("fault", "answers"), [("late:8", h.SERVER_ERRORS), ("reply-lost", [h.OK])]
)
@story(Setup("jss", locks=False))
async def test_a_slow_put_fails_if_the_second_copy_of_its_record_may_still_land(s, fault, answers):
    s.fail("put=slow:1.5", f"{h.WRITE_OBJECT_RECORD}={fault}")
    assert (await s.a.put(stamp="kept")).answer in answers


@pytest.mark.parametrize("way", ["put", "delete"])
@story(Setup("jss"))
async def test_locks_keep_a_late_record_off_a_later_bare_put_of_the_same_bytes(s, way):
    await s.a.put(body=SAME)
    s.fail(f"{h.WRITE_OBJECT_RECORD}=late:2")
    await s.a.put(body=SAME, stamp="late")
    assert (await getattr(s.a, way)()).answer == h.OK
    await asyncio.sleep(1.5)  # the records of those bytes are gone
    assert (await s.a.put(body=SAME, stamp="")).answer == h.OK
    await asyncio.sleep(5)
    assert not (await s.b.read()).told["stamp"]


@pytest.mark.parametrize("removal", ["slow:0.01", "slow:0.3", "slow:2", "late:4"])
@pytest.mark.parametrize("seconds", [1.7, 3, 6])
@story(Setup("jss", locks=False))
async def test_a_slow_merge_has_a_record_although_its_twin_was_overwritten(s, seconds, removal):
    slow, twin = await upload_of(s.a, SAME, stamp="slow"), await upload_of(s.b, SAME)
    s.fail(f"merge=slow:{seconds}")
    s.fail_always(f"delete-object-record={removal}")
    merging = asyncio.create_task(s.a.complete(*slow))
    await asyncio.sleep(0.5)
    await s.b.complete(*twin)
    await s.b.put()
    etag = (await merging).told["etag"]
    await asyncio.sleep(10)
    told = (await s.b.read()).told
    assert told["etag"] == etag and told["stamp"] in ("slow", twin[0].created.stamp)


@pytest.mark.parametrize("mender", ["repeat", "next writer"])
@story(Setup("oss"))
async def test_a_result_on_record_does_not_hide_that_the_checksum_is_not(s, mender):
    upload, parts = await s.upload(checksum=s3.COMPOSITE)
    s.fail_where(lambda call: call.kind == h.WRITE_OBJECT_RECORD, "refused")
    assert (await s.a.complete(upload, parts)).answer in h.SERVER_ERRORS
    assert not (await s.b.read()).told["checksum"]  # which must not be remembered
    s.fail_where(lambda call: False)
    await (s.b.complete(upload, parts) if mender == "repeat" else s.b.set_tags())
    assert (await s.b.read()).told["checksum"]


@ON_JSS
def test_a_cached_record_gives_way_at_once_to_another_replicas_write(locks):
    async def race(s):
        for stamp in ("one", "two", ""):
            await s.a.put(body=SAME, stamp=stamp)
            assert (await s.b.read()).told["stamp"] == stamp
            tags = (await s.a.set_tags()).tags
            assert (await s.b.read(KEY, h.GET_TAGS)).told["tags"] == tags

    story(Setup("jss", locks=locks))(race)()

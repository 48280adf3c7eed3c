"""Switching versioning on takes no lock, yet gives every older object the version `null`."""

import asyncio

import pytest

from tests.simulator.rig import history as h
from tests.simulator.rig.setups import KEY, OFF, OTHER_KEY, THIRD_KEY, Setup
from tests.simulator.story import LARGE, story, tell


@pytest.mark.parametrize("status", ["Enabled", "Suspended"])
@story(Setup("oss"))
async def test_the_old_object_is_not_taken_for_a_damaged_copy(s, status):
    source = await s.a.put(OTHER_KEY, size=LARGE, stamp="")
    await s.a.put(THIRD_KEY, size=LARGE, stamp="")
    await s.a.copy(THIRD_KEY)  # so the old object differs from the new one only in its bytes
    s.fail("copy=dropped")
    async with s.during(s.a.copy(OTHER_KEY), after="copy") as copy:
        await s.b.set_versioning(status)
    assert (copy.result().answer, (await s.b.read()).told["content"]) == (h.OK, source.content)


@story(Setup("cos"))
async def test_the_old_object_is_not_taken_for_its_encrypted_copy(s):
    await s.a.put(OTHER_KEY, size=LARGE)
    await s.a.copy(OTHER_KEY)
    s.fail("copy=dropped")
    async with s.during(s.a.copy(KEY, encryption=h.AES), after="copy") as copy:
        await s.b.set_versioning("Enabled")
    assert (copy.result().answer, (await s.b.read()).told["encryption"]) == (h.OK, h.AES)


@pytest.mark.parametrize("work", ["copy", "merge"])
@story(Setup("oss").with_records(OFF))
async def test_the_intent_of_a_dead_gateway_stays(s, work):
    await s.a.put(OTHER_KEY, size=LARGE)
    await s.a.put()
    upload, parts = await s.upload()
    s.fail(f"{work}=crash:20")
    await (s.a.copy(OTHER_KEY) if work == "copy" else s.a.complete(upload, parts))
    await s.b.set_versioning("Enabled")
    put = await s.client("c", replica=1, tries=20).put()
    await asyncio.sleep(30)  # the slow work has landed by then
    assert (await s.b.read()).told["content"] == put.content


@pytest.mark.parametrize("status", ["Enabled", "Suspended"])
def test_one_creator_is_acknowledged_although_the_guard_goes_during_a_merge(status):
    async def race(s):
        upload, parts = await s.upload()
        s.fail("merge=slow:2")
        complete = asyncio.create_task(s.a.complete(upload, parts, create_only=True))
        await asyncio.sleep(0.5)  # the merge has begun, so its reply will name no version
        put = await s.b.put(create_only=True)
        await s.b.set_versioning(status)
        assert (put.answer, (await complete).answer) == (h.OK, "ServiceUnavailable")

    tell(Setup("oss", locks=False), race)  # not judged: nothing can keep the merge from landing


@story(Setup("oss", locks=False))
async def test_a_creator_whose_guard_cannot_be_confirmed_is_not_refused(s):
    async with s.during(s.a.put(create_only=True), after="put") as put:
        s.fail(f"{h.BUCKET_LOOK}=denied:5")
    assert put.result().answer == "ServiceUnavailable"

"""Creating and deleting a bucket, among lost calls and other requests."""

import asyncio

from tests.simulator.rig import history as h
from tests.simulator.rig.setups import (
    ELSEWHERE,
    SCRATCH_KEY,
    Setup,
)
from tests.simulator.story import story


@story(Setup("oss"))
async def test_a_bucket_that_was_just_created_is_not_called_somebody_elses(s):
    await s.a.delete_bucket()
    s.fail("create-bucket=reply-lost", "list=throttled:1")
    await s.a.create_bucket()


@story(Setup("oss"))
async def test_an_acknowledged_delete_spares_the_next_bucket_of_that_name(s):
    s.fail("delete-bucket=late:2")
    await s.a.delete_bucket()
    await s.b.create_bucket()


@story(Setup("oss"))
async def test_a_bucket_with_nothing_but_records_can_be_deleted(s):
    upload, parts = await s.upload(key=SCRATCH_KEY)
    s.fail("write-result-record=late:1", "delete-attempt-record=slow-reply:2")
    await s.a.complete(upload, parts)
    await s.b.delete(SCRATCH_KEY)
    await s.b.delete_bucket()


@story(Setup("jss"))
async def test_a_put_keeps_its_metadata_although_its_bucket_was_to_be_deleted(s):
    s.fail("put=slow:1")
    async with s.during(s.a.put(SCRATCH_KEY), after="write-object-record"):
        deleting = asyncio.create_task(s.b.delete_bucket())
    assert (await deleting).answer == "BucketNotEmpty"


@story(Setup("jss", locks=False))
async def test_a_running_merge_keeps_its_records_although_its_bucket_looks_empty(s):
    upload, parts = await s.upload(key=SCRATCH_KEY)
    s.fail("merge=crash:5")
    await s.a.complete(upload, parts)
    assert (await s.b.delete_bucket()).answer == "SlowDown"
    assert (await s.b.complete(upload, parts)).answer == h.OK


@story(Setup("jss").with_records(ELSEWHERE))
async def test_a_put_keeps_its_metadata_although_its_bucket_is_deleted_and_made_again(s):
    s.fail("put=slow:2.5")
    async with s.during(s.a.put(SCRATCH_KEY), after="write-object-record"):
        await s.b.delete_bucket()
        await s.b.create_bucket()


@story(Setup("jss", locks=False))
async def test_a_put_writes_its_record_again_if_that_went_during_a_slow_reply(s):
    s.fail("list-object-record=slow-reply:1")
    async with s.during(s.a.put(SCRATCH_KEY), after="list-object-record") as put:
        await s.b.delete_bucket()
        await s.b.create_bucket()
    assert (await s.b.read(SCRATCH_KEY)).told["stamp"] == put.result().stamp


@story(Setup("jss", locks=False))
async def test_without_locks_a_slow_put_makes_up_for_the_record_that_a_refused_delete_took(s):
    s.fail("put=slow:2", "delete-object-record=slow:2")
    writing = s.a.put(SCRATCH_KEY, checksum="CRC32")
    async with s.during(writing, after="write-object-record") as put:
        deleting = asyncio.create_task(s.b.delete_bucket())
    assert (put.result().answer, (await deleting).answer) == (h.OK, "BucketNotEmpty")
    assert (await s.b.read(SCRATCH_KEY)).told["stamp"] == put.result().stamp


@story(Setup("jss", locks=False))
async def test_a_delete_of_its_bucket_spares_the_record_of_a_put_that_takes_under_a_second(s):
    s.fail_where(lambda call: call.label == "a.1", "slow:0.25")
    async with s.during(s.a.put(SCRATCH_KEY, stamp="kept"), after="write-object-record"):
        deleting = asyncio.create_task(s.b.delete_bucket())
    assert (await deleting).answer == "BucketNotEmpty"
    assert (await s.b.read(SCRATCH_KEY)).told["stamp"] == "kept"

"""What a Complete answers is true, also among rivals and after faults."""

import asyncio

import pytest

from tests.simulator.rig import history as h
from tests.simulator.rig import s3
from tests.simulator.rig.setups import (
    ELSEWHERE,
    ON,
    STAGED,
    Setup,
)
from tests.simulator.story import story


@story(Setup("cos", locks=False))
async def test_a_complete_of_an_aborted_upload_gets_no_such_upload(s):
    upload, parts = await s.upload()
    async with s.during(s.a.complete(upload, parts), after="list-parts"):
        await s.b.abort(upload)
    await asyncio.sleep(20)


@story(Setup("cos", locks=False))
async def test_a_complete_does_not_pass_on_the_error_of_its_own_read(s):
    upload, parts = await s.upload()
    s.fail("merge=dropped")
    async with s.during(s.a.complete(upload, parts), after="merge"):
        s.fail("merge=crash")
        await s.b.complete(upload, [await s.b.put_part(upload)])
        s.fail("delete=slow:0.8", "get=slow:1")
        deleting = asyncio.create_task(s.a.delete())
    await deleting


@story(Setup("oss").with_records(ON, ELSEWHERE))
async def test_only_the_part_list_that_was_merged_succeeds_when_records_differ(s):
    upload, parts = await s.upload()
    async with s.during(s.a.complete(upload, parts), after="list-parts"):
        await s.b.complete(upload, [await s.b.put_part(upload)])


@story(Setup("oss").with_records(ON, ELSEWHERE))
async def test_an_abort_does_not_succeed_after_a_merge_that_is_recorded_elsewhere(s):
    upload, parts = await s.upload()
    async with s.during(s.a.abort(upload), after="list-parts"):
        await s.b.complete(upload, parts)


@story(Setup("oss"))
async def test_the_repeat_of_an_empty_complete_does_not_undo_a_later_put(s):
    upload = await s.a.create_upload()
    parts = [await s.a.put_part(upload, body=b"")]
    s.fail("put=crash")
    await s.a.complete(upload, parts)
    await s.client("c", replica=1, tries=5).put()
    await s.b.complete(upload, parts)


@story(Setup("oss"))
async def test_a_merge_that_will_fail_does_not_end_the_upload_for_another_list(s):
    upload, parts = await s.upload()
    other_parts = [await s.b.put_part(upload, number=2)]
    s.fail("merge=work-fails:5")
    await s.client("c", patience=1).complete(upload, parts)
    await s.b.complete(upload, other_parts)


@story(Setup("oss"))
async def test_an_upload_keeps_the_checksum_that_its_complete_has_named(s):
    upload, parts = await s.upload(checksum=s3.FULL_OBJECT)
    s.fail("write-object-record=throttled:1")
    await s.a.complete(upload, parts)


@story(Setup("cos"))
async def test_the_repeat_of_a_crashed_complete_keeps_the_checksum(s):
    upload, parts = await s.upload(checksum=s3.FULL_OBJECT)
    s.fail("merge=reply-cut", "write-result-record=crash")
    await s.a.complete(upload, parts)
    await s.client("c", replica=1, tries=5).complete(upload, parts)


@story(Setup("jss", locks=False).with_replicas(timeout_seconds=10))
async def test_a_complete_looks_again_after_a_pause(s):
    upload, parts = await s.upload()
    s.fail("merge=late:5", "read-upload-record=pause:14")
    await s.a.complete(upload, parts)


@story(Setup("cos", STAGED))
async def test_two_completes_of_staged_kms_parts_both_succeed(s):
    upload, parts = await s.upload(encryption=h.KMS)
    await asyncio.gather(s.a.complete(upload, parts), s.b.complete(upload, parts))


@story(Setup("cos"))
async def test_a_keyed_merge_whose_proof_is_overwritten_is_not_called_a_failure(s):
    upload, parts = await s.upload(encryption=h.CUSTOMER_KEY)
    s.fail("merge=crash")
    await s.a.complete(upload, parts)
    await s.client("c", replica=1, tries=5).put()
    assert (await s.b.complete(upload, parts)).answer == "InternalError"


@story(Setup("oss", locks=False))
async def test_without_locks_the_repeat_of_an_empty_complete_spares_a_later_put(s):
    upload = await s.a.create_upload()
    parts = [await s.a.put_part(upload, body=b"")]
    s.fail("put=crash")
    await s.a.complete(upload, parts)
    later = await s.b.put()
    await s.b.complete(upload, parts)
    assert (await s.b.read()).told["etag"] == later.told["etag"]


@pytest.mark.parametrize("fault", ["merge=late:20", "part=reply-lost"])
@story(Setup("cos", STAGED))
async def test_a_staged_upload_outlives_one_lost_call(s, fault):
    upload, parts = await s.upload()
    s.fail(fault)
    assert (await s.a.complete(upload, parts)).answer == h.OK


@story(Setup("oss"))
async def test_an_empty_upload_whose_put_was_never_sent_survives_another_write(s):
    upload = await s.a.create_upload()
    parts = [await s.a.put_part(upload, body=b"")]
    s.fail("abort=reply-lost")
    async with s.during(s.a.complete(upload, parts), after="abort") as complete:
        queued = asyncio.create_task(s.b.put())
    assert (complete.result().answer, (await queued).answer) == (h.OK, h.OK)


@story(Setup("oss", locks=False))
async def test_another_list_does_not_wait_for_an_upload_that_was_aborted(s):
    upload, parts = await s.upload()
    async with s.during(s.a.complete(upload, parts), after="list-parts"):
        await s.b.abort(upload)
    other = await s.b.complete(upload, [parts[0]._replace(number=2)])
    assert (other.answer, other.end < 1) == ("NoSuchUpload", True)


@pytest.mark.parametrize("slow", [["attempt"], ["attempt", "retry"]])
@story(Setup("oss", locks=False).with_replicas(timeout_seconds=20, stall_seconds=20))
async def test_a_merge_is_awaited_for_its_whole_time_although_its_records_were_slow(s, slow):
    upload, parts = await s.upload()
    s.fail(*[f"write-{each}-record=slow-reply:15" for each in slow], "merge=crash:14")
    await s.a.complete(upload, parts)
    assert (await s.b.complete(upload, parts)).answer == h.OK


@pytest.mark.parametrize("locks", [False, True])
def test_a_merge_that_is_sent_again_is_awaited_for_its_whole_time(locks):
    @story(Setup("oss", locks=locks).with_replicas(timeout_seconds=20, stall_seconds=20))
    async def race(s):
        upload, parts = await s.upload()
        s.fail("merge=throttled:0.01", "merge=crash:14")
        async with s.during(s.a.complete(upload, parts), after="merge"):
            await asyncio.sleep(12)
        assert (await s.b.complete(upload, parts)).answer == h.OK

    race()


@story(Setup("oss").with_replicas(timeout_seconds=20, stall_seconds=20, lease_seconds=30))
async def test_a_merge_is_awaited_for_its_whole_time_although_the_last_look_was_slow(s):
    upload, parts = await s.upload()
    s.fail("write-attempt-record=slow:0.01", "list-parts=slow-reply:12", "merge=crash:14")
    await s.a.complete(upload, parts)
    assert (await s.b.complete(upload, parts)).answer == h.OK


@pytest.mark.parametrize("delay", ["list-parts=slow-reply:25", "list-upload-record=slow-reply:25"])
@pytest.mark.parametrize("cloud", ["oss", "jss"])
def test_an_upload_that_a_failing_merge_hid_is_not_called_gone_on_old_news(cloud, delay):
    async def race(s):
        upload, parts = await s.upload()
        s.fail("merge=work-fails:5")
        await s.client("first", patience=1).complete(upload, parts)
        s.fail(delay)  # by its end, no merge can be running any more
        assert (await s.b.complete(upload, parts)).answer == "InternalError"  # its time is up
        assert (await s.b.complete(upload, parts)).answer == h.OK

    story(Setup(cloud).with_replicas(timeout_seconds=20, stall_seconds=30))(race)()

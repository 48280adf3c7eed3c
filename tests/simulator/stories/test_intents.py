"""A merge of unknown outcome keeps others off its key, for no longer than it must."""

import asyncio
import re

import pytest

from tests.simulator.rig import history as h
from tests.simulator.rig.setups import (
    ELSEWHERE,
    OFF,
    ON,
    SCRATCH_KEY,
    Setup,
)
from tests.simulator.story import story


@story(Setup("oss").with_records(ON, ELSEWHERE))
async def test_a_replica_with_records_elsewhere_waits_for_a_dead_ones_merge(s):
    upload, parts = await s.upload()
    s.fail("merge=crash:10")
    await s.a.complete(upload, parts)
    await s.client("c", replica=1, tries=5).put()


@story(Setup("oss"))
async def test_the_next_writer_records_a_merge_that_could_not_be_looked_at(s):
    upload, parts = await s.upload()
    s.fail("merge=false-500", "head=unreachable:14")
    await s.a.complete(upload, parts)
    await s.b.put()


async def lose_a_merge(s, fault="crash-before", **fields):
    upload, parts = await s.upload(**fields)
    s.fail(f"merge={fault}")
    await s.a.complete(upload, parts)
    return upload, parts


@pytest.mark.parametrize("encryption", ["", h.CUSTOMER_KEY])
@story(Setup("cos"))
async def test_a_complete_whose_result_was_throttled_can_be_repeated_after_an_overwrite(
    s, encryption
):
    upload, parts = await s.upload(encryption=encryption)
    s.fail("write-result-record=throttled:1")
    first = await s.a.complete(upload, parts)
    await s.b.put()
    assert (first.answer, (await s.a.complete(upload, parts)).told) == (h.OK, first.told)


@story(Setup("oss"))
async def test_a_result_that_cannot_be_recorded_blocks_the_key_only_until_the_deadline(s):
    upload, parts = await s.upload()
    s.fail("write-result-record=denied:inf")
    await s.a.complete(upload, parts)
    assert (await s.b.put()).answer == "SlowDown"
    assert (await s.client("c", tries=30).put()).answer == h.OK


@pytest.mark.parametrize("fault", ["crash", "crash-before"])
@story(Setup("oss"))
async def test_a_denied_list_of_parts_does_not_block_a_key_for_good(s, fault):
    await lose_a_merge(s, fault)
    s.fail_if_it_comes("list-parts=denied:inf")
    assert (await s.client("c", replica=1, tries=30).put()).answer == h.OK


@pytest.mark.parametrize("fault", ["crash-before", "dropped"])
@story(Setup("oss").with_records(OFF))
async def test_an_abort_frees_the_key_when_records_are_off(s, fault):
    upload, parts = await s.upload()
    s.fail_always(f"merge={fault}")
    await s.a.complete(upload, parts)
    abort = await s.b.abort(upload)
    assert abort.answer == h.OK and abort.end - abort.start < 0.1  # it waits for no lock
    assert (await s.client("c", replica=1, tries=4).put()).answer == h.OK


@story(Setup("oss"))
async def test_an_abort_frees_the_key_from_a_merge_call_that_stays_silent(s):
    upload, parts = await s.upload()
    s.fail("merge=swallowed")
    await s.client("c", patience=1).complete(upload, parts)
    assert (await s.b.put()).answer == "SlowDown"
    await s.b.abort(upload)
    assert (await s.b.put()).answer == h.OK


@story(Setup("oss"))
async def test_an_abort_that_meets_a_running_merge_does_not_free_the_key(s):
    upload, _ = await lose_a_merge(s, "crash:20")
    assert (await s.b.abort(upload)).answer == "NoSuchUpload"
    assert (await s.client("c", replica=1, tries=4).put()).answer == "SlowDown"


@story(Setup("oss"))
async def test_a_complete_that_an_abort_overtakes_sends_no_merge(s):
    upload, parts = await s.upload()
    async with s.during(s.a.complete(upload, parts), after="list-parts") as complete:
        await s.b.abort(upload)
    assert (complete.result().answer, s.calls(h.MERGE)) == ("NoSuchUpload", [])


@pytest.mark.parametrize("write", ["put", "delete"])
@story(Setup("oss"))
async def test_a_blocked_key_explains_itself(s, write):
    upload, _ = await lose_a_merge(s)
    await asyncio.sleep(10)  # the dead replica's lease has run out
    assert (await getattr(s.b, write)()).answer == "SlowDown"
    message = s.b.last_body.decode()
    assert upload.id in message and "abort" in message
    assert 30 <= int(re.search(r"at most (\d+) s", message)[1]) <= 36
    (line,) = (each.details for each in s.history.log if each.event == "key_blocked")
    assert f"upload_id={upload.id}" in line and "seconds_left=3" in line and "key=a" in line


@pytest.mark.parametrize("later", ["put", "repeat"])
@story(
    Setup("jss").with_replicas(timeout_seconds=20, keep_seconds=1, sweep_seconds=1, clock_skew=2)
)
async def test_a_merge_that_is_sent_late_gets_its_whole_time_from_then(s, later):
    upload, parts = await s.upload()
    s.fail("merge=work-fails:14", "merge=crash:14")
    await s.a.complete(upload, parts)
    client = s.client("c", replica=1, tries=30)
    answered = await (client.put() if later == "put" else client.complete(upload, parts))
    assert answered.answer == h.OK and answered.end > 28


@pytest.mark.parametrize("after", ["write-attempt-record", "merge"])
@story(Setup("oss"))
async def test_an_abort_during_a_second_try_frees_the_key(s, after):
    upload, parts = await lose_a_merge(s)
    await asyncio.sleep(10)  # the dead replica's lease has run out
    s.fail_if_it_comes("merge=dropped")
    async with s.during(s.b.complete(upload, parts), after=after):
        assert (await s.a.abort(upload)).answer == h.OK
    assert (await s.a.put()).answer == h.OK


@story(Setup("oss"))
async def test_an_abort_whose_reply_is_lost_succeeds_after_a_refused_complete(s):
    upload, parts = await s.upload(key=SCRATCH_KEY)
    s.fail("merge=denied:0.001", "abort=reply-lost")
    await s.a.complete(upload, parts)
    assert [(await each).answer for each in (s.b.abort(upload), s.b.delete_bucket())] == [h.OK] * 2

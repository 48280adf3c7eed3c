"""What a reply's status and headers say when the work takes about as long as the hold, 10 s."""

import pytest

from tests.simulator.rig import history as h
from tests.simulator.rig.setups import OTHER_KEY, SUSPENDED, VERSIONED, Setup
from tests.simulator.story import LARGE, story, tell
from tests.support.stack import CLOUDS


@pytest.mark.parametrize("seconds", [0.5, 2, 3, 4.5, 6, 9])
@pytest.mark.parametrize("locks", [False, True])
@pytest.mark.parametrize("cloud", CLOUDS)
def test_retries_of_a_failing_merge_end_in_time_for_a_real_status(cloud, locks, seconds):
    async def race(s):
        upload, parts = await s.upload()
        s.fail_always(f"merge=work-fails:{seconds}")
        assert (await s.a.complete(upload, parts)).answer == "InternalError"
        assert s.a.last_status == 500
        assert (len(s.calls(h.MERGE)) > 1) == (seconds <= 3)

    tell(Setup(cloud, locks=locks), race)


@story(Setup("oss"))
async def test_so_do_those_of_a_failing_copy(s):
    await s.a.put(OTHER_KEY, size=LARGE)
    s.fail_always("copy=work-fails:4")
    await s.a.copy(source=OTHER_KEY)
    assert s.a.last_status == 500


@story(Setup("jss"))
async def test_so_do_those_of_a_call_that_is_lost_under_a_lock(s):
    await s.a.put(OTHER_KEY)
    s.fail_always("write-object-record=dropped")
    await s.a.copy(source=OTHER_KEY)
    assert s.a.last_status == 503


@story(Setup("oss", locks=False))
async def test_so_do_those_of_a_look_up_that_times_out(s):
    upload, parts = await s.upload()
    s.fail_always("list-parts=swallowed")
    await s.a.complete(upload, parts)
    assert s.a.last_status == 503


@story(Setup("oss", locks=False))
async def test_a_merge_that_fails_after_the_200_is_still_tried_again(s):
    upload, parts = await s.upload()
    s.fail("merge=work-fails:12")
    assert (await s.a.complete(upload, parts)).answer == h.OK


@story(Setup("cos", VERSIONED))
async def test_a_slow_merge_names_its_version(s):
    upload, parts = await s.upload()
    s.fail("merge=slow:20")
    completed = await s.a.complete(upload, parts)
    assert completed.told["id"] == (await s.b.read()).told["id"]


@story(Setup("cos", VERSIONED))
async def test_a_merge_that_failed_within_the_hold_does_not_lend_its_version_to_the_next(s):
    upload, parts = await s.upload()
    s.fail("merge=work-fails:1", "merge=slow:20")
    completed = await s.a.complete(upload, parts)
    assert completed.told["id"] == (await s.b.read()).told["id"]


@story(Setup("cos", VERSIONED))
async def test_no_other_version_is_made_for_a_reply_that_has_named_one(s):
    upload, parts = await s.upload()
    s.fail("merge=work-fails:12")
    assert (await s.a.complete(upload, parts)).answer == "InternalError"
    assert (await s.b.read()).answer == "NoSuchKey"
    assert (await s.a.complete(upload, parts)).told["id"] == (await s.b.read()).told["id"]


@story(Setup("cos", SUSPENDED))
async def test_every_try_makes_the_version_null(s):
    upload, parts = await s.upload()
    s.fail("merge=work-fails:12")
    assert (await s.a.complete(upload, parts)).told["id"] == h.NULL

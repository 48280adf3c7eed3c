"""Polling slows down once nobody waits for its result, and speeds up when somebody does again."""

import asyncio

import pytest

from tests.simulator.rig import history as h
from tests.simulator.rig.setups import BUCKET, OTHER_KEY, STAGED, Setup
from tests.simulator.story import LARGE, now, story, tell

DEFAULTS = {"lease_seconds": 30, "wait_seconds": 5, "stall_seconds": 60, "timeout_seconds": 1200}


async def calls_within(s, seconds):
    before = len(s.history.calls)
    await asyncio.sleep(seconds)
    return len(s.history.calls) - before


@pytest.mark.parametrize(("cloud", "locks"), [("oss", False), ("jss", True)])
def test_100_completes_whose_clients_have_left_make_under_one_call_a_second_each(cloud, locks):
    async def race(s):
        async def complete(number):
            client = s.client(f"c{number}", patience=2)
            upload = await client.create_upload(f"{BUCKET}/{number}")
            await client.complete(upload, [await client.put_part(upload)])

        s.fail_where(lambda call: call.kind == h.MERGE, "late:40")
        await asyncio.gather(*map(complete, range(100)))
        calls = await calls_within(s, 30)
        print(f"{calls / 30:.0f} calls a second")
        assert 100 < calls < 100 * 30

    tell(Setup(cloud, locks=locks).with_replicas(**DEFAULTS), race)


@story(Setup("oss", locks=False).with_replicas(**DEFAULTS))
async def test_a_retry_that_joins_a_complete_speeds_it_up_again(s):
    upload, parts = await s.upload()
    s.fail("merge=late:40")
    await s.client("c", patience=1).complete(upload, parts)
    await asyncio.sleep(18)
    alone = await calls_within(s, 10)
    retry = asyncio.create_task(s.a.complete(upload, parts))
    assert await calls_within(s, 0.3) > 0
    assert await calls_within(s, 10) > 2 * alone
    assert (await retry).answer == h.OK and now() < 42.5


@pytest.mark.parametrize("fault", ["dropped", "swallowed"])
@story(Setup("oss").with_replicas(**DEFAULTS | {"wait_seconds": 20}))
async def test_a_lost_copy_is_looked_for_less_often_until_a_writer_waits_for_its_key(s, fault):
    await s.a.put(OTHER_KEY, size=LARGE)
    s.fail(f"copy={fault}")
    await s.client("c", patience=1).copy(OTHER_KEY)
    await asyncio.sleep(15)
    assert 0 < await calls_within(s, 20) <= 8
    retry = asyncio.create_task(s.a.put())
    assert await calls_within(s, 10) >= 9
    await retry


@pytest.mark.parametrize(("patience", "least", "most"), [(0.1, 2, 9), (60, 15, 50)])
@story(Setup("cos", locks=False, listing_lag_seconds=9))
async def test_the_wait_for_listings_slows_down_without_its_client(s, patience, least, most):
    put = asyncio.create_task(s.client("c", patience=patience).put())
    await asyncio.sleep(2)
    assert least <= await calls_within(s, 6) <= most
    await put


@story(Setup("oss").with_replicas(**DEFAULTS | {"wait_seconds": 40}))
async def test_a_writer_behind_an_intent_stops_looking_when_its_client_leaves(s):
    upload, parts = await s.upload()
    s.fail("merge=crash-before")
    await s.a.complete(upload, parts)
    await asyncio.sleep(31)  # the dead replica's lease has run out
    await s.client("c", patience=2).put()
    await asyncio.sleep(1.1)
    assert await calls_within(s, 30) == 0
    await s.a.abort(upload)


@story(Setup("cos", STAGED))
async def test_a_barrier_that_an_abort_has_removed_is_not_looked_for_any_longer(s):
    upload, _ = await s.upload()
    async with s.during(s.a.list_parts(upload), after="write-fence-record"):
        await s.b.abort(upload)
        await asyncio.sleep(1)  # listings show its removal too
    assert len(s.calls("list-fence-record")) < 20

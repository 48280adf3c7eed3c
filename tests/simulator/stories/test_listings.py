"""On COS a write is acknowledged only once listings show it."""

import asyncio

import pytest

from tests.simulator.rig import history as h
from tests.simulator.rig.setups import (
    ELSEWHERE,
    KEY,
    OTHER_KEY,
    SUSPENDED,
    VERSIONED,
    Setup,
)
from tests.simulator.story import story


@pytest.mark.parametrize("look", ["list-versions", "head"])
@story(Setup("cos", VERSIONED, locks=False))
async def test_a_put_is_listed_although_a_look_is_denied(s, look):
    s.fail_always(f"{look}=denied:inf")
    await s.a.put()
    await s.b.list()


@story(Setup("cos", SUSPENDED).with_records(ELSEWHERE))
async def test_a_null_delete_marker_is_listed_once_it_is_acknowledged(s):
    await s.a.delete(OTHER_KEY)
    await s.b.list(kind=h.LIST_VERSIONS)


LAGGING = Setup("cos", locks=False, listing_lag_seconds=1.5)


async def watch_listings(s, seconds=3):
    for _ in range(seconds * 10):
        await s.b.list()
        await asyncio.sleep(0.1)


@story(LAGGING)
async def test_a_delete_of_a_put_that_is_not_listed_yet_is_not_listed_later(s):
    async with s.during(s.a.put(), after="put"):
        await s.b.delete()
        await watch_listings(s)


@story(Setup("cos", listing_lag_seconds=0.3))
async def test_a_put_of_the_same_bytes_within_one_second_stays_listed(s):
    same = {"body": b"same", "stamp": ""}
    await s.a.put(**same)
    async with s.during(s.a.delete(), after="delete"):
        creating = asyncio.create_task(s.b.put(**same, create_only=True))
    assert (await creating).answer == h.OK
    await watch_listings(s)


@story(LAGGING)
async def test_a_later_put_under_a_customer_key_does_not_make_the_wait_run_out(s):
    async with s.during(s.a.put(), after="put"):
        await s.b.put(encryption=h.CUSTOMER_KEY)
    assert s.history.log == []


@story(Setup("cos", VERSIONED, locks=False, listing_lag_seconds=1.5))
async def test_the_removal_of_a_delete_marker_does_not_make_its_wait_run_out(s):
    async with s.during(s.a.delete(), after="delete"):
        await s.b.delete(version=s.history.states[KEY].last[-1].id)
    assert s.history.log == []

"""DeleteObjects under locks: many keys in one call, with the guarantees of one key each."""

import asyncio

import pytest

from tests.simulator.rig import history as h
from tests.simulator.rig import s3
from tests.simulator.rig.setups import BUCKET, KEY, KEYS, OTHER_KEY, THIRD_KEY, VERSIONED, Setup
from tests.simulator.story import LARGE, now, story, tell

WITH_VERSIONS = Setup("oss", VERSIONED)


def many(count):
    return [f"{BUCKET}/k{number:03}" for number in range(count)]


def rows(s, request):
    return [each.answer for each in s.history.requests if each.label == request.label]


def markers(s, key):
    return sum(not version.content for version in s.history.states[key].last)


@pytest.mark.parametrize(("count", "calls"), [(1, 1), (99, 1), (100, 1), (101, 2)])
@story(Setup("oss"))
async def test_a_call_takes_up_to_a_hundred_keys(s, count, calls):
    request = await s.a.delete_batch(many(count))
    assert (rows(s, request), len(s.calls(h.DELETE))) == ([h.OK] * count, calls)


@story(Setup("oss"))
async def test_no_lock_is_held_while_a_busy_key_is_awaited(s):
    await s.a.put(KEY)
    async with s.during(s.b.put(THIRD_KEY), after="put"):
        deleting = asyncio.create_task(s.a.delete_batch(KEYS))
        await asyncio.sleep(0.5)
        began = now()
        assert (await s.client("c").put(KEY, create_only=True)).answer == h.OK
        assert now() - began < 0.1 and not deleting.done()
    assert rows(s, await deleting) == [h.OK] * 3
    assert (await s.b.read(THIRD_KEY)).answer == "NoSuchKey"


@story(Setup("oss"))
async def test_a_key_behind_an_intent_is_left_out_of_the_call(s):
    await s.a.put(OTHER_KEY, size=LARGE)
    s.fail("copy=crash:20")
    await s.a.copy(OTHER_KEY, KEY)
    await asyncio.sleep(7)  # its lease has run out, and the copy has not landed
    assert rows(s, await s.b.delete_batch([KEY, OTHER_KEY])) == ["SlowDown", h.OK]


@pytest.mark.parametrize("fault", ["dropped", "late:2", "reply-lost", "reply-cut", "refused"])
@story(WITH_VERSIONS)
async def test_one_lost_call_fails_nothing_and_gives_each_key_one_marker(s, fault):
    await s.a.put(KEY)
    s.fail(f"delete={fault}")
    assert rows(s, await s.a.delete_batch(KEYS)) == [h.OK] * 3
    assert [markers(s, key) for key in KEYS] == [1, 1, 1]


@story(Setup("oss"))
async def test_a_late_call_spares_the_next_put_of_a_key_that_was_missing(s):
    s.fail("delete=late:2")
    async with s.during(s.a.delete_batch(KEYS), after="delete"):
        put = asyncio.create_task(s.client("c", replica=1, tries=4, roams=False).put())
    assert (await put).answer == h.OK
    await asyncio.sleep(5)
    assert (await s.b.read()).answer == h.OK


@pytest.mark.parametrize("fault", ["dropped", "false-500"])
@story(WITH_VERSIONS)
async def test_a_marker_that_may_be_an_earlier_deletes_is_not_reported(s, fault):
    await s.a.delete(KEY)
    s.fail(f"delete={fault}")
    assert (await s.a.delete_batch(KEYS)).answer in h.SERVER_ERRORS
    assert markers(s, KEY) == (1 if fault == "dropped" else 2)


@story(Setup("oss"))
async def test_keys_go_singly_if_the_bulk_call_is_refused(s):
    await s.a.put()
    s.fail("delete=denied:0.001")
    assert rows(s, await s.a.delete_batch(KEYS)) == [h.OK] * 3
    assert len(s.calls(h.DELETE)) == 4


@story(Setup("oss"))
async def test_an_outage_of_the_lock_store_between_two_calls_fails_the_request(s):
    s.fail("delete=lock-store-down:1")
    assert (await s.a.delete_batch(many(101))).answer == "ServiceUnavailable"
    assert len(s.calls(h.DELETE)) == 1


@pytest.mark.parametrize("count", [16, 17, 18])
def test_listings_never_show_a_deleted_key_however_many_others_fail(count):
    batch = [h.Request(h.DELETE, key, in_batch=True, has_md5=True) for key in many(count - 1)]
    batch.insert(0, h.Request(h.DELETE, KEY, in_batch=True, has_md5=True))
    document = s3.delete_document(batch).replace(b"k000</Key>", b"k000</Key><ETag>0</ETag>")

    async def race(s):
        put = asyncio.create_task(s.client("c").put())
        await asyncio.sleep(0.5)  # it can be read, and is not listed yet
        await s.a._send_for_keys(batch, document)
        for _ in range(10):
            assert not (await s.b.list())[KEY].told["rows"]
            await asyncio.sleep(0.2)
        await put

    tell(Setup("cos", listing_lag_seconds=1), race)

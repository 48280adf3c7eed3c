"""Who waits for a key, for how long, and that one lost call costs no client its request."""

import asyncio

import pytest

from tests.simulator.rig import history as h
from tests.simulator.rig.setups import (
    KEY,
    OTHER_KEY,
    VERSIONED,
    ReplicaSetup,
    Setup,
)
from tests.simulator.story import LARGE, now, story


@story(Setup("cos", VERSIONED).with_replicas(stall_seconds=20))
async def test_a_put_after_a_slow_reply_is_signed_in_time(s):
    s.fail("head=slow-reply:9")
    await s.a.read(kind=h.HEAD)
    await s.a.put()


DEFAULTS = {"lease_seconds": 30, "wait_seconds": 5, "stall_seconds": 60, "timeout_seconds": 1200}


@story(Setup("oss").with_replicas(**DEFAULTS))
async def test_a_long_queue_that_moves_turns_nobody_away(s):
    s.fail_always("put=slow:0.15")
    puts = await asyncio.gather(*(s.client(f"c{n}", replica=n % 2).put() for n in range(50)))
    assert {each.answer for each in puts} == {h.OK}


@story(Setup("oss").with_replicas(**DEFAULTS))
async def test_nobody_waits_for_longer_than_45_seconds(s):
    s.fail_always("put=slow:2")
    puts = await asyncio.gather(*(s.client(f"c{n}", replica=n % 2).put() for n in range(40)))
    waits = [each.end - each.start for each in puts if each.answer != h.OK]
    assert waits and all(45 <= each < 45.1 for each in waits)


@story(Setup("oss"))
async def test_waiters_that_take_turns_behind_an_intent_are_no_moving_queue(s):
    upload, parts = await s.upload()
    s.fail("merge=crash-before")
    await s.a.complete(upload, parts)
    await asyncio.sleep(10)  # the dead replica's lease has run out
    puts = await asyncio.gather(*(s.client(f"c{n}", replica=n % 2).put() for n in range(20)))
    assert all(each.answer == "SlowDown" and 2 <= each.end - each.start < 2.5 for each in puts)


@pytest.mark.parametrize("write", ["copy", "complete"])
@story(Setup("oss").with_replicas(**DEFAULTS))
async def test_a_conditional_write_gives_up_while_its_409_can_be_a_status(s, write):
    await s.a.put(OTHER_KEY)
    upload, parts = await s.upload()
    s.fail_always("put=slow:2")
    async with s.during(s.a.put(), after="put"):
        queue = asyncio.gather(*(s.client(f"c{n}").put() for n in range(10)))
    arguments = (OTHER_KEY,) if write == "copy" else (upload, parts)
    refused = await getattr(s.a, write)(*arguments, create_only=True)
    assert refused.answer == "ConditionalRequestConflict"
    assert 5 < refused.end - refused.start < ReplicaSetup.hold_seconds
    await queue


@story(Setup("oss").with_replicas(**DEFAULTS))
async def test_duplicates_that_join_a_conditional_complete_do_not_delay_its_409(s):
    upload, parts = await s.upload()

    async def complete(seconds_later):
        await asyncio.sleep(seconds_later)
        return await s.client(f"c{seconds_later}").complete(upload, parts, create_only=True)

    async with s.during(s.b.complete(*await s.upload()), after="list-parts", nth=3):
        refused = await asyncio.gather(*map(complete, range(0, 12, 2)))
    assert {each.answer for each in refused} == {"ConditionalRequestConflict"}
    assert max(each.end - each.start for each in refused) < DEFAULTS["wait_seconds"] + 1


@pytest.mark.parametrize("write", ["put", "streamed put", "delete", "set-tags"])
@story(Setup("oss").with_replicas(**DEFAULTS))
async def test_a_landing_that_is_proven_frees_the_key_at_once(s, write):
    await s.a.put()
    s.fail(f"{write.split()[-1]}=reply-lost")
    writes = {"delete": s.a.delete, "set-tags": s.a.set_tags, "put": s.a.put}
    first = await (writes[write]() if write in writes else s.a.put(size=LARGE))
    assert (first.answer, (await s.b.put()).answer, now() < 1) == (h.OK, h.OK, True)


@story(Setup("oss").with_replicas(**DEFAULTS))
async def test_a_small_copy_outlives_one_503(s):
    await s.a.put(OTHER_KEY, size=4)
    s.fail_if_it_comes("put=refused", "copy=refused")
    assert (await s.client("c", tries=3).copy(OTHER_KEY)).answer == h.OK
    assert ((await s.b.put()).answer, now() < 1) == (h.OK, True)


@pytest.mark.parametrize("write", ["copy", "batch"])
@story(Setup("oss").with_replicas(hold_seconds=0))
async def test_a_hang_up_on_a_slow_reply_does_not_block_the_key(s, write):
    await s.a.put(OTHER_KEY, size=LARGE)
    s.fail("copy=hang-up:2" if write == "copy" else "delete=hang-up:2")
    await (s.a.copy(OTHER_KEY) if write == "copy" else s.a.delete_batch([KEY]))
    assert ((await s.client("c", tries=2).put()).answer, now() < 3) == (h.OK, True)


@story(Setup("oss"))
async def test_a_batch_fails_as_a_whole_while_the_lock_store_is_down(s):
    s.fail("head=lock-store-down:5")
    await s.a.read(kind=h.HEAD)
    await s.a.delete_batch()
    assert b"DeleteResult" not in s.a.last_body and b"ServiceUnavailable" in s.a.last_body


@pytest.mark.parametrize("size", [100, LARGE])
@pytest.mark.parametrize(
    "fault", ["swallowed", "slow-reply:100", "dropped", "reply-lost", "false-500", "late:5"]
)
@story(Setup("oss").with_replicas(**DEFAULTS))
async def test_a_creator_with_three_tries_outlives_one_lost_call(s, fault, size):
    s.fail(f"put={fault}")
    assert (
        await s.client("c", tries=3, patience=60).put(size=size, create_only=True)
    ).answer == h.OK


@story(Setup("oss").with_replicas(**DEFAULTS))
async def test_a_silent_copy_whose_client_has_left_frees_its_key_at_the_deadline(s):
    await s.a.put(OTHER_KEY, size=LARGE)
    s.fail("copy=swallowed")
    await s.client("c", patience=60).copy(OTHER_KEY)
    assert (await s.client("d", tries=10).put()).answer == h.OK and now() < 100


@story(Setup("oss").with_replicas(hold_seconds=0))
async def test_a_batch_that_fails_after_its_200_gives_each_key_the_error(s):
    s.fail_always("delete=refused")
    await s.a.delete_batch([KEY, OTHER_KEY])
    assert b"DeleteResult" in s.a.last_body and s.a.last_body.count(b"<Error><Key>") == 2

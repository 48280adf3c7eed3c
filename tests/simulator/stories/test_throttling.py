"""A vendor that throttles is not sent much more than clients ask for."""

import asyncio
import itertools
import re
from collections import Counter

import pytest

from gateway import metrics
from tests.simulator.judge import judge
from tests.simulator.rig import history as h
from tests.simulator.rig.setups import BUCKET, KEY, SCRATCH_KEY, VERSIONED, Setup
from tests.simulator.story import LARGE, now, story, tell

DEFAULTS = {"lease_seconds": 30, "wait_seconds": 5, "stall_seconds": 60, "timeout_seconds": 1200}
KINDS = h.GET, h.PUT, h.DELETE, h.LIST, h.COMPLETE


def key_of(number):
    """Each in a folder of its own, so that no two share a listing."""
    return f"{BUCKET}/{number}/key"


def clients(s, count):
    return [s.client(f"c{number}") for number in range(count)]


def calls_of(s, request):
    return [call for call in s.history.calls if call.label == request.label]


async def spend_the_budget(s):
    """Of the first replica, for most of a second."""
    s.fail_where(lambda call: call.kind == h.GET_TAGS, "refused")
    await asyncio.gather(*(each.read(kind=h.GET_TAGS) for each in clients(s, 110)))


def test_a_recovered_complete_records_its_result_though_the_budget_is_spent():
    async def race(s):
        upload, parts = await s.upload()
        await spend_the_budget(s)
        s.fail("merge=reply-lost")
        tries = itertools.count()
        s.fail_where(lambda call: call.kind == "write-result-record" and not next(tries), "refused")
        assert (await s.a.complete(upload, parts)).answer == h.OK
        assert next(tries) == 2
        await s.b.put()
        assert (await s.b.complete(upload, parts)).answer == h.OK

    tell(Setup("oss", locks=False), race)


@pytest.mark.parametrize("locks", [False, True])
@pytest.mark.parametrize("cloud", ["cos", "oss", "jss"])
def test_200_clients_are_not_multiplied_and_are_served_at_once_afterwards(cloud, locks):
    async def race(s):
        async def job_of(number, client):
            key, kind = key_of(number), KINDS[number % len(KINDS)]
            if kind == h.COMPLETE:
                upload = await client.create_upload(key)
                parts = [await client.put_part(upload)]
                return lambda: client.complete(upload, parts)
            if kind == h.LIST:
                return lambda: client.send(h.Request(h.LIST, key))
            await client.put(key)
            return lambda: getattr(client, kind.replace(h.GET, "read"))(key)

        async def keep_asking(job):
            answers = []
            while now() < began + 30:
                answers.append((await job()).answer)
                await asyncio.sleep(3)
            return answers

        jobs = await asyncio.gather(*itertools.starmap(job_of, enumerate(clients(s, 200))))
        began, before = now(), len(s.history.calls)
        s.fail_where(lambda call: True)
        answers = Counter(itertools.chain(*await asyncio.gather(*map(keep_asking, jobs))))
        calls = len(s.history.calls) - before
        print(f"{answers.total()} requests, {calls / answers.total():.2f} calls each")
        assert set(answers) == {"SlowDown"} and calls <= 1.5 * answers.total()

        await asyncio.gather(*(job() for job in jobs))  # the budget is spent to the last
        s.fail_where(lambda call: False)
        began, before = now(), len(s.history.calls)
        assert {each.answer for each in await asyncio.gather(*(job() for job in jobs))} == {h.OK}
        print(f"healthy: {(len(s.history.calls) - before) / len(jobs):.2f} calls each")
        assert now() - began < 3

    tell(Setup(cloud, locks=locks, listing_lag_seconds=0.3).with_replicas(**DEFAULTS), race)


@story(Setup("oss"))
async def test_a_spent_budget_withholds_retries_and_counts_them(s):
    await spend_the_budget(s)
    withheld = metrics.retries_withheld("oss")._value
    before = withheld.get()
    s.fail("put=throttled", "get=throttled")
    assert [(await s.a.put()).answer, (await s.a.read()).answer] == ["SlowDown"] * 2
    assert withheld.get() - before == 2


@story(Setup("oss"))
async def test_a_throttled_bucket_does_not_spend_anothers_budget(s):
    await spend_the_budget(s)
    s.fail("put=throttled", "put=throttled")
    assert (await s.a.put(KEY)).answer == "SlowDown"
    assert (await s.a.put(SCRATCH_KEY)).answer == h.OK


@pytest.mark.parametrize("earned_by", ["time", "successes"])
@story(Setup("oss", call_seconds=0.0001))
async def test_a_rare_fault_is_retried_again_after_a_throttle(s, earned_by):
    await spend_the_budget(s)
    if earned_by == "time":
        await asyncio.sleep(2)
    else:
        await asyncio.gather(*(s.client(f"r{number}").read() for number in range(20)))
    s.fail("put=throttled", "put=throttled")
    assert (await s.a.put()).answer == h.OK


@pytest.mark.parametrize("fault", ["dropped", "late:10"])
@story(Setup("oss").with_replicas(**DEFAULTS))
async def test_a_lost_put_keeps_its_lock_but_hardly_looks_while_the_budget_is_spent(s, fault):
    async def keep_it_spent(client):
        while not put.done():
            await client.read(kind=h.GET_TAGS)
            await asyncio.sleep(0.02)

    await spend_the_budget(s)
    s.fail(f"put={fault}")
    put = asyncio.create_task(s.a.put())
    await keep_it_spent(s.client("reader0"))
    put = put.result()
    assert put.end - put.start >= 10 and (put.answer == h.OK or fault == "dropped")
    assert sum(call.kind == h.HEAD for call in calls_of(s, put)) <= 8


@story(Setup("oss"))
async def test_a_damaged_put_is_removed_whatever_the_budget(s):
    await spend_the_budget(s)
    s.fail("put=flip-out", *["head=refused"] * 4)
    assert (await s.a.put(size=LARGE)).answer != h.OK
    assert (await s.b.read()).answer == "NoSuchKey"


@story(Setup("oss", locks=False))
async def test_a_result_is_recorded_whatever_the_budget(s):
    upload, parts = await s.upload()
    await spend_the_budget(s)
    s.fail("write-result-record=refused")
    await s.a.complete(upload, parts)
    await s.b.put()
    assert (await s.b.complete(upload, parts)).answer == h.OK


@story(Setup("oss", locks=False))
async def test_a_merge_is_not_sent_again_while_the_budget_is_spent(s):
    upload, parts = await s.upload()
    await spend_the_budget(s)
    s.fail("merge=work-fails")
    await s.a.complete(upload, parts)
    assert len(s.calls(h.MERGE)) == 1
    assert (await s.a.complete(upload, parts)).answer == h.OK


# The wait for listings

COS = Setup("cos", locks=False)


def is_listing(call):
    return call.kind.startswith(h.LIST)


@story(COS)
async def test_a_put_sends_at_most_10_throttled_listings_and_none_after_its_wait(s):
    s.fail_where(is_listing)
    put = await s.a.put()
    await asyncio.sleep(60)
    assert put.answer == h.OK and put.end - put.start >= 10
    assert len(s.calls(h.LIST)) <= 10


@story(COS)
async def test_the_writers_of_a_bucket_back_off_together_and_none_is_answered_sooner(s):
    s.fail_where(is_listing)
    puts = await asyncio.gather(*(each.put(key_of(each.name)) for each in clients(s, 200)))
    assert min(each.end - each.start for each in puts) >= 10
    assert len(s.calls(h.LIST)) <= 1.6 * len(puts)


@story(COS)
async def test_waits_end_soon_after_the_throttle_although_the_budget_is_spent(s):
    s.fail_where(lambda call: is_listing(call) and call.arrived < 2)
    puts = await asyncio.gather(*(each.put(key_of(each.name)) for each in clients(s, 200)))
    assert max(each.end for each in puts) < 6 and len(s.calls(h.LIST)) < 3 * len(puts)


@pytest.mark.parametrize("throttled", ["write-fence-record", "list-fence-record"])
@story(Setup("cos", locks=False, listing_lag_seconds=3))
async def test_a_throttled_barrier_does_not_end_the_wait(s, throttled):
    s.fail(f"{throttled}=throttled:1")
    async with s.during(s.a.put(), after="put"):
        await asyncio.sleep(1)  # for so long, listings will show the object after its delete
        await s.b.delete()
        for _ in range(40):
            assert not (await s.b.list())[KEY].told["rows"]
            await asyncio.sleep(0.1)


# Bulk deletes

IN_MANY_CALLS = [Setup("oss"), Setup("oss", VERSIONED), Setup("cos"), Setup("jss", locks=False)]


async def stored_keys(s, count):
    keys = [f"{BUCKET}/{number:03}" for number in range(count)]
    await asyncio.gather(*(s.client(f"p{key[-3:]}").put(key) for key in keys))
    return keys


def is_there(s, key):
    return h.version_in(s.history.states[key].last) is not None


@pytest.mark.parametrize("setup", IN_MANY_CALLS, ids=lambda setup: setup.name)
def test_a_throttled_bulk_delete_stops_early_with_503_and_its_retry_finishes_it(setup):
    async def race(s):
        keys = await stored_keys(s, 100 if setup.cloud == "jss" else 210)
        s.fail_where(lambda call: call.kind == h.DELETE and call.key >= keys[20])
        throttled = []
        for _ in range(10):
            request = await s.a.delete_batch(keys)
            assert (s.a.last_status, request.answer) == (503, "SlowDown")
            throttled.append(sum(bool(call.fault) for call in calls_of(s, request)))
        print(throttled)
        assert throttled[0] <= 3 * 16 and throttled[-1] < 2 * 16
        s.fail_where(lambda call: False)
        await s.a.delete_batch(keys)
        assert s.a.last_body.count(b"<Deleted>") == len(keys)
        assert not any(is_there(s, key) for key in keys)

    assert not judge(tell(setup, race)).violations


@story(Setup("cos", listing_lag_seconds=2).with_replicas(hold_seconds=0))
async def test_a_bulk_delete_that_stops_after_its_200_says_which_keys_are_gone(s):
    keys = await stored_keys(s, 210)
    s.fail_where(lambda call: call.kind == h.DELETE and call.key >= keys[20])
    request = await s.a.delete_batch(keys)
    gone = re.findall(r"<Deleted><Key>(\d+)", s.a.last_body.decode())
    assert [f"{BUCKET}/{each}" for each in gone] == keys[:100]
    assert s.a.last_body.count(b"<Code>SlowDown</Code>") == 110
    assert sum(call.kind == h.DELETE for call in calls_of(s, request)) <= 1 + 3
    await s.b.send(h.Request(h.LIST, keys[0]))

"""How many vendor calls a request takes, and how many of them wait for each other."""

import asyncio
from typing import NamedTuple

import pytest

from tests.simulator.rig import history as h
from tests.simulator.rig import s3, setups
from tests.simulator.rig.client import bytes_named
from tests.simulator.rig.setups import BUCKET, KEY, OTHER_KEY, Setup
from tests.simulator.story import now, story, tell
from tests.support.stack import MIN_PART

JSS = Setup("jss", locks=False)
TRIP_SECONDS = 0.25  # a distant vendor, so that no shortcut for quick replies applies


class Cost(NamedTuple):
    calls: list  # their kinds
    in_sequence: int


async def cost_of(s, work):
    """In virtual time, only the vendor's replies take long."""
    s.fail_where(lambda call: True, f"slow-reply:{TRIP_SECONDS}")
    began, earlier = now(), len(s.history.calls)
    await work
    in_sequence = int((now() - began) / TRIP_SECONDS)
    await asyncio.sleep(5)  # for the calls that come after the answer
    s.fail_where(lambda call: False)
    assert {each.answer for each in s.history.requests} == {h.OK}
    return Cost([call.kind for call in s.history.calls[earlier:]], in_sequence)


async def upload_in_parts(client, cloud, **fields):
    upload = await client.create_upload(**fields)
    bodies = [bytes_named("first", MIN_PART[cloud]), bytes_named("last")]
    parts = await asyncio.gather(*(client.put_part(upload, *x) for x in enumerate(bodies, 1)))
    await client.complete(upload, parts)


@pytest.mark.parametrize(("checksum", "most"), [(s3.COMPOSITE, 8), ("", 7)])
@story(Setup("oss", locks=False))
async def test_a_whole_upload(s, checksum, most):
    cost = await cost_of(s, upload_in_parts(s.a, "oss", checksum=checksum))
    assert cost.in_sequence == most
    assert len([name for name, versions in s.history.records.items() if versions]) == 4


@pytest.mark.parametrize("cloud", ["cos", "oss"])
def test_a_second_read_of_a_multipart_object_with_its_checksum(cloud):
    async def race(s):
        await upload_in_parts(s.a, cloud, checksum=s3.COMPOSITE)
        assert (await cost_of(s, s.b.read())).calls == [h.GET, "read-object-record"]
        assert (await cost_of(s, s.b.read())).calls == [h.GET]
        assert s.history.requests[-1].told["checksum"]

    story(Setup(cloud, locks=False))(race)()


@pytest.mark.parametrize("bucket", [setups.PLAIN, setups.VERSIONED])
@pytest.mark.parametrize("cloud", ["cos", "oss"])
@pytest.mark.parametrize("folders", [1, 10, 1000])
def test_deleting_a_thousand_keys_under_locks(cloud, bucket, folders):
    keys = [f"{BUCKET}/{number % folders}/{number}" for number in range(1000)]

    async def race(s):
        await asyncio.gather(*(s.client(f"c{n}").put(key) for n, key in enumerate(keys[::20])))
        earlier = len(s.history.calls)
        assert (await s.a.delete_batch(keys)).answer == h.OK
        calls = [call.kind for call in s.history.calls[earlier:]]
        assert calls.count(h.DELETE) == 10 and len(calls) <= 50
        assert not any(h.version_in(s.history.states[key].last) for key in keys)

    tell(Setup(cloud, bucket, listing_lag_seconds=0.5), race)


@pytest.mark.parametrize("age", [0, 10])
@story(JSS)
async def test_a_second_small_read_on_jss(s, age):
    await s.a.put()
    await asyncio.sleep(age)
    await s.b.read()
    assert await cost_of(s, s.b.read()) == ([h.GET, "list-object-record"], 2)


@pytest.mark.parametrize("age", [0, 10])
@story(JSS)
async def test_a_first_read_on_jss(s, age):
    await s.a.put()
    await asyncio.sleep(age)
    assert (await cost_of(s, s.b.read())).in_sequence == 3


@pytest.mark.parametrize("is_new", [True, False])
@pytest.mark.parametrize("locks", [True, False])
def test_a_put_on_jss(is_new, locks):
    async def race(s):
        await s.a.put(OTHER_KEY if is_new else KEY)
        cost = await cost_of(s, s.a.put(checksum="CRC32"))
        assert cost.in_sequence == 4
        assert len(cost.calls) == (4 if is_new else 6 if locks else 8)

    story(Setup("jss", locks=locks))(race)()


@pytest.mark.parametrize("age", [0, 10])
@story(JSS)
async def test_a_copy_on_jss(s, age):
    await s.a.put(OTHER_KEY, tags="kept")
    await asyncio.sleep(age)
    cost = await cost_of(s, s.b.copy(OTHER_KEY))
    assert cost.in_sequence == 8 and cost.calls.count("read-object-record") == 1

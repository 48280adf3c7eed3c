"""What a sweep costs, and that one folder's trouble is not the others'."""

import asyncio

import pytest

from gateway.store.records import sweep
from gateway.store.records.uploads import upload_folder
from tests.simulator.rig import history as h
from tests.simulator.rig.setups import BUCKET, PLAIN, VERSIONED, ReplicaSetup, Setup
from tests.simulator.story import tell

SWEEPER = ReplicaSetup(keep_seconds=5, sweep_seconds=200)


def sweeping(cloud, bucket=PLAIN):
    return Setup(cloud, bucket, locks=False, replicas=(SWEEPER, ReplicaSetup()))


async def ended_uploads(s, count):
    """Their folders."""

    async def upload(number):
        client = s.client(f"c{number}")
        upload = await client.create_upload(f"{BUCKET}/{number}")
        assert (await client.complete(upload, [await client.put_part(upload)])).answer == h.OK
        return upload_folder(str(number), upload.id)

    return await asyncio.gather(*map(upload, range(count)))


async def one_sweep(s):
    """Its calls."""

    def calls():
        return [each for each in s.history.calls if each.label == "sweep0"]

    while not calls():
        await asyncio.sleep(1)
    await asyncio.sleep(60)
    return calls()


def with_records(s, folders):
    """Those of the folders in which the vendor still holds something."""
    return [each for each in folders if any(each in key for key, _ in s.history.stored)]


@pytest.mark.parametrize(("cloud", "bucket"), [("cos", PLAIN), ("oss", VERSIONED)])
def test_40_ended_uploads_are_swept_in_few_calls(cloud, bucket):
    async def race(s):
        folders = await ended_uploads(s, 40)
        assert with_records(s, folders) == folders
        calls = await one_sweep(s)
        print(len(calls), "calls")
        assert with_records(s, folders) == [] and len(calls) < 60

    tell(sweeping(cloud, bucket), race)


@pytest.mark.parametrize("cloud", ["oss", "jss"])
def test_many_folders_are_swept_in_parallel_and_an_open_upload_is_spared(cloud, monkeypatch):
    monkeypatch.setattr(sweep, "_BATCH_RECORDS", 30)

    async def race(s):
        folders = await ended_uploads(s, 40)
        still_open = upload_folder("a", (await s.upload())[0].id)
        deletes = [each for each in await one_sweep(s) if each.kind.startswith("delete")]
        assert with_records(s, [*folders, still_open]) == [still_open]
        at_once = max(sum(o.arrived <= each.arrived < o.ended for o in deletes) for each in deletes)
        assert 3 < at_once <= 16

    tell(sweeping(cloud), race)


@pytest.mark.parametrize("fault", ["throttled", "denied"])
@pytest.mark.parametrize("cloud", ["cos", "jss"])
def test_a_folder_that_fails_keeps_its_records_and_the_others_are_swept(cloud, fault):
    async def race(s):
        folders = await ended_uploads(s, 40)
        s.fail_where(lambda call: min(folders) in call.key, fault)
        print(len(await one_sweep(s)), "calls")
        assert with_records(s, folders) == [min(folders)]
        assert [line.event for line in s.history.log].count("sweep_failed") == 1

    tell(sweeping(cloud), race)


def test_nor_do_many_such_folders_hold_up_the_others():
    async def race(s):
        folders = sorted(await ended_uploads(s, 300))
        throttled = folders[::6]
        s.fail_where(
            lambda call: call.kind.startswith("delete") and any(map(call.key.count, throttled))
        )
        await one_sweep(s)
        assert sorted(with_records(s, folders)) == throttled

    tell(sweeping("jss"), race)


def test_a_sweep_stops_when_all_its_deletes_are_throttled():
    async def race(s):
        await ended_uploads(s, 200)
        s.fail_where(lambda call: call.kind.startswith("delete"))
        deletes = [each for each in await one_sweep(s) if each.kind.startswith("delete")]
        assert 0 < len(deletes) < 200

    tell(sweeping("oss"), race)

"""What is removed after an answer is bounded, and a stop waits for it."""

import asyncio
from itertools import accumulate

import pytest

from gateway.s3.errors import S3Error
from gateway.store.backend.chores import Chores
from tests.support.stack import Lab


async def test_what_finds_no_room_is_dropped_and_room_comes_back():
    charges, done = [], []
    chores = Chores(charges.append)
    chores.most_bytes = 100_000

    async def work():
        done.append(1)
        raise S3Error("SlowDown")

    counts = []
    for _ in range(2):
        for _ in range(1000):
            chores.add(work, ["name"])
        await chores.wait_until_done()
        counts.append(len(done))
    assert 0 < counts[0] < 20 and counts[1] == 2 * counts[0]
    assert 90_000 < max(accumulate(charges)) <= 100_000 and sum(charges) == 0


async def test_cancelling_ends_those_that_wait_and_those_at_work():
    chores, began = Chores(lambda more: None), asyncio.Event()
    chores.most_bytes = 10**6

    async def work():
        began.set()
        await asyncio.Event().wait()

    chores.add(work, [])
    chores.add(work, [], delay=3600)
    await began.wait()
    await chores.cancel()
    assert asyncio.all_tasks() == {asyncio.current_task()}


@pytest.mark.on("jss")
def test_a_gateway_that_stops_removes_the_records_first(stack, bucket, tmp_path):
    other = Lab(tmp_path)
    s3 = other.gateway(stack.vendor, shutdown={"drain_seconds": 30}).s3
    s3.put_object(Bucket=bucket, Key="k", Body=b"x")
    s3.delete_object(Bucket=bucket, Key="k")
    other.close()
    assert stack.vendor_keys(bucket) == []

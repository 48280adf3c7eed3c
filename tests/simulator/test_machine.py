"""The simulated machine does to a gateway what a real one would."""

import asyncio
import random
import secrets
import threading
import time

import pytest

from tests.simulator.machine import network
from tests.simulator.machine.loop import Process, Stuck, VirtualLoop
from tests.simulator.rig import history as h
from tests.simulator.rig.setups import Setup
from tests.simulator.story import story, tell

OSS = Setup("oss")


@pytest.fixture
def loop():
    loop = VirtualLoop()
    yield loop
    loop.end_all_tasks()
    loop.close()


def test_a_stopped_process_runs_nothing_until_it_is_resumed(loop):
    process, ended = Process("sleeper"), []

    async def sleep():
        try:
            await asyncio.sleep(10)
        finally:
            ended.append(round(loop.time()))

    task = process.context.run(loop.create_task, sleep())
    loop.call_later(1, loop.stop_process, process)
    loop.call_later(2, task.cancel)
    loop.call_later(3600, loop.resume_process, process)
    loop.run_until_complete(asyncio.wait([task]))
    assert ended == [3600]


def test_a_run_that_would_never_end_is_an_error(loop):
    async def poll():
        while True:
            await asyncio.sleep(60)

    for endless in (loop.create_future(), poll()):
        with pytest.raises(Stuck):
            loop.run_until_complete(endless)


class Peer(asyncio.Protocol):
    def __init__(self):
        self.events, self.received = [], bytearray()

    def connection_made(self, transport):
        self.transport = transport

    def data_received(self, data):
        self.received += data

    def pause_writing(self):
        self.events.append("full")

    def resume_writing(self):
        self.events.append("drained")

    def eof_received(self):
        self.events.append("end")
        return True

    def connection_lost(self, error):
        self.events.append("reset" if error else "closed")


def test_a_reader_that_pauses_holds_up_its_writer_and_loses_nothing(loop):
    writer, reader, data = Peer(), Peer(), random.Random(1).randbytes(2_000_000)

    async def send():
        network.connect(writer, Process("writer"), reader, Process("reader"), 0.001)
        await asyncio.sleep(1)
        reader.transport.pause_reading()
        writer.transport.write(data)
        await asyncio.sleep(1)
        assert (writer.events, reader.received) == (["full"], b"")
        reader.transport.resume_reading()
        await asyncio.sleep(1)
        writer.transport.close()
        await asyncio.sleep(1)
        reader.transport.write(b"too late")
        await asyncio.sleep(1)

    loop.run_until_complete(send())
    assert reader.received == data
    assert (writer.events, reader.events) == (["full", "drained", "closed"], ["end", "reset"])


def test_time_and_chance_are_simulated_for_the_run_and_for_no_other_thread():
    def sample(samples):
        samples.append((time.time(), time.monotonic(), random.random(), secrets.token_hex()))

    async def race(s):
        await asyncio.sleep(1000)
        sample(inside)
        thread = threading.Thread(target=sample, args=[outside])
        thread.start()
        thread.join()

    inside, outside = [], []
    tell(OSS, race)
    tell(OSS, race)
    assert inside[0] == inside[1]
    assert round(inside[0][1]) == 1000
    assert all(first != second for first, second in zip(*outside, strict=True))


@story(OSS.with_replicas(wait_seconds=30))
async def test_a_crash_runs_no_clean_up_so_the_lock_stays_for_its_lease(s):
    s.fail("put=crash")
    assert (await s.a.put()).answer == h.NO_ANSWER
    assert (await s.a.put()).answer == h.NO_ANSWER
    put = await s.b.put()
    assert (put.answer, round(put.end)) == (h.OK, OSS.replicas[0].lease_seconds)
    assert (await s.a.put()).answer == h.OK


@story(OSS)
async def test_a_gateway_that_is_paused_beyond_its_lease_sends_nothing_when_it_wakes(s):
    s.fail("head=pause:10")
    async with s.during(s.a.put(create_only=True), after="head") as paused:
        winner = asyncio.create_task(s.client("c", replica=1, tries=5).put(create_only=True))
    assert (paused.result().answer, (await winner).answer) == ("ServiceUnavailable", h.OK)


def test_each_replica_has_a_clock_of_its_own():
    async def race(s):
        s.fail("put=clock-jump:3600")
        await s.a.put()
        answers.extend([(await client.read()).answer for client in (s.a, s.b)])

    answers = []
    tell(OSS, race)
    assert answers == ["RequestTimeTooSkewed", h.OK]


@pytest.mark.parametrize("outage", ["lock-store-down", "lock-replies-lost", "unreachable"])
@story(OSS)
async def test_an_outage_fails_writes_for_as_long_as_it_lasts(s, outage):
    s.fail(f"get={outage}:5")
    await s.a.read()
    assert (await s.a.put()).answer == "ServiceUnavailable"
    await asyncio.sleep(12)
    assert (await s.a.put()).answer == h.OK


@story(OSS)
async def test_a_gateway_sees_that_its_client_has_hung_up(s):
    for _ in range(4):  # with a reset, and with an orderly close
        s.fail("head=hang-up:1")
        assert (await s.a.put(create_only=True)).answer == h.NO_ANSWER
        await asyncio.sleep(3)
    assert not s.history.landings


def test_a_story_fails_if_one_of_its_faults_never_strikes():
    async def race(s):
        s.fail("merge=dropped")
        await s.a.put()

    with pytest.raises(AssertionError, match="no call came"):
        tell(OSS, race)

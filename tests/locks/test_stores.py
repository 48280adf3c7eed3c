"""What every lock store does, the simulator's too, and what is particular to the file store."""

import asyncio
import json
import os
import secrets
import signal
import sys
from contextlib import AsyncExitStack

import pytest

from gateway import clock
from gateway.config.locks import LockSettings
from gateway.store.locks.base import LockBusy, LockLost, LockStoreDown
from gateway.store.locks.file import layout, queue, tidying
from gateway.store.locks.patience import Patience
from gateway.store.locks.stores import open_lock_store
from gateway.upstream import caller
from tests.simulator.machine.lock_store import LockServer
from tests.support.etcd import Etcd

SHORT, LONG = 1.5, 60
file_only = pytest.mark.parametrize("place", ["file"], indirect=True)
across_processes = pytest.mark.parametrize("place", ["file", "etcd"], indirect=True)

CHILD = """
import asyncio, json, os, pathlib, signal, sys
from gateway.config.locks import LockSettings
from gateway.store.locks.base import LockLost
from gateway.store.locks.patience import Patience
from gateway.store.locks.stores import open_lock_store

async def main():
    settings = LockSettings(**json.loads(sys.argv[1]))
    store = open_lock_store(settings.model_copy(update={"lease_seconds": float(sys.argv[2])}))
%s
    await store.close()

asyncio.run(main())
"""


@pytest.fixture(scope="module")
def etcd(tmp_path_factory):
    with Etcd(tmp_path_factory.mktemp("etcd")) as server:
        yield server


@pytest.fixture(params=["file", "etcd", "simulated"])
def place(request, tmp_path):
    if request.param == "simulated":
        return LockServer()
    if request.param == "file":
        return {"file": str(tmp_path / "locks")}
    prefix = f"/{secrets.token_hex(4)}/"
    return {"etcd": request.getfixturevalue("etcd").settings | {"prefix": prefix}}


@pytest.fixture
async def new_store(place):
    async with AsyncExitStack() as stack:

        def new(lease=LONG):
            if isinstance(place, LockServer):
                return place.open(LockSettings.model_construct(lease_seconds=lease))
            settings = LockSettings(**place).model_copy(update={"lease_seconds": lease})
            store = open_lock_store(settings)
            stack.push_async_callback(store.close)
            return store

        yield new


@pytest.fixture
async def spawn(place):
    children = []

    async def start(body, lease):
        arguments = ("-c", CHILD % body, json.dumps(place), str(lease))
        children.append(await asyncio.create_subprocess_exec(sys.executable, *arguments, stdout=-1))
        return children[-1]

    yield start
    for child in children:
        if child.returncode is None:
            child.kill()
        await child.communicate()


async def test_a_lock_excludes_others_until_it_is_released(new_store):
    one, other = new_store(), new_store()
    before = clock.now()
    hold = await one.take("k", Patience(0))
    assert before + LONG <= hold.expires <= clock.now() + LONG
    with pytest.raises(LockBusy):
        await other.take("k", Patience(0.1))
    assert clock.now() - before >= 0.1
    waiter = asyncio.create_task(other.take("k", Patience(30)))
    await hold.release()
    successor = await waiter
    assert (successor.intent, successor.follows_lapse) == ("", False)


class SilentClient:
    """It has stopped sending, and only a probe tells whether it has left."""

    def __init__(self, has_left):
        self.has_left, self.probes = has_left, 0

    def is_present(self):
        return False

    async def is_waiting(self):
        self.probes += 1
        return not self.has_left


@across_processes
@pytest.mark.parametrize(("has_left", "end"), [(True, caller.CallerGone), (False, LockBusy)])
async def test_a_waiter_leaves_the_queue_with_its_client(new_store, has_left, end):
    hold, client = await new_store().take("k", Patience(0)), SilentClient(has_left)
    with caller.acting_for(client), pytest.raises(end):
        await new_store().take("k", Patience(2))
    assert client.probes == 1
    await hold.release()
    assert not (await new_store().take("k", Patience(30))).follows_lapse


async def test_an_intent_can_be_read_and_removed_without_the_lock(new_store):
    one, other = new_store(), new_store()
    hold = await one.take("k", Patience(0))
    await hold.write_intent("merging")
    await other.remove_intent("k", "an earlier one")
    assert await other.read_intent("k") == "merging"
    await other.remove_intent("k", "merging")
    assert (await one.read_intent("k"), await hold.is_held()) == ("", True)
    await hold.release()
    assert not await hold.is_held()
    assert (await other.take("k", Patience(30))).intent == ""


async def test_a_waiter_is_shown_the_holder_and_its_intent(new_store):
    one, other, patience = new_store(), new_store(), Patience(0)
    holders = []
    for intent in ("first", "second"):
        hold = await one.take("k", Patience(30))
        await hold.write_intent(intent)
        with pytest.raises(LockBusy):
            await other.take("k", patience)
        assert patience.intent == intent
        holders.append(patience.holder)
        await hold.release()
    assert holders[0] != holders[1]


async def test_any_text_names_a_lock_of_its_own(new_store):
    one, other = new_store(), new_store()
    names = ["", "a", "A", "a/", "a/b", "../a", "\0", "数据", "\udc80", "x" * 5000]
    for name in names:
        await one.take(name, Patience(0))
    for name in names:
        with pytest.raises(LockBusy):
            await other.take(name, Patience(0))


async def test_an_intent_passes_from_holder_to_holder_until_it_is_removed(new_store):
    one, other = new_store(), new_store()
    hold = await one.take("k", Patience(0))
    await hold.write_intent("first")
    await asyncio.gather(hold.write_intent("合并\n_/\udc80"), hold.renew())
    with pytest.raises(LockBusy) as busy:
        await other.take("k", Patience(0))
    assert busy.value.intent == "合并\n_/\udc80"
    for store in (other, one):
        await hold.release()
        hold = await store.take("k", Patience(30))
        assert (hold.intent, hold.follows_lapse) == ("合并\n_/\udc80", False)
    await hold.write_intent("")
    await hold.release()
    assert (await other.take("k", Patience(30))).intent == ""


async def test_a_released_hold_has_no_more_say(new_store):
    hold = await new_store().take("k", Patience(0))
    await hold.release()
    await new_store().take("k", Patience(30))
    await hold.release()
    for late in (hold.renew, lambda: hold.write_intent("late")):
        with pytest.raises(LockLost):
            await late()
    with pytest.raises(LockBusy) as busy:
        await new_store().take("k", Patience(0))
    assert busy.value.intent == ""


async def test_renewal_keeps_a_lock_beyond_its_first_lease(new_store):
    hold = await new_store(3).take("k", Patience(0))
    waiter = asyncio.create_task(new_store(2).take("k", Patience(60)))
    first_end = hold.expires
    while clock.now() < first_end + 0.8:
        await asyncio.sleep(0.1)
        await hold.renew()
    assert not waiter.done()
    await hold.release()
    released = clock.now()
    assert (await waiter).expires > released + 1, "waiting must not use up the lease"


async def test_a_lock_that_is_not_renewed_passes_on_with_its_intent(new_store):
    hold = await new_store(SHORT).take("k", Patience(0))
    await hold.write_intent("merging")
    successor = await new_store().take("k", Patience(60))
    assert clock.now() >= hold.expires
    assert (successor.intent, successor.follows_lapse) == ("merging", True)
    for late in (hold.renew, lambda: hold.write_intent("late")):
        with pytest.raises(LockLost):
            await late()
    await hold.release()
    with pytest.raises(LockBusy) as busy:
        await new_store().take("k", Patience(0))
    assert busy.value.intent == "merging"


async def test_a_waiter_that_is_cancelled_blocks_nobody(new_store):
    hold = await new_store().take("k", Patience(0))
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(new_store().take("k", Patience(60)), 0.2)
    await hold.release()
    assert not (await new_store().take("k", Patience(20))).follows_lapse


async def test_contenders_take_turns(new_store):
    turns = []

    async def contend(who):
        store = new_store()
        while len(turns) < 45:
            hold = await store.take("k", Patience(60))
            turns.append(who)
            await asyncio.sleep(0.005)
            await hold.release()

    await asyncio.gather(*map(contend, range(3)))
    assert min(map(turns.count, range(3))) >= 8


@across_processes
async def test_processes_lose_no_increment(spawn, tmp_path):
    counter = tmp_path / "counter"
    counter.write_text("0")
    body = f"""
    counter = pathlib.Path({str(counter)!r})
    for turn in range(40):
        hold = await store.take("k", Patience(60))
        count = int(counter.read_text())
        await asyncio.sleep(0.002)
        if turn % 4 < 2:
            await hold.write_intent("" if turn % 4 else "intent")
        counter.write_text(str(count + 1))
        await hold.release()
    """
    children = [await spawn(body, LONG) for _ in range(3)]
    assert [await child.wait() for child in children] == [0, 0, 0]
    assert counter.read_text() == "120"


@across_processes
async def test_a_killed_holder_keeps_its_lock_for_the_lease(new_store, spawn):
    body = """
    hold = await store.take("k", Patience(30))
    await hold.write_intent("merging")
    print(hold.expires, flush=True)
    os.kill(os.getpid(), signal.SIGKILL)
    """
    expires = float(await (await spawn(body, 2)).stdout.readline())
    hold = await new_store().take("k", Patience(60))
    assert clock.now() >= expires
    assert (hold.intent, hold.follows_lapse) == ("merging", True)


@across_processes
@pytest.mark.parametrize("clock_stood_still", [False, True])
async def test_a_woken_holder_cannot_touch_its_successor(new_store, spawn, clock_stood_still):
    body = f"""
    from gateway import clock
    hold = await store.take("k", Patience(30))
    if {clock_stood_still}:  # as in a paused virtual machine: only the store can tell it
        clock.now = lambda then=clock.now(): then
    print("held", flush=True)
    os.kill(os.getpid(), signal.SIGSTOP)
    for late in (hold.renew, lambda: hold.write_intent("late")):
        try:
            await late()
        except LockLost:
            print("lost")
    await hold.release()
    """
    child = await spawn(body, SHORT)
    await child.stdout.readline()
    await new_store().take("another", Patience(0))
    successor = await new_store().take("k", Patience(60))
    await successor.write_intent("mine")
    child.send_signal(signal.SIGCONT)
    assert await child.stdout.read() == b"lost\nlost\n"
    with pytest.raises(LockBusy) as busy:
        await new_store().take("k", Patience(0))
    assert busy.value.intent == "mine"
    await successor.renew()


@pytest.fixture
def pass_time(monkeypatch):
    def shift(seconds):
        monkeypatch.setattr(clock, "now", lambda earlier=clock.now: earlier() + seconds)

    return shift


def files_in(place):
    root = place["file"]
    return [name for area in os.listdir(root) for name in os.listdir(f"{root}/{area}")]


def at_once(coroutine):
    """Runs a file store's call that has no need to wait, from inside another."""
    with pytest.raises(StopIteration) as end:
        coroutine.send(None)
    return end.value.value


@file_only
@pytest.mark.parametrize("is_swept", [False, True])
@pytest.mark.parametrize("is_lapsed", [False, True])
async def test_a_stop_before_any_system_call_harms_nobody(
    new_store, place, pass_time, monkeypatch, is_lapsed, is_swept
):
    sleeper, rival, rivals_holds = new_store(), new_store(), []
    calls_left = -1

    def stoppable(call):
        def stopping(*arguments, **options):
            nonlocal calls_left
            calls_left -= 1
            if calls_left == 0:
                pass_time(LONG + tidying.SWEEP_SECONDS + 1)
                if is_swept:
                    tidying.sweep(place["file"])
                rivals_holds.append(at_once(rival.take(name, Patience(0))))
            return call(*arguments, **options)

        return stopping

    await rival.take("starts the sweeper", Patience(0))
    for call in ("listdir", "mkdir", "open", "rename", "unlink", "rmdir", "fsync"):
        monkeypatch.setattr(os, call, stoppable(getattr(os, call)))
    for stop_at in range(1, 100):
        name, calls_left = f"key {stop_at}", -1
        if is_lapsed:
            await rival.take(name, Patience(0))
            pass_time(LONG)
        calls_left = stop_at
        try:
            hold = await sleeper.take(name, Patience(0))
            assert not rivals_holds, "both hold the lock"
            await hold.renew()
            await hold.write_intent("sleeper's")
            await hold.write_intent("")
            await hold.release()
        except (LockBusy, LockLost):
            assert rivals_holds
        if not rivals_holds:
            break
        successor = rivals_holds.pop()
        await successor.renew()
        await successor.release()
        assert (await rival.take(name, Patience(0))).intent == successor.intent
    assert 10 < stop_at < 99


@file_only
async def test_released_locks_leave_no_files(new_store, place):
    one, other = new_store(), new_store()
    for number in range(5):
        hold = await one.take(f"key {number}", Patience(0))
        with pytest.raises(LockBusy):
            await other.take(f"key {number}", Patience(0.01))
        for intent in ("one", "two", ""):
            await hold.write_intent(intent)
        await hold.release()
    async with asyncio.timeout(30):
        while files_in(place):
            await asyncio.sleep(0.02)


@file_only
async def test_tidying_spares_a_lock_that_was_taken_again(new_store, place):
    one, other = new_store(), new_store()
    for name in ("taken again", "left"):
        await (await one.take(name, Patience(0))).release()
    hold = await other.take("taken again", Patience(0))
    await one.close()
    assert (len(files_in(place)), hold.follows_lapse) == (1, False)
    with pytest.raises(LockBusy):
        await new_store().take("taken again", Patience(0))
    await hold.renew()


@file_only
async def test_what_the_dead_leave_is_swept_but_intents_stay(
    new_store, place, pass_time, monkeypatch
):
    monkeypatch.setattr(tidying, "SWEEP_SECONDS", 0.02)
    store = new_store()
    await (await store.take("noted", Patience(0))).write_intent("merging")
    needed = sorted(files_in(place))
    await store.take("abandoned", Patience(0))
    layout.LockFiles(place["file"], "0" * 64).save_intent("dead-writer", "never named")
    queue.Queue(f"{place['file']}/queue/{'0' * 64}").stay()
    os.mkdir(f"{place['file']}/new/{layout.Stamp.fresh(LONG)}")
    pass_time(LONG + 1)
    async with asyncio.timeout(30):
        while sorted(files_in(place)) != needed:
            await asyncio.sleep(0.02)
    assert (await store.take("noted", Patience(0))).intent == "merging"


@file_only
async def test_after_a_reboot_a_lock_lasts_one_lease_and_keeps_its_intent(new_store, monkeypatch):
    monkeypatch.setattr(clock, "now", lambda: 1e6)
    await (await new_store().take("k", Patience(0))).write_intent("merging")
    monkeypatch.setattr(clock, "now", lambda: LONG - 1.0)
    with pytest.raises(LockBusy):
        await new_store().take("k", Patience(0))
    monkeypatch.setattr(clock, "now", lambda: LONG + 1.0)
    hold = await new_store().take("k", Patience(0))
    assert (hold.intent, hold.follows_lapse) == ("merging", True)


@file_only
async def test_an_unusable_directory_is_a_store_that_is_down(new_store, tmp_path):
    (tmp_path / "locks").touch()
    store = new_store()
    with pytest.raises(LockStoreDown, match="locks: Not a directory"):
        await store.take("k", Patience(0))
    (tmp_path / "locks").unlink()
    hold = await store.take("k", Patience(0))
    (tmp_path / "locks").rename(tmp_path / "moved")
    (tmp_path / "locks").touch()
    for call in (hold.renew, lambda: hold.write_intent("intent"), hold.release):
        with pytest.raises(LockStoreDown):
            await call()

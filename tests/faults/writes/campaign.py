"""One run: start everything, tell stories, cause outages, and judge what was recorded."""

import asyncio
import itertools
import random
import time
from contextlib import AsyncExitStack
from dataclasses import dataclass

from tests.faults import client as http
from tests.faults.writes import history as h
from tests.faults.writes import stories
from tests.faults.writes.client import Client, Manner
from tests.faults.writes.gateways import (
    LEASE_SECONDS,
    MERGE_TIMEOUT_SECONDS,
    STALL_SECONDS,
    Gateways,
)
from tests.faults.writes.judge import judge
from tests.faults.writes.report import Figures, Report, never_seen
from tests.faults.writes.vendor import Vendor
from tests.support.etcd import Etcd
from tests.support.stack import CLOUDS, backend_settings, gateway_settings

BUCKET_KINDS = {
    "cos": (h.PLAIN, h.VERSIONED, h.SUSPENDED, h.STAGED),
    "oss": (h.PLAIN, h.VERSIONED, h.SUSPENDED),
    "jss": (h.PLAIN,),
}
_LANES = 16  # groups of keys in use at a time, on each cloud
_CLIENTS_PER_LANE = 2
_KEYS_PER_GROUP = 3
_STORIES_PER_GROUP = 16
_OPERATIONS_PER_OUTAGE = 750
_TOP_UP_OPERATIONS = 1500  # at most, while some kind of fault or request has not occurred
_VERSIONING = {h.VERSIONED: "Enabled", h.SUSPENDED: "Suspended"}


@dataclass(frozen=True)
class Plan:
    operations: int  # for each cloud
    seed: int = 1
    clouds: tuple = CLOUDS
    locks: str = "none"
    without: tuple = ()  # fixes to take out
    only: tuple = ()  # just these stories, each on keys of its own, and no other faults

    @property
    def has_locks(self):
        return self.locks != "none"

    @property
    def outage_kinds(self):
        kinds = [h.PAUSE, h.KILL, *[h.ETCD_RESTART] * (self.locks == "etcd")]
        return [] if self.only else kinds


class _Pace:
    """Starts stories no faster than this process, which is also the vendors, keeps up."""

    def __init__(self):
        self.gaps = []
        self._turn = asyncio.Semaphore(0)

    async def wait(self):
        await self._turn.acquire()

    async def run(self):
        last_turn = 0
        while True:
            before = time.monotonic()
            await asyncio.sleep(0.005)
            now = time.monotonic()
            if now - before > 0.1:
                self.gaps.append(h.Outage(h.HARNESS_PAUSE, before, now))
            if (now - before < 0.012 or now - last_turn > 0.1) and self._turn.locked():
                last_turn = now
                self._turn.release()


class _CloudRun:
    def __init__(self, name, plan, folder):
        self.name, self._plan = name, plan
        self.history = h.History(plan.has_locks, metadata_in_records=name == "jss")
        self.vendor = Vendor(name, folder, self.history, plan.seed)
        self._groups, self.unread = [], 0
        self._story_numbers = itertools.count()
        self._draw, self._deck = random.Random(f"{plan.seed} {name}"), []

    def backends(self, gateway):
        common = {
            "stall_seconds": STALL_SECONDS,
            "records": {"keep_seconds": 3, "sweep_seconds": 3},
        }
        settings = backend_settings(self.name, self.vendor.addresses[gateway], **common)
        staged = {f"{self.name}-staged": settings | {"sparse_parts": "stage"}}
        return {self.name: settings} | (staged if h.STAGED in BUCKET_KINDS[self.name] else {})

    def routes(self):
        return {
            f"{self.name}-{kind}": {"backend": self.name + "-staged" * (kind == h.STAGED)}
            for kind in BUCKET_KINDS[self.name]
        }

    async def prepare(self, session, gateways):
        self.client, self._gateways, raw = Client(session, gateways), gateways, gateways.all[0].raw
        for kind in BUCKET_KINDS[self.name]:
            requests = {f"/{self.name}-{kind}": ""}
            if status := _VERSIONING.get(kind):
                requests[f"/{self.name}-{kind}?versioning"] = (
                    f"<VersioningConfiguration><Status>{status}</Status></VersioningConfiguration>"
                )
            for target, body in requests.items():
                answer = await http.send(session, raw, "PUT", target, body.encode())
                assert answer.status == 200, answer.body

    async def tell_stories(self, pace, has_more_outages):
        def goes_on():
            extra = self.client.requests - self._plan.operations
            if extra < 0 or has_more_outages():
                return True
            may_top_up = extra < _TOP_UP_OPERATIONS and not self._plan.only
            return may_top_up and never_seen(self._seen(), self._plan.has_locks)

        async def be_a_client(groups):
            while True:
                await pace.wait()
                if not goes_on():
                    return
                await self._tell_a_story(next(groups))

        self.vendor.is_calm = bool(self._plan.only)
        async with asyncio.TaskGroup() as tasks:
            for groups in [self._groups_of_a_lane() for _ in range(_LANES)] * _CLIENTS_PER_LANE:
                tasks.create_task(be_a_client(groups))
        self.vendor.is_calm = True

    def _groups_of_a_lane(self):
        while True:
            number, kinds = len(self._groups), BUCKET_KINDS[self.name]
            kind = kinds[number % len(kinds)]
            keys = [
                h.KeyHistory(f"{self.name}-{kind}/g{number}/k{index}", kind)
                for index in range(_KEYS_PER_GROUP)
            ]
            self.history.keys |= {key.name: key for key in keys}
            self._groups.append(stories.Group(keys))
            yield from [self._groups[-1]] * (1 if self._plan.only else _STORIES_PER_GROUP)

    async def _tell_a_story(self, group):
        if not self._deck:
            self._deck = [*self._plan.only] or stories.deck(self._plan.has_locks)
            self._draw.shuffle(self._deck)
        seed = f"{self._plan.seed} {self.name} {next(self._story_numbers)}"
        await self._deck.pop()(stories.Story(seed, group, self.client, self.vendor, self._gateways))

    async def read_everything(self):
        """After the last call has landed, and the sweep has had the whole run to do harm."""
        await self.vendor.changes_end()

        async def read(groups, manner):
            for group in groups:
                await self.client.list(group.keys, manner)
                for key in group.keys:
                    for _ in range(3):
                        if (await self.client.read(key, h.GET, manner)).answer in (h.OK, h.MISSING):
                            break
                    else:
                        self.unread += 1

        groups = iter(self._groups)
        await asyncio.gather(*(read(groups, Manner(number % 2)) for number in range(4)))

    def _seen(self):
        return self.client.counts + self.vendor.injected

    def figures(self, outages):
        self.history.outages = outages
        swept = sum(self._gateways.swept[backend] for backend in self.backends(0))
        verdict = judge(self.history)
        return Figures(
            self.history, verdict, self.client.requests, self._seen(), swept, self.unread
        )


async def _cause_outages(plan, runs, gateways):
    """Evenly through the run. Most strike a gateway while the vendor has one of its calls."""
    draw, total = random.Random(f"{plan.seed} outages"), plan.operations * len(runs)
    kinds = plan.outage_kinds
    count = max(len(kinds), total // _OPERATIONS_PER_OUTAGE) if kinds else 0
    # A pause is long, so kills get the larger share.
    for number, kind in zip(range(count), itertools.cycle([*kinds, h.KILL, h.KILL]), strict=False):
        while sum(run.client.requests for run in runs) < total * (number + 0.2) / count:
            await asyncio.sleep(0.05)
        await gateways.count_swept()
        strike = {h.KILL: gateways.kill, h.PAUSE: gateways.pause}.get(kind)
        if strike is None:
            gateways.restart_etcd()
        elif draw.random() < 0.2 or not await _ambush(draw.choice(runs).vendor, draw, kind, strike):
            strike(gateways.pick(draw))
        await gateways.all_up()


async def _ambush(vendor, draw, kind, strike):
    struck = asyncio.Event()

    def ambush(gateway):
        strike(gateway)
        struck.set()
        return kind

    vendor.ambushed = draw.choice([[h.HEAD], [h.PUT, h.DELETE], [h.COMPLETE, h.COPY]])
    vendor.ambush = ambush
    await asyncio.wait([waiting := asyncio.create_task(struck.wait())], timeout=2)
    waiting.cancel()
    vendor.ambush = None
    return struck.is_set()


def _settings(runs, gateway, locks):
    backends = {name: each for run in runs for name, each in run.backends(gateway).items()}
    settings = gateway_settings(
        backends,
        buckets={name: route for run in runs for name, route in run.routes().items()},
        log={"level": "warning"},
        # One gateway answers slow requests after an early 200, the other with their real status.
        complete={
            "hold_seconds": (0.2, 30)[gateway],
            "keepalive_seconds": 0.5,
            "timeout_seconds": MERGE_TIMEOUT_SECONDS,
        },
        **({"locks": locks | {"lease_seconds": LEASE_SECONDS, "wait_seconds": 1}} if locks else {}),
    )
    del settings["default_backend"]  # each backend is to sweep its own buckets only
    return settings


def _start_lock_store(plan, folder, stack):
    """The `locks` setting, and etcd if that is the store."""
    if plan.locks != "etcd":
        return {"file": str(folder / "locks")} if plan.has_locks else None, None
    etcd = stack.enter_context(Etcd(folder / "etcd"))
    return {"etcd": etcd.settings}, etcd


async def run_campaign(folder, plan):
    runs, pace = [_CloudRun(name, plan, folder) for name in plan.clouds], _Pace()
    async with AsyncExitStack() as stack:
        enter = stack.enter_async_context
        session = await enter(http.open_session())
        session._retry_connection = False  # aiohttp's own retry would be missing from the history
        for run in runs:
            await enter(run.vendor.serving(gateways=2))
        locks, etcd = _start_lock_store(plan, folder, stack)
        settings = [_settings(runs, gateway, locks) for gateway in range(2)]
        gateways = await enter(Gateways(folder, settings, plan.without, etcd, session).running())
        for run in runs:
            await run.prepare(session, gateways)
        stack.callback(asyncio.create_task(pace.run()).cancel)
        async with asyncio.TaskGroup() as tasks:
            outages = tasks.create_task(_cause_outages(plan, runs, gateways))
            for run in runs:
                tasks.create_task(run.tell_stories(pace, lambda: not outages.done()))
        await asyncio.gather(*(run.read_everything() for run in runs))
        await gateways.count_swept()
    figures = {run.name: run.figures(gateways.outages + pace.gaps) for run in runs}
    return Report(plan, figures, gateways.bugs())

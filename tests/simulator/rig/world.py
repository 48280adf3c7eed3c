"""One run: a vendor, two replicas and some clients, from the start to the closing checks."""

import asyncio
import zlib

from tests.simulator.rig import faults, setups
from tests.simulator.rig import history as h
from tests.simulator.rig.client import Client
from tests.simulator.rig.vendor import Vendor

PROBE, CONTROL = "probe", "control"  # how the names of two closing clients begin


def recovery_seconds(setup):
    """How long a key may refuse writes once faults have stopped: one lease."""
    return max(each.lease_seconds for each in setup.replicas) + 1


def recovery_seconds_after_work(setup):
    """The same, if a merge or a copy was left with its outcome unknown."""
    return 1.1 * max(each.timeout_seconds for each in setup.replicas) + recovery_seconds(setup)


class World:
    def __init__(self, history, replicas):
        """`replicas` are simulated or real, with `start`, `connect`, `strike` and `recover`."""
        self.history, self.setup, self.replicas = history, history.setup, replicas
        self.vendor = Vendor(history, self._strike)
        self.connections = {}  # of the requests in flight, by label
        self.last_completes = {}  # by upload id: the upload, the request and its part list

    def client(self, name, replica=0, **manner):
        return Client(self, name, replica, **manner)

    async def run(self, script):
        await self.vendor.start()
        try:
            await self.replicas.start(self.vendor)
            await self._prepare()
            await script(self)
            await self._close()
        finally:
            await self.vendor.close()

    def _strike(self, call):
        if call.fault.kind != faults.HANG_UP:
            self.replicas.strike(call.replica, call.fault)
        elif connection := self.connections.get(call.label):
            is_reset = zlib.crc32(call.place.encode()) % 2
            (connection.transport.abort if is_reset else connection.transport.close)()

    async def _prepare(self):
        if self.setup.bucket == setups.SUSPENDED:  # it has a real version from before
            client = self.client("setup")
            answers = await client.put(), await client.set_versioning("Suspended")
            assert all(each.answer == h.OK for each in answers), answers

    async def _close(self):
        await self.vendor.become_calm()
        await self.replicas.recover()
        self.history.calm_since = asyncio.get_running_loop().time()
        keys = dict.fromkeys(each.key for each in self.history.requests if each.kind in h.WRITES)
        reader = self.client("reader", 1)
        for key in keys:
            await reader.read(key)
        await reader.list()
        # With locks a writer must keep a Complete's result for its repeats. Without, it cannot.
        if self.setup.locks:
            await asyncio.gather(*(self._probe(key) for key in keys))
        await asyncio.gather(*(self._repeat_completes(key) for key in keys))
        await self.vendor.become_calm()
        if sweeper := next((each for each in self.setup.replicas if each.sweeps), None):
            await asyncio.sleep(sweeper.keep_seconds + 2 * sweeper.sweep_seconds)
            for key in keys:
                await reader.read(key)

    async def _repeat_completes(self, key):
        """In turn, or one would have to wait for another's lock."""
        for upload, complete, part_list in self.last_completes.values():
            if complete.key == key:
                name = f"again-{upload.created.label.replace('.', '-')}"
                await self.client(name, 1 - upload.created.replica).send(complete, part_list)

    async def _probe(self, key):
        """Tries the key at each of the two times by which it has to take writes again."""
        loop, name = (
            asyncio.get_running_loop(),
            key.removeprefix(f"{setups.BUCKET}/").replace("/", "-"),
        )
        client = self.client(f"{PROBE}-{name}")
        for seconds in (recovery_seconds(self.setup), recovery_seconds_after_work(self.setup)):
            await asyncio.sleep(self.history.calm_since + seconds - loop.time())
            if (await client.put(key)).answer == h.OK:
                return
        # A denial that is for good may rule out any write at all.
        await self.client(f"{CONTROL}-{name}").put(f"{key}-untouched")

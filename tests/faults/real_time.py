"""The simulator's clients, faults and judge, with real sockets, real lock stores and SIGKILL.

Exits with 1 on a violation.
"""

import argparse
import asyncio
import itertools
import os
import random
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from gateway.server.lifecycle import address_of
from tests.faults import launcher
from tests.simulator import report
from tests.simulator.judge import judge, rules
from tests.simulator.rig import faults as f
from tests.simulator.rig import history as h
from tests.simulator.rig.safeguards import SAFEGUARDS
from tests.simulator.rig.setups import BUCKET_KINDS, ReplicaSetup, Setup
from tests.simulator.rig.workload import draw_jobs
from tests.simulator.rig.world import World
from tests.support.etcd import Etcd
from tests.support.process import GatewayProcess
from tests.support.stack import CLOUDS, listen

LOCK_STORES = ("none", "file", "etcd")
_JOBS_A_SECOND = 8
_SECONDS_BETWEEN_OUTAGES = 6
_FAULT_CHANCE = 0.05
_TRANSIT_SECONDS = 2  # a busy machine may take that long to run the vendor
# One replica answers slow requests after an early 200, the other with their real status.
REPLICAS = tuple(
    ReplicaSetup(hold_seconds=hold, timeout_seconds=9, lease_seconds=5, wait_seconds=3)
    for hold in (0.2, 30)
)


class _Processes:
    """The replicas of a World, as processes."""

    def __init__(self, setup, folder, lock_store, without, checkout, stack):
        """Replica 0 runs the gateway in `checkout`, if that is given."""
        self._checkout = checkout
        self._setup, self._folder, self._without, self._stack = setup, folder, without, stack
        self._etcd = stack.enter_context(Etcd(folder / "etcd")) if lock_store == "etcd" else None
        self._gateways, self._restarts = [], {}

    async def start(self, vendor):
        locks = {"etcd": self._etcd.settings} if self._etcd else {"file": f"{self._folder}/locks"}
        loop = asyncio.get_running_loop()
        for number in range(2):
            listener = listen()
            settings = self._setup.gateway_settings(number, str(address_of(listener)), locks)
            server = await loop.create_server(partial(vendor.accept, number), sock=listener)
            self._stack.callback(server.close)
            # The working folder comes first in the search for the package `gateway`.
            source = self._checkout if self._checkout and number == 0 else launcher.ROOT
            if source != launcher.ROOT:
                del settings["limits"]  # the last release does not know `held_put_bytes`
            inside = {"cwd": source, "env": os.environ | {"PYTHONPATH": str(launcher.ROOT)}}
            gateway = GatewayProcess(
                self._folder, settings, [*launcher.COMMAND, *self._without], **inside
            )
            self._stack.callback(lambda gateway=gateway: gateway.process and gateway.kill())
            self._gateways.append(gateway)
            self._restart(gateway, gateway.start)
        await self.recover()

    async def connect(self, number, protocol):
        address = self._gateways[number].raw.address
        try:
            await asyncio.get_running_loop().create_connection(lambda: protocol, *address)
        except OSError:
            return False
        return True

    def strike(self, number, fault):
        if fault.kind == f.LOCK_STORE_DOWN:
            self._restart(self._etcd, self._etcd.restart)
        else:
            self._gateways[number].kill()
            self._restart(self._gateways[number], self._gateways[number].start)

    async def recover(self):
        await asyncio.gather(*self._restarts.values())

    @property
    def are_all_up(self):
        return all(each.done() for each in self._restarts.values())

    def bugs(self):
        lines = (line for gateway in self._gateways for line in gateway.log_lines())
        return [line for line in lines if line["event"] == "unexpected_error"]

    def _restart(self, server, start):
        self._restarts[server] = asyncio.create_task(asyncio.to_thread(start))


class _Faults:
    """Vendor faults at random, and every few seconds an outage at a call that changes something."""

    def __init__(self, draw, world, has_etcd):
        self._draw, self._world = draw, world
        self._outages = itertools.cycle([f.CRASH, *[f.LOCK_STORE_DOWN] * has_etcd, f.CRASH_BEFORE])
        self._next_outage = asyncio.get_running_loop().time() + 1

    def __call__(self, call):
        seconds = self._draw.choice((0.1, 0.5, 2, 6))
        if call.is_change and call.arrived > self._next_outage and self._world.replicas.are_all_up:
            self._next_outage = call.arrived + _SECONDS_BETWEEN_OUTAGES
            kind = next(self._outages)
        elif self._draw.random() < _FAULT_CHANCE * (2 if call.is_change else 0.5):
            kinds = [each for each in f.kinds_for(call, self._world.setup) if each not in f.OUTAGES]
            kind = self._draw.choice(kinds)
        else:
            return None
        return f.Fault(kind, min(seconds, 0.5) if kind == f.DENIED else seconds * (kind in f.TIMED))


async def run_at_random(folder, cloud, lock_store, seconds, seed=1, without=()):
    """Returns the history."""
    draw = random.Random(f"{seed} {cloud} {lock_store}")
    setup = Setup(cloud, draw.choice(BUCKET_KINDS[cloud]), lock_store != "none", REPLICAS)
    jobs = draw_jobs(draw, setup, int(seconds * _JOBS_A_SECOND), seconds)

    async def script(world):
        world.vendor.choose_fault = _Faults(draw, world, lock_store == "etcd")
        await asyncio.gather(*(job.run(world) for job in jobs))

    return await run_script(folder, setup, lock_store, script, without)


async def run_script(folder, setup, lock_store, script, without=(), checkout=None):
    history = h.History(setup, transit_seconds=_TRANSIT_SECONDS)
    with ExitStack() as stack:
        replicas = _Processes(setup, folder, lock_store, without, checkout, stack)
        try:
            await World(history, replicas).run(script)
        finally:
            await replicas.recover()  # or a restart could outlive the run
        for line in replicas.bugs():
            history.log.append(h.LogLine(history.calm_since, "", line["event"], str(line)))
    return history


def violations_in(history):
    # A busy machine, or a restart of unknown length, is a cause that the history does not show.
    return [each for each in judge(history).violations if each.rule != rules.NEEDLESS_ERROR]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cloud", choices=CLOUDS, default="cos")
    parser.add_argument("--locks", choices=LOCK_STORES, default="etcd")
    parser.add_argument("--seconds", type=float, default=60, help="for which clients keep coming")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--without", action="append", default=[], choices=SAFEGUARDS)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        run = Path(folder), given.cloud, given.locks, given.seconds, given.seed, given.without
        history = asyncio.run(run_at_random(*run))
    violations = violations_in(history)
    for violation in violations[:3]:
        print(report.describe(history, violation), end="\n\n")
    print(f"{history.setup.name}: {history.operations} operations, {len(history.faults)} faults")
    print(f"{len(violations)} violations")
    return int(bool(violations))


if __name__ == "__main__":
    raise SystemExit(main())

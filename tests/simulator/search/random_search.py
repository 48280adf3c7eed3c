"""Runs with many clients, in which the set-up, the jobs and the faults all come from one seed."""

import asyncio
import itertools
import random
import re
from dataclasses import dataclass, replace

from tests.simulator.machine.simulation import simulate
from tests.simulator.rig import faults as f
from tests.simulator.rig import setups
from tests.simulator.rig.setups import ELSEWHERE, OFF, ON, ReplicaSetup, Setup
from tests.simulator.rig.workload import draw_jobs

_JOBS = 40
_BURST_SECONDS = 1
# An outage harms many requests at once. The others here can strike only a few kinds of call.
_WEIGHTS = dict.fromkeys(f.OUTAGES, 0.3) | dict.fromkeys(f.AT_WORK, 3) | {f.FLIP_IN: 10}


@dataclass(frozen=True)
class RandomRun:
    name: str
    setup: Setup
    jobs: tuple
    faults: dict | None = None  # by place; None while they are still to be drawn

    @classmethod
    def named(cls, name):
        if not re.fullmatch(r"-?\d+\.\d+", name):
            raise ValueError("a random run is named by its seed and its number, as in 1.17")
        draw = random.Random(name)
        setup = draw_setup(draw)
        return cls(name, setup, tuple(draw_jobs(draw, setup, _JOBS, draw.choice((5, 20, 60)))))

    def play(self, without=()):
        return simulate(self.setup, self._script, self.name, without, self.name)

    async def _script(self, world):
        if self.faults is None:
            world.vendor.choose_fault = _FaultDraw(self.name, self.setup)
        else:
            world.vendor.choose_fault = lambda call: self.faults.get(call.place)
        await asyncio.gather(*(job.run(world) for job in self.jobs))

    def steps(self, history):
        """What a replay may leave out, in the order of time."""
        times = {call.place: call.arrived for call in history.calls}
        steps = [(job.start, job) for job in self.jobs]
        steps += [(times[place], (place, fault)) for place, fault in history.faults.items()]
        return [step for _, step in sorted(steps, key=lambda each: each[0])]

    def with_only(self, steps):
        jobs = tuple(step for step in steps if step in self.jobs)
        return replace(self, jobs=jobs, faults=dict(step for step in steps if step not in jobs))


def runs(seed):
    return (f"{seed}.{number}" for number in itertools.count(1))


def draw_setup(draw):
    cloud = draw.choice(list(setups.BUCKET_KINDS))
    bucket = draw.choice(setups.BUCKET_KINDS[cloud])
    places = [(ON, ON)] * 5 + [(ELSEWHERE, ELSEWHERE)] * 2
    if bucket != setups.STAGED:  # staged parts are records
        places.append((OFF, OFF))
    # Replicas that disagree on where parts or metadata are kept are not one gateway.
    if bucket != setups.STAGED and cloud != "jss":
        places += [(ON, ELSEWHERE), (OFF, ON)]
    replicas = [_draw_replica(draw, cloud, records) for records in draw.choice(places)]
    return Setup(
        cloud,
        bucket,
        locks=draw.random() < 0.7,
        replicas=tuple(replicas),
        listing_lag_seconds=draw.choice((0.01, 0.05, 0.3)),
        call_seconds=draw.choice((0.004, 0.02, 0.08)),
    )


def _draw_replica(draw, cloud, records):
    sweeps = draw.random() < 0.25
    return ReplicaSetup(
        records,
        attempts=draw.choice((1, 2, 3, 3, 3)),
        stall_seconds=draw.choice((2, 4, 20)),
        hold_seconds=draw.choice((0, 0.5, 10, 10)),
        timeout_seconds=draw.choice((20, 30)),
        lease_seconds=draw.choice((5, 6, 10)),
        wait_seconds=draw.choice((0.5, 2, 5)),
        keep_seconds=draw.choice((30, 60)) if sweeps else 3600,
        sweep_seconds=20 if sweeps else 3600,
        clock_skew=draw.choice((0, 0, -1, 1)),
        oss_signature=draw.choice(("v4", "v1")) if cloud == "oss" else "v4",
    )


class _FaultDraw:
    """Faults of a few kinds. One makes the next likelier, above all for the same client."""

    def __init__(self, seed, setup):
        self._draw = draw = random.Random(f"{seed} faults")
        self._setup = setup
        chosen = draw.sample(f.KINDS, draw.choice((2, 4, 8, len(f.KINDS))))
        self._weights = {kind: _WEIGHTS.get(kind, 1) for kind in chosen}
        self._chance = draw.choice((0.03, 0.1, 0.25))
        self._chance_in_burst = draw.choice((0, 0.25, 0.5))
        self._burst_until, self._struck_client = 0, ""

    def __call__(self, call):
        chance = self._chance if call.is_change else self._chance / 5
        client = call.label.partition(".")[0]
        if call.arrived < self._burst_until:
            chance += self._chance_in_burst / (1 if client == self._struck_client else 10)
        if self._draw.random() >= chance * (2 if call.is_work else 1):
            return None
        kinds = [kind for kind in f.kinds_for(call, self._setup) if kind in self._weights]
        if not kinds:
            return None
        self._burst_until, self._struck_client = call.arrived + _BURST_SECONDS, client
        (kind,) = self._draw.choices(kinds, [self._weights[kind] for kind in kinds])
        return f.Fault(kind, self._seconds_for(kind))

    def _seconds_for(self, kind):
        if kind == f.CLOCK_JUMP:  # locks assume that clocks roughly agree
            return self._draw.choice((-2, 2))
        if kind == f.DENIED and self._draw.random() < 0.1:
            return f.FOR_GOOD
        return self._draw.choice((0.1, 0.5, 2, 2, 7, 14)) if kind in f.TIMED else 0

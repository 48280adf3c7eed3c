"""Runs of one write, with faults and rivals at its vendor calls in every combination.

A *cell* is one kind of write in one set-up. The write is followed at once by a look at its key,
and by another client's put, so that whatever lands late has an acknowledged write to harm.
"""

import asyncio
import random
from dataclasses import dataclass, replace
from typing import NamedTuple

from tests.simulator.machine.simulation import simulate
from tests.simulator.rig import faults as f
from tests.simulator.rig import setups
from tests.simulator.rig.setups import ELSEWHERE, OFF, ON, PLAIN, Setup
from tests.simulator.search.scenes import ON_UPLOADS, WRITES, Scene

_WRITER, _RIVAL = "w", "rival"
# These stand for the rest where faults are combined: each leaves the gateway another doubt.
_MAIN_FAULTS_OF_LOOKS = (f.THROTTLED, f.DENIED, f.CRASH)
_MAIN_FAULTS = (f.DROPPED, f.LATE, f.REPLY_LOST, f.FALSE_500, *_MAIN_FAULTS_OF_LOOKS)
# The lease is 6 s. Work outlasts it; a call's delay is cut to what locks assume.
_SECONDS = dict.fromkeys(f.TIMED, 2) | dict.fromkeys((*f.DELAYING, f.PAUSE), 10)
_SECONDS |= {f.DENIED: f.FOR_GOOD, f.SLOW_REPLY: 5, f.THROTTLED: 0.35}
_RIVAL_SECONDS = 1  # how long the writer's call is held for a rival that cannot finish
_CHORE_SECONDS = 15  # the removal of records is over by then, however it is delayed
_CALLS_OF_A_KIND = 3  # later ones of a request only poll
_SAMPLES = 20
_MAIN_SETUPS_OF_COMPLETE = (
    *(f"{cloud}-plain-{locks}" for cloud in setups.BUCKET_KINDS for locks in ("locks", "nolocks")),
    *("cos-staged-locks", "oss-versioned-locks"),
    *("oss-plain-locks-records-off", "oss-plain-locks-records-on+elsewhere"),
)


def _setups():
    for locks in (True, False):
        for cloud, kinds in setups.BUCKET_KINDS.items():
            yield from (Setup(cloud, kind, locks) for kind in kinds)
            yield from (Setup(cloud, PLAIN, locks).with_records(at) for at in (OFF, ELSEWHERE))
            if cloud != "jss":
                yield Setup(cloud, PLAIN, locks).with_records(ON, ELSEWHERE)


SETUPS = {setup.name: setup for setup in _setups()}


class Cell(NamedTuple):
    setup: str
    write: str

    @property
    def rivals(self):
        rivals = WRITES[self.write].rivals
        return [each for each in rivals if WRITES[each].is_possible(SETUPS[self.setup])]

    @property
    def is_main(self):
        """Faults are combined only in these. The other cells differ from them in little."""
        setup = SETUPS[self.setup]
        if self.write == "complete":
            return self.setup in _MAIN_SETUPS_OF_COMPLETE
        if self.write == "upload-same-part":  # it is there as a rival
            return False
        if self.write.endswith("-bucket") and not setup.locks:  # buckets take no lock anyway
            return False
        # JSS has no copy of its own, and its encryption is metadata.
        if setup.cloud == "jss" and self.write in ("copy-through-gateway", "change-encryption"):
            return False
        if self.write in ON_UPLOADS and self.write not in ("abort", "complete-empty"):
            return False
        versioned = Setup("cos", setups.VERSIONED, setup.locks)
        has_versions = setup.cloud == "cos" and _is_a_cell(versioned, self.write)
        return setup == (versioned if has_versions else Setup(setup.cloud, PLAIN, setup.locks))


def cells():
    return [
        Cell(name, write)
        for write in WRITES
        for name, setup in SETUPS.items()
        if _is_a_cell(setup, write)
    ]


def _is_a_cell(setup, write):
    """False also where the set-up's difference from a plain one cannot matter to the write."""
    if not WRITES[write].is_possible(setup):
        return False
    if setup.bucket == setups.STAGED:
        return write in ON_UPLOADS
    if setup.has_versions:
        return write not in ON_UPLOADS or write in ("complete", "complete-empty")
    if {each.records for each in setup.replicas} != {ON}:
        uses_records = setup.cloud != "oss" and write in ("put", "delete")
        return uses_records or write in ("complete", "abort", "streamed-part", "delete-bucket")
    return True


@dataclass(frozen=True)
class SystematicRun:
    cell: Cell
    faults: tuple = ()  # of (place, fault)
    rival: tuple = ()  # (the place of the call whose outcome is held back meanwhile, its write)

    @property
    def name(self):
        mishaps = [f"{place}={fault}" for place, fault in self.faults]
        return " ".join([*self.cell, *mishaps, "+".join(self.rival)]).rstrip()

    @classmethod
    def named(cls, name):
        setup, write, *mishaps = name.split()
        if Cell(setup, write) not in cells():
            raise ValueError(f"there is no write called {write} in a set-up called {setup}")
        faults = [each.split("=") for each in mishaps if "=" in each]
        rival = next((tuple(each.split("+")) for each in mishaps if "=" not in each), ())
        rivals = Cell(setup, write).rivals
        if rival and (len(rival) != 2 or rival[1] not in rivals):
            raise ValueError(f"the rivals of {write} are {', '.join(rivals)}")
        return cls(Cell(setup, write), tuple((at, f.Fault.parse(x)) for at, x in faults), rival)

    @property
    def setup(self):
        return SETUPS[self.cell.setup]

    def play(self, without=()):
        return simulate(self.setup, self._script, without=without, name=self.name)

    def places_not_reached(self, history):
        places = [*dict(self.faults), *self.rival[:1]]
        return [each for each in places if all(call.place != each for call in history.calls)]

    def with_fault(self, call, kind):
        fault = f.Fault(kind, _SECONDS.get(kind, 0))
        return replace(self, faults=(*self.faults, (call.place, fault)))

    def steps(self, history):
        """What a replay may leave out."""
        return [*self.faults, *[self.rival] * bool(self.rival)]

    def with_only(self, steps):
        faults = tuple(each for each in self.faults if each in steps)
        return replace(self, faults=faults, rival=self.rival if self.rival in steps else ())

    async def _script(self, world):
        write, scene, faults, rivals = WRITES[self.cell.write], Scene(world), dict(self.faults), []

        def gate_for(call):
            return let_rival_in if self.rival and call.place == self.rival[0] else None

        async def let_rival_in():
            client = world.client(_RIVAL, replica=1, tries=4, roams=False)
            rivals.append(asyncio.create_task(WRITES[self.rival[1]].send(client, scene)))
            await asyncio.wait(rivals, timeout=_RIVAL_SECONDS)

        await write.scene(scene)
        world.vendor.choose_fault = lambda call: faults.get(call.place)
        world.vendor.gate_for = gate_for
        await write.send(world.client(_WRITER, tries=2), scene)
        looker = world.client("look", replica=1)
        if world.setup.cloud == "cos":  # the others' listings do not lag
            await looker.list()
        await looker.read()
        await world.client("next", replica=1, tries=4).put()
        if self.rival and not rivals:  # its call comes after the answer
            await asyncio.sleep(_CHORE_SECONDS)
        await asyncio.gather(*rivals)


class _Explorer:
    """Each stage yields runs with their histories, which show where a further fault can strike."""

    def __init__(self, cell, without):
        self._cell, self._without, self._setup = cell, without, SETUPS[cell.setup]
        self._calm = self._played(SystematicRun(cell))

    def singles(self):
        """Each fault at each call, and each rival after each call."""
        yield self._calm
        yield from self._with_a_fault(*self._calm, main_only=False)
        yield from self._with_a_rival(*self._calm)

    def rivals(self):
        """Each main fault or a pause at each call, with each rival after each call."""
        for single in self._with_a_fault(*self._calm, pauses=True):
            yield from self._with_a_rival(*single)

    def pairs(self):
        """Every pair of main faults."""
        for single in self._with_a_fault(*self._calm):
            yield from self._with_a_fault(*single)

    def bursts(self):
        """Main faults at three calls in a row, of which the first changes something."""
        for single in self._with_a_fault(*self._calm, changes_only=True):
            for pair in self._with_a_fault(*single, reach=1):
                yield from self._with_a_fault(*pair, reach=1)

    def samples(self):
        """Two to four faults of any kind, and then a rival."""
        draw = random.Random(" ".join(self._cell))
        for _ in range(_SAMPLES):
            run, history = self._calm
            for _ in range(draw.randint(2, 4)):
                if calls := _calls_after_last_fault(history)[: 4 if run.faults else None]:
                    call = draw.choice(calls)
                    kind = draw.choice(f.kinds_for(call, self._setup))
                    run, history = self._played(run.with_fault(call, kind))
                    yield run, history
            rival = draw.choice(_calls_of_writer(history)).place, draw.choice(self._cell.rivals)
            yield self._played(replace(run, rival=rival))

    def _played(self, run):
        history = run.play(self._without)
        # A rival can make the write end before a fault's call. The name must replay all the same.
        missed = run.places_not_reached(history)
        reached = [(place, step) for place, step in run.steps(history) if place not in missed]
        return run.with_only(reached), history

    def _with_a_fault(
        self, run, history, *, main_only=True, pauses=False, changes_only=False, reach=None
    ):
        for call in _calls_after_last_fault(history)[:reach]:
            kinds = _MAIN_FAULTS if call.is_change else _MAIN_FAULTS_OF_LOOKS
            kinds += (f.PAUSE,) * (pauses and self._setup.locks)
            if call.is_change or not changes_only:
                for kind in kinds if main_only else f.kinds_for(call, self._setup):
                    yield self._played(run.with_fault(call, kind))

    def _with_a_rival(self, run, history):
        calls = _calls_of_writer(history)
        # Only on an upload does a client's retry take other steps than its first try.
        if self._cell.write not in ON_UPLOADS:
            calls = [call for call in calls if call.label == f"{_WRITER}.1"]
        for call in calls:
            for rival in self._cell.rivals:
                yield self._played(replace(run, rival=(call.place, rival)))


def _calls_of_writer(history):
    calls = (call for call in history.calls if call.label.startswith(f"{_WRITER}."))
    return [call for call in calls if call.nth <= _CALLS_OF_A_KIND and not call.is_in_aftermath]


def _calls_after_last_fault(history):
    calls = _calls_of_writer(history)
    return calls[max((index + 1 for index, call in enumerate(calls) if call.fault), default=0) :]


STAGES = ("singles", "rivals", "pairs", "bursts", "samples")


def cells_of(stage):
    chosen = [cell for cell in cells() if stage in ("singles", "samples") or cell.is_main]
    # A burst asks for how long a key is held, which needs locks.
    return [cell for cell in chosen if stage != "bursts" or SETUPS[cell.setup].locks]


def explore(stage, cell, without=()):
    return getattr(_Explorer(cell, without), stage)()

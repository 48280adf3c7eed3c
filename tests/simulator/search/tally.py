"""What a search has seen, in a form that can pass between processes."""

import hashlib
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from tests.simulator.judge import judge
from tests.simulator.rig import history as h


class Outcome(NamedTuple):
    """Of one run."""

    run: str
    digest: str
    operations: int
    found: tuple  # the rules that were broken
    races: Counter
    faults: Counter  # by kind
    successes: Counter  # by kind of request

    @classmethod
    def of(cls, run_name, history):
        verdict = judge(history)
        return cls(
            run_name,
            history.digest(),
            history.operations,
            tuple(dict.fromkeys(each.rule for each in verdict.violations)),
            verdict.races,
            Counter(fault.kind for fault in history.faults.values()),
            Counter(each.kind for each in history.requests if each.answer == h.OK),
        )


class Sighting(NamedTuple):
    run: str
    after_runs: int


@dataclass
class Tally:
    runs: int = 0
    operations: int = 0
    first: dict = field(default_factory=dict)  # by what was found
    found: dict = field(default_factory=lambda: defaultdict(list))  # the names of its runs
    races: Counter = field(default_factory=Counter)
    faults: Counter = field(default_factory=Counter)
    successes: Counter = field(default_factory=Counter)
    digest: str = ""

    def add(self, outcome):
        self.runs += 1
        self.operations += outcome.operations
        for name in outcome.found:
            self.first.setdefault(name, Sighting(outcome.run, self.runs))
            self.found[name].append(outcome.run)
        self.races += outcome.races
        self.faults += outcome.faults
        self.successes += outcome.successes
        self.digest = hashlib.sha256(f"{self.digest}{outcome.digest}".encode()).hexdigest()

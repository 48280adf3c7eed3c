"""The figures of a run, and whether it passed."""

from collections import Counter
from dataclasses import dataclass

from tests.faults.writes import client, stories, vendor
from tests.faults.writes import history as h
from tests.faults.writes.judge import VIOLATIONS, Verdict
from tests.faults.writes.model import RACES

# A gateway that refused most writes would break no other rule.
LEAST_SHARE_ACKNOWLEDGED = 0.2
_FAULTS = (*vendor.FAULTS, *client.FAULTS)


def _requests(has_locks):
    return stories.KINDS + (stories.KINDS_WITH_LOCKS if has_locks else ())


def never_seen(seen, has_locks):
    return [kind for kind in (*_requests(has_locks), *_FAULTS) if not seen[kind]]


@dataclass
class Figures:
    """Of one cloud."""

    history: h.History
    verdict: Verdict
    operations: int
    seen: Counter  # faults, and requests that succeeded
    swept: int
    unread: int  # keys that could not be read at the end, with no fault injected

    def writes(self, bucket_kind=None):
        return [
            op
            for key in self.history.keys.values()
            for op in key.operations
            if op.kind in h.WRITES and bucket_kind in (None, key.bucket_kind)
        ]

    def acknowledged(self, bucket_kind=None):
        return sum(op.answer == h.OK for op in self.writes(bucket_kind))

    def outages(self, kind):
        return sum(outage.kind == kind for outage in self.history.outages)

    def shortfalls(self, outage_kinds):
        """Why the absence of violations would prove too little."""
        absent = never_seen(self.seen, self.history.has_locks)
        absent += [kind for kind in outage_kinds if not self.outages(kind)]
        yield from (f"never occurred: {kind}" for kind in absent)
        for kind in sorted({key.bucket_kind for key in self.history.keys.values()}):
            if not self.acknowledged(kind):
                yield f"no write to the {kind} bucket was acknowledged"
        done, sent = self.acknowledged(), len(self.writes())
        if done < LEAST_SHARE_ACKNOWLEDGED * sent:
            yield f"only {done} of {sent} writes were acknowledged"
        if self.unread:
            yield f"{self.unread} keys could not be read at the end"


@dataclass
class Report:
    plan: object
    clouds: dict
    bugs: list

    def count(self, violation):
        return sum(figures.verdict.count(violation) for figures in self.clouds.values())

    @property
    def failures(self):
        failures = [f"a gateway logged {bug}" for bug in self.bugs]
        for name, figures in self.clouds.items():
            failures += [f"{name}: {text}" for text in figures.shortfalls(self.plan.outage_kinds)]
            failures += [f"{name}: {violation}" for violation in figures.verdict.violations]
        if not any(figures.swept for figures in self.clouds.values()):
            failures.append("the sweep never removed a record")
        return failures

    def table(self):
        """In Markdown."""

        def line(cells):
            return f"| {' | '.join(cells)} |"

        def row(title, cell):
            cells = (f"{cell(figures):,}" for figures in self.clouds.values())
            return line([title[0].upper() + title[1:], *cells])

        def section(title, names, cell):
            yield line([f"**{title}**", *[""] * len(self.clouds)])
            yield from (row(name, lambda f, name=name: cell(f, name)) for name in names)

        requests, outages = _requests(self.plan.has_locks), self.plan.outage_kinds
        return "\n".join(
            [
                line([f"Locks: {self.plan.locks}", *map(str.upper, self.clouds)]),
                "|---" + "|--:" * len(self.clouds) + "|",
                row("operations", lambda f: f.operations),
                row("writes sent", lambda f: len(f.writes())),
                row("writes acknowledged", lambda f: f.acknowledged()),
                *section("Requests that succeeded", requests, lambda f, name: f.seen[name]),
                *section("Faults", _FAULTS, lambda f, name: f.seen[name]),
                *section("Outages, shared by the clouds", outages, Figures.outages),
                *section("Admitted races", RACES, lambda f, name: f.verdict.races[name]),
                *section("Violations", VIOLATIONS, lambda f, name: f.verdict.count(name)),
            ]
        )

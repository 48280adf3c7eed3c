"""The seeded fault test: python -m tests.faults.campaign --uploads 300 --seed 1

The seed fixes each upload and its faults. How the uploads interleave is left to the machine.
"""

import argparse
import asyncio
import tempfile
import time
from collections import Counter
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from pathlib import Path

from gateway.config.schema import Settings
from gateway.server.lifecycle import address_of, serving_s3
from tests.faults import client
from tests.faults import plan as kinds
from tests.faults.cloud import Cloud
from tests.faults.judge import VIOLATIONS
from tests.faults.replicas import Replicas
from tests.faults.trial import Trial
from tests.support.clients import RawClient
from tests.support.stack import CLOUDS, backend_settings, gateway_settings, listen

LANES = 6  # uploads at a time on each cloud, each lane in a bucket of its own
_TOP_UP_ROUNDS = 4
RECOVERED = "recovered after the merge's reply was lost"


@dataclass
class Figures:
    """Of one cloud."""

    injected: Counter
    totals: Counter = field(default_factory=Counter)
    violations: Counter = field(default_factory=Counter)
    details: list = field(default_factory=list)

    def add(self, trial):
        plan, judge = trial.plan, trial.judge
        facts = {
            "uploads": True,
            "over an object of the same size": plan.old != kinds.NOTHING,
            "over one with identical bytes": plan.old == kinds.TWIN,
            "with several parts": len(plan.sizes) > 1,
            "with checksums": plan.checksum_type,
            "create-only": plan.create_only,
            "merged by the vendor": judge.merged,
            "acknowledged": judge.result,
            RECOVERED: judge.result and trial.lost_merge_reply,
        }
        self.totals.update({name: int(bool(value)) for name, value in facts.items()})
        self.violations.update(judge.violations.keys())
        if judge.violations:
            self.details.append(f"{judge.violations}\n  {plan}\n  {', '.join(trial.history[:120])}")


@dataclass
class Report:
    clouds: dict
    bugs: list

    def count(self, violation):
        return sum(figures.violations[violation] for figures in self.clouds.values())

    @property
    def failures(self):
        failures = [f"a gateway logged {bug}" for bug in self.bugs]
        for name, figures in self.clouds.items():
            failures += [f"{name}: {detail}" for detail in figures.details]
            failures += [f"{name}: never injected: {kind}" for kind in _missing(name, figures)]
            if not figures.totals[RECOVERED]:
                failures.append(f"{name}: no Complete was recovered")
        return failures

    def table(self):
        columns = self.clouds.values()

        def row(title, cell):
            return f"{title:42}" + "".join(f"{cell(figures):>14}" for figures in columns)

        def cuts(figures, step):
            return "/".join(str(figures.injected[kinds.Cut(step, how)]) for how in kinds.CUTS)

        steps = dict.fromkeys(step for name in self.clouds for step in kinds.STEPS[name])
        return "\n".join(
            [
                " " * 42 + "".join(f"{name:>14}" for name in self.clouds),
                *(row(name, lambda f, n=name: f.totals[n]) for name in next(iter(columns)).totals),
                f"\nCuts at each step ({' / '.join(kinds.CUTS)})",
                *(row(step, lambda f, s=step: cuts(f, s)) for step in steps),
                "\nOther faults",
                *(row(k, lambda f, k=k: f.injected[k]) for k in (*kinds.STORIES, kinds.REPEAT)),
                row("all faults", lambda f: f.injected.total() - f.injected[kinds.REPEAT]),
                "\nMust be zero",
                *(row(name, lambda f, n=name: f.violations[n]) for name in VIOLATIONS),
            ]
        )


def _missing(cloud, figures):
    return [kind for kind in kinds.every_kind(cloud) if not figures.injected[kind]]


def _buckets(cloud):
    return [f"{cloud.name}-{lane}" for lane in range(LANES)]


def _settings(clouds, address_of_cloud):
    backends = {each.name: backend_settings(each.name, address_of_cloud(each)) for each in clouds}
    if "cos" in backends:
        backends["cos"]["create_only"] = True
    routes = {bucket: {"backend": cloud.name} for cloud in clouds for bucket in _buckets(cloud)}
    return gateway_settings(backends, buckets=routes, log={"level": "warning"})


async def _run_on(cloud, uploads, seed, replicas, calm, session, top_up):
    planner, figures = kinds.Planner(cloud.name, seed), Figures(cloud.injected)

    async def lane(bucket, plans):
        for plan in plans:
            trial = Trial(plan, cloud, bucket, f"dir/{plan.seed:x}", replicas, calm, session)
            await trial.run()
            figures.add(trial)
            await cloud.direct("DELETE", bucket, f"dir/{plan.seed:x}")  # keeps the disk small

    async def run_all(plans):
        queue = iter(plans)
        async with asyncio.TaskGroup() as group:
            for bucket in _buckets(cloud):
                group.create_task(lane(bucket, queue))

    for bucket in _buckets(cloud):
        await client.send(session, calm, "PUT", f"/{bucket}")
    await run_all([planner.next_plan() for _ in range(uploads)])
    for _ in range(_TOP_UP_ROUNDS if top_up else 0):
        await run_all([planner.plan_for(kind) for kind in _missing(cloud.name, figures)])
    return figures


async def run_campaign(folder, uploads, seed, names=CLOUDS, *, key_exists=False):
    """Runs `uploads` on each cloud, and one more for each kind of fault that has not fired."""
    async with AsyncExitStack() as stack:
        enter = stack.enter_async_context
        session = await enter(client.open_session(force_close=True))
        clouds = [await enter(Cloud(name, folder, session).serving()) for name in names]
        listener, direct = listen(), _settings(clouds, lambda cloud: cloud.address)
        await enter(serving_s3(Settings.model_validate(direct), listener))
        calm = RawClient(f"http://{address_of(listener)}")
        proxied = _settings(clouds, lambda cloud: cloud.proxy_address)
        replicas = Replicas(folder, proxied, session, key_exists)
        async with replicas.running(), asyncio.TaskGroup() as group:
            runs = {
                cloud.name: group.create_task(
                    _run_on(cloud, uploads, seed, replicas, calm, session, not key_exists)
                )
                for cloud in clouds
            }
    for name, run in runs.items():
        run.result().totals["answers from proof or record, by metric"] = replicas.recovered[name]
    return Report({name: run.result() for name, run in runs.items()}, replicas.bugs())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--uploads", type=int, default=300, help="for each cloud")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--cloud", action="append", choices=CLOUDS, help="default: all three")
    parser.add_argument(
        "--key-exists", action="store_true", help='take "the key exists" for proof; must fail'
    )
    given, started = parser.parse_args(), time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        arguments = Path(folder), given.uploads, given.seed, given.cloud or CLOUDS
        report = asyncio.run(run_campaign(*arguments, key_exists=given.key_exists))
    print(*report.failures, report.table(), sep="\n\n")
    print(f"\n{'FAILED' if report.failures else 'Passed'} in {time.monotonic() - started:.0f} s")
    return int(bool(report.failures))


if __name__ == "__main__":
    raise SystemExit(main())

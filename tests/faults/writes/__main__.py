"""The fault test for all writes. docs/fault-tests.md describes it."""

import argparse
import asyncio
import tempfile
import time
from pathlib import Path

from tests.faults.writes.campaign import Plan, run_campaign
from tests.faults.writes.launcher import FIXES
from tests.support.stack import CLOUDS


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.faults.writes", description=__doc__)
    parser.add_argument("--operations", type=int, default=10_000, help="requests on each cloud")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--cloud", action="append", choices=CLOUDS, help="default: all three")
    parser.add_argument("--locks", choices=("none", "file", "etcd"), default="none")
    parser.add_argument(
        "--without",
        action="append",
        default=[],
        choices=FIXES,
        help="take this fix out; the run must fail",
    )
    given, started = parser.parse_args(), time.monotonic()
    if given.operations < 1:
        parser.error("--operations must be 1 or more")
    if "locks" in given.without and given.locks == "none":
        parser.error("--without locks needs --locks file or --locks etcd")
    clouds = tuple(dict.fromkeys(given.cloud or CLOUDS))
    plan = Plan(given.operations, given.seed, clouds, given.locks, tuple(given.without))
    with tempfile.TemporaryDirectory() as folder:
        report = asyncio.run(run_campaign(Path(folder), plan))
    failures = report.failures
    print(*failures, report.table(), sep="\n\n")
    print(f"\n{'FAILED' if failures else 'Passed'} in {time.monotonic() - started:.0f} s")
    return int(bool(failures))


if __name__ == "__main__":
    raise SystemExit(main())

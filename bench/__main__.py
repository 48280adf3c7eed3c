"""Runs the groups of measurements, prints their tables, and writes bench/results.json."""

import argparse
import json
import os
import statistics
import sys
import tempfile
import textwrap
import time
from contextlib import ExitStack
from pathlib import Path

from bench import (
    certificates,
    footprint,
    load,
    machine,
    page,
    results,
    round_trips,
    servers,
    tables,
    throughput,
)
from bench.consistency import consistency
from bench.everyday import everyday
from bench.neighbours import neighbours
from bench.rig import Rig
from gateway.server.process import allow_many_files

_THROUGHPUT = (
    throughput.small_get,
    throughput.large_get,
    throughput.large_get_wrk,
    throughput.large_put,
    throughput.signed_put,
    throughput.small_put,
    throughput.listing,
)
_OTHERS = (
    throughput.held_put,
    throughput.fast_paths,
    round_trips.delay,
    everyday,
    round_trips.requests,
    round_trips.list_parts,
    footprint.completes,
    footprint.slow_completes,
    footprint.memory,
    neighbours,
    consistency,
)
GROUPS = {group.__name__: group for group in (*_THROUGHPUT, *_OTHERS)}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench")
    add = parser.add_argument
    add("--only", action="append", choices=GROUPS, help="run this group; repeatable")
    add("--dialect", action="append", choices=servers.REGIONS, help="for the rates; repeatable")
    add("--rounds", type=int, default=5)
    add("--seconds", type=float, default=1.5, help="for each proxy in each round")
    add("--profile", type=Path, metavar="FILE", help="record the gateway with cProfile")
    add("--write-docs", action="store_true", help="put the figures into docs/performance.md")
    arguments = parser.parse_args()
    if arguments.rounds < 1 or arguments.seconds <= 0:
        parser.error("--rounds and --seconds must be above 0")
    if arguments.write_docs and (arguments.dialect or arguments.profile):
        parser.error("--write-docs does not go with --dialect or --profile")
    if arguments.write_docs and (missing := page.missing_groups(arguments.only or GROUPS)):
        parser.error(f"--write-docs fills whole tables, so it also needs: {', '.join(missing)}")
    if arguments.profile:
        groups, dialects = arguments.only or [], arguments.dialect or []
        if len(groups) != 1 or len(dialects) != 1 or GROUPS[groups[0]] not in _THROUGHPUT:
            parser.error("--profile needs one --dialect, and one throughput group in --only")
    return arguments


def measure(arguments: argparse.Namespace) -> results.Samples:
    os.sched_setaffinity(0, {servers.LOAD_CORE})
    allow_many_files()
    samples: results.Samples = {}
    with tempfile.TemporaryDirectory(prefix="s3-gateway-bench-") as name, ExitStack() as exits:
        folder, dialects = Path(name), arguments.dialect or list(servers.REGIONS)
        certificates.issue(folder)
        rig = Rig(folder, exits, arguments.seconds, arguments.rounds, dialects, arguments.profile)
        for group in arguments.only or GROUPS:
            started = time.monotonic()
            samples |= results.collect(GROUPS[group](rig))
            print(f"{group} took {time.monotonic() - started:.0f} s", file=sys.stderr)
    return samples | results.ratios(samples)


def describe_run(arguments: argparse.Namespace) -> str:
    if arguments.only:
        options = [f"--only {group}" for group in arguments.only]
        options += [f"--rounds {arguments.rounds}", f"--seconds {arguments.seconds:g}"]
        run = f"These figures come from a run of their own, with `{' '.join(options)}`"
    else:
        run = (
            f"The figures come from one run of {arguments.rounds} rounds, "
            f"in slices of {arguments.seconds / load.SLICES:.2g} s"
        )
    return textwrap.fill(f"{run}, on {machine.describe()}.", width=100, break_on_hyphens=False)


def main() -> None:
    arguments = parse_arguments()
    samples = measure(arguments)
    if arguments.profile:  # the profiler slows the gateway, so the figures mean nothing
        print(f"Read the profile with: python -m pstats {arguments.profile}")
        return
    made_on = describe_run(arguments)
    report = {
        "machine": made_on,
        "medians": {name: statistics.median(each) for name, each in samples.items()},
        "targets_met": results.targets_met(samples),
        "rounds": samples,
    }
    Path(__file__).with_name("results.json").write_text(json.dumps(report, indent=2) + "\n")
    shown = tables.Tables(samples)
    blocks = shown.for_docs()
    print(*filter(None, [made_on, *blocks.values(), shown.targets()]), sep="\n\n")
    if arguments.write_docs:
        page.write(blocks, made_on, arguments.only)


if __name__ == "__main__":
    main()

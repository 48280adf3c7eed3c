"""Runs the scenarios in rounds, prints medians and ratios, and writes bench/results.json."""

import argparse
import json
import os
import platform
import statistics
import tempfile
from collections import defaultdict
from contextlib import ExitStack
from operator import truediv
from pathlib import Path

from bench import consistency, servers
from bench.scenarios import SCENARIOS, Figures, Rig
from gateway.server.process import allow_many_files

CLOUDS = ("cos", "oss")
# name: (figure, what it is divided by, target). `*` stands for each cloud; the worse counts.
AT_LEAST = {
    "small_get_vs_rclone": ("small_get_requests.*", "small_get_requests.rclone", 1.25),
    "large_get_vs_rclone": ("large_get_gb.*", "large_get_gb.rclone", 2.0),
    "large_get_vs_nginx": ("large_get_gb.*", "large_get_gb.nginx", 0.6),
    "large_put_vs_nginx": ("large_put_gb.*", "large_put_gb.nginx", 0.5),
}
AT_MOST = {
    "complete_10000_vs_1000": ("complete_10000_cpu_ms.*", "complete_1000_cpu_ms.*", 12),
    "complete_10000_vs_lxml": ("complete_10000_cpu_ms.*", "complete_10000_cpu_ms.lxml", 2),
    "get_memory_2g_vs_200m": ("get_peak_mb.2g", "get_peak_mb.200m", 1.1),
    "put_memory_2g_vs_200m": ("put_peak_mb.2g", "put_peak_mb.200m", 1.1),
}


def measure(names: list[str], rounds: int, seconds: float) -> dict[str, list[float]]:
    os.sched_setaffinity(0, {servers.LOAD_CORE})
    allow_many_files()
    samples: dict[str, list[float]] = defaultdict(list)
    with tempfile.TemporaryDirectory(prefix="s3-gateway-bench-") as folder, ExitStack() as exits:
        rig = Rig(Path(folder), seconds, exits)
        for number in range(1, rounds + 1):
            for name in names:
                print(f"round {number} of {rounds}: {name}", flush=True)
                for figure, value in SCENARIOS[name](rig).items():
                    samples[figure].append(value)
    return samples


def report_ratios(samples: dict[str, list[float]]) -> Figures:
    """Each ratio is taken within a round, and the median is over the rounds."""
    ratios = {}
    for table, worse, wording in ((AT_LEAST, min, "or more"), (AT_MOST, max, "or less")):
        for name, (top, bottom, target) in table.items():
            if top.replace("*", CLOUDS[0]) in samples:
                ratio = ratios[name] = worse(
                    statistics.median(
                        map(truediv, *(samples[each.replace("*", cloud)] for each in (top, bottom)))
                    )
                    for cloud in CLOUDS
                )
                verdict = "met" if worse(ratio, target) == target else "MISSED"
                print(f"{name:<42}{ratio:>10.2f}   target {target} {wording}: {verdict}")
    return ratios


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench")
    parser.add_argument("--only", action="append", choices=SCENARIOS)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=3, help="for each rate")
    arguments = parser.parse_args()

    names = arguments.only or list(SCENARIOS)
    samples = measure(names, arguments.rounds, arguments.seconds)
    medians = {name: statistics.median(samples[name]) for name in sorted(samples)}
    for name, median in medians.items():
        spread = f"{min(samples[name]):.2f} to {max(samples[name]):.2f}"
        print(f"{name:<42}{median:>10.2f}   {spread}")
    results = {
        "ratios": report_ratios(samples),
        "medians": medians,
        "rounds": samples,
        "python": platform.python_version(),
        "machine": platform.machine(),
    }
    if "consistency" in names:
        print(f"\n{consistency.as_markdown(medians)}")
    Path(__file__).with_name("results.json").write_text(json.dumps(results, indent=2) + "\n")


if __name__ == "__main__":
    main()

"""Searches for violations of S3's guarantees, or replays one run.

Exits with 1 if it finds any, and with 2 if it cannot come to a verdict.
"""

import argparse
import gc
import itertools
import multiprocessing
import shlex
import sys
import time
import traceback
from collections import deque
from fnmatch import fnmatchcase

from tests.simulator import report
from tests.simulator.judge import judge
from tests.simulator.rig.safeguards import SAFEGUARDS
from tests.simulator.search import random_search, systematic_search
from tests.simulator.search.shrink import shrink
from tests.simulator.search.tally import Outcome, Tally

_COMMAND = ".venv/bin/python -m tests.simulator"


def _parser():
    parser = argparse.ArgumentParser(prog=_COMMAND, description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    random = commands.add_parser("random", help="many clients and random faults")
    random.add_argument("--seed", type=int, default=1)
    random.add_argument("--operations", type=_positive, default=20_000, help="client requests")
    systematic = commands.add_parser("systematic", help="one write and every mix of faults")
    systematic.add_argument("--stage", action="append", choices=systematic_search.STAGES)
    systematic.add_argument("--setup", default="*", help="a pattern, such as 'oss-*-locks'")
    systematic.add_argument("--write", default="*", help="a pattern, such as 'complete*'")
    replay = commands.add_parser("replay", help="one run, by the name that a search has printed")
    replay.add_argument("run", type=_run_argument)
    replay.add_argument("--whole", action="store_true", help="do not shrink it")
    for search in (random, systematic):
        search.add_argument("--jobs", type=_jobs, default=1, help="processes; 0 is one a core")
    for command in (random, systematic, replay):
        command.add_argument(
            "--without", action="append", default=[], choices=SAFEGUARDS, help="a safeguard"
        )
    return parser


def _positive(text):
    if int(text) < 1:
        raise argparse.ArgumentTypeError("it must be 1 or more")
    return int(text)


def _jobs(text):
    return _positive(int(text) or multiprocessing.cpu_count())


def _run_argument(name):
    try:
        return _run_named(name)
    except ValueError as error:
        raise argparse.ArgumentTypeError(error) from None


def _run_named(name):
    is_systematic = " " in name.strip()
    return (systematic_search.SystematicRun if is_systematic else random_search.RandomRun).named(
        name
    )


def _random_piece(name, without):
    return [Outcome.of(name, random_search.RandomRun.named(name).play(without))]


def _systematic_piece(stage, cell, without):
    played = systematic_search.explore(stage, cell, without)
    return [Outcome.of(run.name, history) for run, history in played]


def _timed(function, *arguments):
    started = time.process_time()
    return function(*arguments), time.process_time() - started


def _in_order(pieces, jobs):
    """The result of each piece of work. `pieces` may be endless."""
    if jobs == 1:
        yield from itertools.starmap(_timed, pieces)
        return
    with multiprocessing.Pool(jobs) as pool:
        started = (pool.apply_async(_timed, piece) for piece in pieces)
        pending = deque(itertools.islice(started, 8 * jobs))
        while pending:
            yield pending.popleft().get()
            pending.extend(itertools.islice(started, 1))


def _pieces(options):
    if options.command == "random":
        return ((_random_piece, name, options.without) for name in random_search.runs(options.seed))
    return [
        (_systematic_piece, stage, cell, options.without)
        for stage in options.stage or systematic_search.STAGES
        for cell in systematic_search.cells_of(stage)
        if fnmatchcase(cell.setup, options.setup) and fnmatchcase(cell.write, options.write)
    ]


def _search(pieces, options):
    tally, cpu_seconds = Tally(), 0
    for outcomes, seconds in _in_order(pieces, options.jobs):
        cpu_seconds += seconds
        for outcome in outcomes:
            tally.add(outcome)
        if sys.stderr.isatty():
            print(f"\r{tally.runs} runs, {len(tally.found)} faults", end="\r", file=sys.stderr)
        if options.command == "random" and tally.operations >= options.operations:
            break
    for name, sighting in tally.first.items():
        _explain(_run_named(sighting.run), name, options.without)
    print(report.summary(tally, cpu_seconds))
    return tally


def _replay(parser, options):
    tally, run = Tally(), options.run
    history = run.play(options.without)
    # Otherwise a fault would look mended only because its call has another name now.
    if isinstance(run, systematic_search.SystematicRun) and (
        gone := run.places_not_reached(history)
    ):
        parser.error(f"the run has no call {gone[0]}")
    tally.add(Outcome.of(run.name, history))
    for name in tally.found:
        _explain(run, name, options.without, shrinks=not options.whole)
    print(f"{len(tally.found)} kinds of violation in {tally.operations} operations")
    return tally


def _explain(run, name, without, shrinks=True):
    def violation_in(history):
        return next((v for v in judge(history).violations if v.rule == name), None)

    words = [_COMMAND, "replay", shlex.quote(run.name), *(f"--without {each}" for each in without)]
    if shrinks:
        run = shrink(run, violation_in, without)
    history = run.play(without)
    print(f"Replay: {' '.join(words)}")
    print(report.describe(history, violation_in(history)), end="\n\n", flush=True)


def main(arguments):
    parser = _parser()
    options = parser.parse_args(arguments)
    gc.freeze()  # what the imports have made need not be looked at after each run
    if options.command == "replay":
        tally = _replay(parser, options)
    else:
        tally = _search(_pieces(options) or parser.error("no cell matches"), options)
    print(f"digest {tally.digest}")
    return 1 if tally.found else 0


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except Exception:
        traceback.print_exc()
        sys.exit(2)

"""A failure is a seed: the command says the same in every process, and says how to replay."""

import itertools
import os
import re
import shlex
import subprocess
import sys

import pytest

from tests.faults.launcher import ROOT
from tests.simulator.__main__ import main
from tests.simulator.judge import judge, rules
from tests.simulator.search.random_search import RandomRun, runs
from tests.simulator.search.shrink import shrink
from tests.simulator.search.tally import Outcome, Tally


def in_new_process(*command, hash_seed="random"):
    environment = os.environ | {"PYTHONHASHSEED": hash_seed, "MAKEFLAGS": "--no-print-directory"}
    return subprocess.run(
        command,
        cwd=ROOT,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def last_line(text):
    return text.splitlines()[-1]


def first_run(is_suitable):
    return next(filter(is_suitable, map(RandomRun.named, itertools.islice(runs(seed=1), 200))))


def tally_of(run_name):
    tally = Tally()
    tally.add(Outcome.of(run_name, RandomRun.named(run_name).play()))
    return tally


def test_make_simulate_ends_on_the_same_digest_in_any_process():
    ran = in_new_process("make", "simulate", "SEED=1", "OPERATIONS=1", hash_seed="1")
    here = tally_of("1.1")
    assert (ran.returncode, last_line(ran.stdout)) == (bool(here.found), f"digest {here.digest}")
    assert tally_of("2.1").digest != here.digest


@pytest.mark.parametrize("status", [0, 1, 2])
def test_make_simulate_exits_as_the_simulator_does(status):
    ran = in_new_process("make", "simulate", f"SIMULATOR=echo digest; exit {status}; ")
    assert ran.returncode == status
    assert status == 2 or ran.stdout == "digest\n"


def sweeps_several_uploads(run):
    if all(each.keep_seconds > 30 for each in run.setup.replicas):
        return False
    calls = [call for call in run.play().calls if call.label.startswith("sweep")]
    return sum(call.kind == "delete-upload-record" for call in calls) > 3


@pytest.mark.wide
def test_a_sweep_does_not_depend_on_the_hash_seed():
    name = first_run(sweeps_several_uploads).name
    command = sys.executable, "-m", "tests.simulator", "replay", "--whole", name
    first, second = (in_new_process(*command, hash_seed=seed).stdout for seed in "12")
    assert first == second
    assert last_line(first).startswith("digest ")


@pytest.mark.wide
def test_a_violation_exits_with_1_and_prints_the_command_that_replays_it(capsys):
    search = ["systematic", "--stage=singles", "--setup=jss-plain-locks", "--write=create"]
    assert main([*search, "--without=locks"]) == 1
    first_report = capsys.readouterr().out.partition("\n\n")[0]
    command = re.search("Replay: .* -m tests.simulator (.*)", first_report)[1]
    assert main(shlex.split(command)) == 1
    assert first_report in capsys.readouterr().out
    assert main(shlex.split(command.removesuffix(" --without locks"))) == 0


@pytest.mark.wide
def test_a_failing_run_is_shrunk_to_steps_that_all_matter():
    without = ["client-check"]

    def is_violated(history):
        return rules.SENT_FOR_NOBODY in {each.rule for each in judge(history).violations}

    def fails(run):
        return is_violated(run.play(without))

    whole = first_run(fails)
    small = shrink(whole, is_violated, without)
    steps = small.steps(small.play(without))
    assert fails(small)
    assert len(steps) <= 4 < len(whole.jobs)
    assert not any(fails(small.with_only([x for x in steps if x != step])) for step in steps)


@pytest.mark.parametrize(
    "arguments",
    [
        ["replay", "seventeen"],
        ["replay", "oss-plain-locks knit"],
        ["replay", "oss-plain-locks put w.1/put/1=gremlins"],
        ["replay", "oss-plain-locks put w.1/put/1+knit"],
        ["replay", "oss-plain-locks put w.1/putt/1=late:10"],
        ["replay", "oss-plain-locks put w.1/put/1=pause:inf"],
        ["replay", "oss-plain-locks put w.1/put/1=late:nan"],
        ["replay", "oss-plain-locks put w.1/put/1=late:-3"],
        ["replay", "oss-plain-nolocks copy w.1/copy/1+swap"],
        ["random", "--operations=0"],
        ["systematic", "--setup=azure*"],
    ],
    ids=" ".join,
)
def test_a_bad_argument_is_not_taken_for_a_verdict(arguments, capsys):
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    assert (stop.value.code, "error:" in capsys.readouterr().err) == (2, True)

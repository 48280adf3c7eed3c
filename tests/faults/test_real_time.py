"""What the simulator cannot cover: real sockets, real lock stores and SIGKILL."""

import itertools

import pytest

from tests.faults.real_time import LOCK_STORES, REPLICAS, run_at_random, run_script, violations_in
from tests.simulator import report
from tests.simulator.judge import rules
from tests.simulator.rig import faults
from tests.simulator.rig import history as h
from tests.simulator.rig.setups import Setup
from tests.simulator.story import Story
from tests.support.stack import CLOUDS

SHORT = [("cos", "etcd", 12)]
SHORT += [
    pytest.param(*each, 8, marks=pytest.mark.wide) for each in [("oss", "file"), ("jss", "none")]
]
LONG = [
    pytest.param(*each, 90, marks=[pytest.mark.slow, pytest.mark.timeout(900)])
    for each in itertools.product(CLOUDS, LOCK_STORES)
]


@pytest.mark.parametrize(("cloud", "lock_store", "seconds"), SHORT + LONG)
async def test_real_processes_show_no_violation(tmp_path, cloud, lock_store, seconds):
    history = await run_at_random(tmp_path, cloud, lock_store, seconds)
    violations = violations_in(history)
    assert not violations, report.describe(history, violations[0])
    struck = {fault.kind for fault in history.faults.values()}
    assert faults.CRASH in struck
    assert lock_store != "etcd" or faults.LOCK_STORE_DOWN in struck
    writes = [each for each in history.requests if each.kind in h.WRITES]
    assert sum(each.answer == h.OK for each in writes) >= 10


@pytest.mark.wide
@pytest.mark.parametrize(
    ("without", "expected"), [((), set()), (["locks"], {rules.BROKEN_CONDITION})], ids=str
)
async def test_the_judge_sees_two_creators_only_if_every_lock_is_granted(
    tmp_path, without, expected
):
    async def race(world):
        s = Story(world)
        async with s.during(s.a.put(create_only=True), after="head"):
            await s.b.put(create_only=True)

    history = await run_script(tmp_path, Setup("jss", replicas=REPLICAS), "file", race, without)
    assert {each.rule for each in violations_in(history)} == expected

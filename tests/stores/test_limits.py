"""A limit that names no test would never be shown to hold."""

import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

from tests.stores.limits import LIMITS

COLLECT = [sys.executable, "-m", "pytest", "--collect-only", "--quiet", "-m", "", "tests/behaviour"]


def collected(*options):
    root = Path(__file__).parents[2]
    output = subprocess.check_output([*COLLECT, *options], cwd=root, text=True)
    return re.findall(r"^tests/\S+::(\w+)\[(\w+)_directly-?(.*)\]$", output, re.MULTILINE)


def test_each_entry_names_a_test_that_is_tried_directly():
    tried = collected("--stores") + [(test, "moto", case) for test, _, case in collected()]
    for store, limits in LIMITS.items():
        tests = [(test, case) for test, name, case in tried if name == store]
        for limit in limits:
            for entry in limit.tests:
                alone = replace(limit, tests=[entry])
                assert any(alone.covers(*each) for each in tests), (store, entry)

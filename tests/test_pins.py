"""The lock files leave nothing unpinned. `make lock` writes them."""

import json
import tomllib
from importlib.metadata import requires
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]


def listed(path):
    lines = (ROOT / path).read_text().splitlines()
    return [Requirement(line) for line in lines if line and not line.startswith("#")]


def names(requirements):
    return {canonicalize_name(each.name) for each in requirements}


def with_dependencies(requirements):
    found, pending = set(), list(requirements)
    while pending:
        requirement = pending.pop()
        if requirement not in found:
            found.add(requirement)
            extras = ["", *requirement.extras]
            for each in map(Requirement, requires(requirement.name) or []):
                if not each.marker or any(each.marker.evaluate({"extra": e}) for e in extras):
                    pending.append(each)
    return found


def test_every_package_of_the_gateway_and_its_tests_is_pinned():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    direct = map(Requirement, project["dependencies"] + project["optional-dependencies"]["test"])
    pinned = names(listed("constraints.txt"))
    # Every venv is born with pip and, before Python 3.12, setuptools.
    assert names(with_dependencies(direct)) - pinned - {"pip", "setuptools"} == set()


def test_every_tool_is_pinned():
    wanted, pinned = listed("tests/tools/requirements.in"), listed("tests/tools/requirements.txt")
    assert names(wanted) - names(pinned) == set()


def test_the_javascript_lock_has_hashes_and_works_with_any_registry():
    packages = json.loads((ROOT / "tests/clients/js/package-lock.json").read_text())["packages"]
    del packages[""]
    assert {("integrity" in each, "resolved" in each) for each in packages.values()} == {
        (True, False)
    }

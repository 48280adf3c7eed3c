"""docs/stores.md says what the tests do."""

import re
from pathlib import Path

import pytest
import yaml

from tests.stores.limits import LIMITS
from tests.support import stores

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/stores.md").read_text()
each_store = pytest.mark.parametrize("name", stores.STORES)


def table():
    section = PAGE.partition("## Stores that were tried")[2].partition("\n## ")[0]
    rows = [line.strip("| ").split(" | ") for line in section.splitlines() if line.startswith("| ")]
    return {name.lower(): cells for name, *cells in rows[1:]}


def test_the_table_gives_the_settings_that_are_tested():
    shown = {
        name: (yaml.safe_load(f"{{{settings.replace('`', '')}}}"), locks)
        for name, (_, settings, locks) in table().items()
    }
    assert shown == {
        name: (settings, "yes" if stores.needs_locks(name) else "no")
        for name, settings in stores.SETTINGS.items()
    }


@pytest.mark.parametrize(
    ("name", "package"), [("minio", "minio-server"), ("seaweedfs",) * 2, ("rclone",) * 2]
)
def test_the_table_gives_the_pinned_version(name, package):
    pinned = re.search(rf"^\w+ +{package} +(\S+)", (ROOT / "programs.txt").read_text(), re.M)[1]
    assert f"{pinned}.".startswith(f"{table()[name][0].split()[0]}.")


@each_store
def test_the_limits_are_those_that_are_tested(name):
    section = re.search(rf"^### {name}\n\n(.*?)\n\n", PAGE, re.I | re.M | re.S)[1]
    assert section.splitlines() == [f"- {limit.reason}." for limit in LIMITS[name]]

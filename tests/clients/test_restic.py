"""restic, from Debian."""

import json

import pytest

from tests.clients.files import AWKWARD, digests, times
from tests.clients.harness import Tool
from tests.clients.snippets import snippet
from tests.support.uploads import MIB

pytestmark = pytest.mark.slow


def test_backup_check_and_restore(cloud, tree, home):
    exports = snippet("restic", cloud.url) + "export RESTIC_PASSWORD=repository-password"
    restic, source = Tool(home, "restic", exports=exports), tree(40 * MIB)
    restic("init")
    restic("backup", ".", cwd=source)
    (source / AWKWARD).write_bytes(b"changed")
    restic("backup", ".", cwd=source)
    assert len(json.loads(restic("snapshots", "--json"))) == 2

    restic("forget", "--keep-last=1", "--prune", "--max-unused=0")
    assert len(json.loads(restic("snapshots", "--json"))) == 1
    assert "no errors were found" in restic("check", "--read-data")
    restic("restore", "--no-cache", "latest", "--target", home / "back")
    assert digests(home / "back") == digests(source)
    assert times(home / "back") == times(source)

"""s5cmd."""

import json

import pytest

from tests.clients.files import digests, sizes
from tests.clients.harness import Tool, writes
from tests.clients.snippets import snippet
from tests.support.uploads import MIB


@pytest.mark.quick_on("oss")
def test_life_cycle(cloud, tree, home):
    s5cmd = Tool(home, "s5cmd", exports=snippet("s5cmd", cloud.url))
    source, remote = tree(50 * MIB + 1), f"s3://{cloud.bucket}"
    s5cmd("mb", remote)
    with cloud.counting() as served:
        s5cmd("sync", f"{source}/", f"{remote}/up/")
    assert writes(served) == {"PutObject": 3, "UploadPart": 2}
    assert s5cmd("sync", f"{source}/", f"{remote}/up/") == ""

    rows = map(json.loads, s5cmd("--json", "ls", f"{remote}/*").splitlines())
    listed = {row["key"].removeprefix(f"{remote}/up/"): row.get("size", 0) for row in rows}
    assert listed == sizes(source)

    with cloud.counting() as served:
        s5cmd("cp", f"{remote}/up/*", f"{remote}/copy/")
    assert writes(served) == {"CopyObject": 4}
    # Downloads start with a ranged read, which S3 too refuses on an empty object.
    cloud.expected_refusals.add(("GetObject", "InvalidRange"))
    s5cmd("cp", f"{remote}/copy/*", f"{home}/back/")
    assert digests(home / "back") == digests(source)

    s5cmd("rm", f"{remote}/*")
    s5cmd("rb", remote)
    assert not cloud.has_bucket()

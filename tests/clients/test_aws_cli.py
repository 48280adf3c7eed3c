"""The aws CLI."""

import pytest

from tests.clients.files import digests, sizes
from tests.clients.harness import Tool, writes
from tests.clients.snippets import snippet
from tests.support.uploads import MIB


@pytest.mark.quick_on("cos")
def test_life_cycle(cloud, tree, home):
    aws = Tool(home, "aws", "s3", exports=snippet("aws CLI", cloud.url))
    run_life_cycle(aws, cloud, tree, home)


def run_life_cycle(aws, cloud, tree, home):
    source, remote = tree(8 * MIB + 1), f"s3://{cloud.bucket}"
    aws("mb", remote)
    with cloud.counting() as served:
        aws("sync", source, f"{remote}/up")
    assert writes(served) == {"PutObject": 3, "UploadPart": 2}
    assert cloud.stored("up/") == digests(source)

    with cloud.counting() as served:
        assert aws("sync", source, f"{remote}/up") == ""
    assert set(served) == {"ListObjectsV2"}

    rows = [line.split(maxsplit=3) for line in aws("ls", "--recursive", remote).splitlines()]
    assert {key.removeprefix("up/"): int(size) for _, _, size, key in rows} == sizes(source)

    with cloud.counting() as served:
        aws("cp", "--recursive", f"{remote}/up", f"{remote}/copy")
    assert writes(served) == {"CopyObject": 3, "UploadPartCopy": 2}

    aws("sync", f"{remote}/copy", home / "back")
    assert digests(home / "back") == digests(source)
    assert aws("sync", f"{remote}/copy", home / "back") == ""

    aws("rb", "--force", remote)
    assert not cloud.has_bucket()

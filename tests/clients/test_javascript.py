"""The AWS SDK for JavaScript v3. The calls themselves are in js/steps.js."""

import json
from pathlib import Path

import pytest

from tests.clients.files import AWKWARD, digest, digests, files, sizes
from tests.clients.harness import Tool, follow_presigned_url, writes
from tests.clients.snippets import snippet
from tests.support.uploads import MIB


@pytest.fixture
def step(cloud, home):
    # The SDK warns about Node releases that it will drop.
    node = Tool(home, "node", "--no-warnings", "--input-type=module")

    def run(name, *arguments):
        program = f"""
            {snippet("AWS SDK for JavaScript", cloud.url)}
            import {{ {name} }} from "./steps.js";
            console.log(JSON.stringify(await {name}(s3, ...{json.dumps(arguments)})));
        """
        return json.loads(node(stdin=program.encode(), cwd=Path(__file__).parent / "js"))

    return run


@pytest.mark.quick_on("oss")
def test_life_cycle(cloud, step, tree, home):
    source, back, ways = tree(5 * MIB + 1), home / "back", ("managed/", "stream/")
    with cloud.counting() as served:
        listed = step("upload", cloud.bucket, str(source), list(files(source)))
    assert writes(served) == {"PutObject": 7, "UploadPart": 2}
    assert listed == {way + name: size for way in ways for name, size in sizes(source).items()}
    assert [cloud.stored(way) for way in ways] == [digests(source)] * 2

    with cloud.counting() as served:
        assert step("copyDownloadAndRemove", cloud.bucket, str(back), sizes(source)) == 8
    assert writes(served) == {"CopyObject": 3, "UploadPartCopy": 2}
    assert digests(back) == digests(source)
    assert not cloud.has_bucket()


def test_presigned_links(cloud, step):
    key = f"照片/{AWKWARD}"
    put, get = step("presign", cloud.make_bucket(), key)
    follow_presigned_url(put, b"by link")
    assert cloud.stored() == {key: digest(b"by link")}
    assert follow_presigned_url(get) == b"by link"

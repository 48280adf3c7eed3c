"""The AWS SDK for Ruby, from Debian."""

import pytest

from tests.clients.files import digest
from tests.clients.harness import Tool, writes
from tests.clients.snippets import snippet
from tests.support.uploads import MIB, random_bytes


@pytest.mark.parametrize(
    ("size", "upload", "parts_read"),
    [(100, {"PutObject": 1}, 0), (101 * MIB, {"UploadPart": 21}, 21)],
    ids=["small", "multipart"],
)
def test_upload_file_and_download_file(cloud, relay, home, size, upload, parts_read):
    bucket, data = cloud.make_bucket(), random_bytes(size)
    (home / "source").write_bytes(data)

    def ruby(url, call):
        program = snippet("AWS SDK for Ruby", url) + f's3.bucket("{bucket}").object("file").{call}'
        Tool(home, "ruby")(stdin=program.encode())

    with cloud.counting() as served:
        ruby(cloud.url, 'upload_file("source")')
    assert writes(served) == upload
    assert cloud.stored() == {"file": digest(data)}

    ruby(relay.url, 'download_file("back")')
    assert digest((home / "back").read_bytes()) == digest(data)
    gets = [each.target for each in relay.seen if each.method == "GET"]
    assert sum("partNumber=" in target for target in gets) == parts_read

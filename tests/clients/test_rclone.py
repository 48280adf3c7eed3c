"""rclone."""

import hashlib
import json

import pytest

from tests.clients.files import AWKWARD, BIG, MODIFIED, digest, digests, sizes, times, touch
from tests.clients.harness import Tool, writes
from tests.clients.snippets import snippet
from tests.support.uploads import MIB, random_bytes

DEFAULT_CUTOFF = 200 * MIB
TWO_PARTS = 5 * MIB + 1


@pytest.fixture
def rclone(cloud, home):
    config = {".config/rclone/rclone.conf": snippet("rclone", cloud.url)}
    return Tool(home, "rclone", config=config)


def assert_check_is_clean(rclone, source, remote):
    status, _, report = rclone.attempt("check", source, remote)
    assert status == 0, report
    assert "4 matching files" in report
    assert "could not be checked" not in report


def assert_sync_is_idle(cloud, rclone, source, remote):
    with cloud.counting() as served:
        rclone("sync", source, remote)
    assert set(served) == {"ListObjects", "HeadObject"}


def remove_bucket(cloud, rclone):
    rclone("purge", f"gateway:{cloud.bucket}")
    assert not cloud.has_bucket()


@pytest.mark.slow
def test_a_file_at_the_default_multipart_cutoff(cloud, rclone, tree, home):
    source, remote = tree(DEFAULT_CUTOFF), f"gateway:{cloud.bucket}"
    with cloud.counting() as served:
        rclone("sync", source, remote)
    assert writes(served) == {"PutObject": 3, "UploadPart": 40}
    assert_sync_is_idle(cloud, rclone, source, remote)
    rclone("sync", remote, home / "back")
    assert digests(home / "back") == digests(source)
    assert times(home / "back") == times(source)
    remove_bucket(cloud, rclone)


@pytest.mark.quick_on("jss")
def test_life_cycle(cloud, rclone, tree, home):
    source, bucket = tree(TWO_PARTS), f"gateway:{cloud.bucket}"
    remote, copy = f"{bucket}/up", f"{bucket}/copy"
    rclone("mkdir", bucket)
    assert cloud.has_bucket()
    # Each run that uploads first tries to make the bucket.
    cloud.expected_refusals.add(("CreateBucket", "BucketAlreadyOwnedByYou"))
    with cloud.counting() as served:
        rclone("sync", "--s3-upload-cutoff=5M", source, remote)
    assert writes(served) == {"PutObject": 3, "UploadPart": 2}
    assert cloud.stored("up/") == digests(source)
    listing = json.loads(rclone("lsjson", "--recursive", "--files-only", remote))
    assert {each["Path"]: each["Size"] for each in listing} == sizes(source)
    assert_sync_is_idle(cloud, rclone, source, remote)
    assert_check_is_clean(rclone, source, remote)

    with cloud.counting() as served:
        rclone("copy", "--s3-copy-cutoff=5M", remote, copy)
    assert writes(served) == {"CopyObject": 3, "UploadPartCopy": 2}
    assert_check_is_clean(rclone, source, copy)
    rclone("copy", copy, home / "back")
    assert digests(home / "back") == digests(source)
    assert times(home / "back") == times(source)

    (source / AWKWARD).unlink()
    rclone("sync", source, remote)
    assert cloud.stored("up/") == digests(source)
    remove_bucket(cloud, rclone)


def test_a_touch_changes_the_time_without_an_upload(cloud, rclone, tree, home):
    source, remote = tree(TWO_PARTS), f"gateway:{cloud.bucket}"
    rclone("sync", "--s3-upload-cutoff=5M", source, remote)
    for name in (AWKWARD, BIG, "empty"):
        touch(source / name, MODIFIED + 1000.5)
    with cloud.counting() as served:
        rclone("sync", source, remote)
    assert writes(served) == {"CopyObject": 3}
    assert_sync_is_idle(cloud, rclone, source, remote)
    assert_check_is_clean(rclone, source, remote)
    rclone("sync", remote, home / "back")
    assert digests(home / "back") == digests(source)
    assert times(home / "back") == times(source)


def test_a_stream_of_unknown_length(cloud, rclone):
    data = random_bytes(TWO_PARTS)
    with cloud.counting() as served:
        rclone("rcat", "--quiet", f"gateway:{cloud.bucket}/{BIG}", stdin=data)
    assert writes(served) == {"UploadPart": 2}
    assert cloud.stored() == {BIG: digest(data)}


def test_the_multipart_etag_check_must_stay_off(cloud, rclone, tree):
    source, remote = tree(TWO_PARTS), f"gateway:{cloud.bucket}"
    upload = ("copyto", "--s3-upload-cutoff=5M", "--retries=1", source / BIG)
    rclone(*upload, f"{remote}/off", "--s3-use-multipart-etag=false")
    md5 = hashlib.md5((source / BIG).read_bytes()).hexdigest()
    assert rclone("md5sum", f"{remote}/off").split() == [md5, "off"]

    cloud.expected_refusals.add(("CreateBucket", "BucketAlreadyOwnedByYou"))
    status, _, report = rclone.attempt(*upload, f"{remote}/on", "--s3-use-multipart-etag=true")
    assert status != 0
    assert "multipart upload corrupted: Etag differ" in report
    assert cloud.stored() == dict.fromkeys(("off", "on"), digests(source)[BIG])

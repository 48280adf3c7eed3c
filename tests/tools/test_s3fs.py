"""s3fs, the S3 file system of pandas, Dask and xarray."""

import pytest

from tests.clients.files import digest
from tests.support.uploads import MIB, random_bytes
from tests.tools.harness import Steps


@pytest.mark.parametrize(
    ("size", "commit"), [(100, "PutObject"), (51 * MIB, "CompleteMultipartUpload")]
)
def test_exclusive_create(cloud, home, size, commit):
    cloud.expected_refusals.add((commit, "PreconditionFailed"))
    s3fs = Steps(home, "s3fs", "s3fs", cloud.url, cloud.make_bucket())
    first = random_bytes(size)
    (home / "first").write_bytes(first)
    (home / "second").write_bytes(first[::-1])

    assert s3fs("create", "first", f"{cloud.bucket}/file") == "created"
    assert s3fs("create", "second", f"{cloud.bucket}/file") == "FileExistsError"
    assert (commit, "PreconditionFailed") in cloud.refusals()
    assert cloud.stored() == {"file": digest(first)}

"""pyarrow's S3 file system, which is built on the AWS SDK for C++."""

import pyarrow
import pytest
from pyarrow import dataset, fs

from tests.clients.files import BIG, digest, digests, files, sizes
from tests.clients.harness import writes
from tests.clients.snippets import python_snippet
from tests.support.clients import ACCESS_KEY, SECRET_KEY
from tests.support.uploads import MIB


@pytest.fixture(autouse=True)
def server_detection(cloud):
    """pyarrow asks for the bucket `$extremelyunlikelytoexist$` to learn what server it has."""
    cloud.expected_refusals.add(("Unknown", "InvalidBucketName"))


@pytest.fixture
def arrow(cloud):
    return python_snippet("pyarrow", cloud.url).s3


def listed(arrow, folder):
    entries = arrow.get_file_info(fs.FileSelector(folder, recursive=True))
    return {each.path.removeprefix(f"{folder}/"): each.size for each in entries if each.is_file}


def test_files(cloud, arrow, tree):
    source, bucket = tree(10 * MIB + 1), cloud.make_bucket()
    with cloud.counting() as served:
        for name, path in files(source).items():
            with arrow.open_output_stream(f"{bucket}/{name}") as stream, path.open("rb") as local:
                while piece := local.read(MIB):
                    stream.write(piece)
    # Every file goes as a multipart upload, the empty one as a single part of no bytes.
    assert writes(served) == {"UploadPart": 5}
    assert cloud.stored() == digests(source)
    assert listed(arrow, bucket) == sizes(source)

    for name, expected in digests(source).items():
        arrow.copy_file(f"{bucket}/{name}", f"{bucket}/copy/{name}")
        with arrow.open_input_stream(f"{bucket}/copy/{name}") as stream:
            assert digest(stream.read()) == expected

    arrow.delete_file(f"{bucket}/{BIG}")
    assert arrow.get_file_info(f"{bucket}/{BIG}").type == fs.FileType.NotFound
    arrow.delete_dir_contents(bucket)
    assert cloud.stored() == {}


def test_a_partitioned_parquet_data_set(cloud, arrow):
    folder = f"{cloud.make_bucket()}/sales"
    table = pyarrow.table({"id": range(3000), "city": ["北京", "New York", "a+b"] * 1000})
    options = {"filesystem": arrow, "format": "parquet"}
    dataset.write_dataset(
        table, folder, partitioning=["city"], partitioning_flavor="hive", **options
    )
    assert len(listed(arrow, folder)) == 3
    stored = dataset.dataset(folder, partitioning="hive", **options)
    assert stored.to_table().sort_by("id").equals(table)
    assert stored.count_rows(filter=dataset.field("city") == "北京") == 1000
    arrow.delete_dir(folder)
    assert cloud.stored() == {}


def test_making_and_removing_a_bucket(cloud):
    arrow = fs.S3FileSystem(
        endpoint_override=cloud.url,
        access_key=ACCESS_KEY,
        secret_key=SECRET_KEY,
        allow_bucket_creation=True,
        allow_bucket_deletion=True,
    )
    arrow.create_dir(f"{cloud.bucket}/folder")
    assert cloud.stored() == {"folder/": digest(b"")}
    arrow.delete_dir_contents(cloud.bucket)
    arrow.delete_dir(cloud.bucket)
    assert not cloud.has_bucket()

"""Keys that a vendor or a record's name could confuse stay apart."""

import pytest

from tests.losses.helpers import BUFFERED, STREAMED, state
from tests.support.stack import CLOUDS
from tests.support.uploads import Upload, random_bytes

PLAIN = b"plain", {"key": "plain"}


@pytest.fixture
def neighbour(s3, bucket):
    """The key that merged slashes would lead to. It must come through every test unchanged."""
    s3.put_object(Bucket=bucket, Key="a/b", Body=PLAIN[0], Metadata=PLAIN[1])
    return lambda: state(s3, bucket, "a/b")


@pytest.mark.on(*CLOUDS)
@pytest.mark.parametrize(("key", "size"), [("a//b", 0), ("a//b", STREAMED), ("a///b", BUFFERED)])
def test_put_and_delete(stack, s3, bucket, neighbour, key, size):
    data = random_bytes(size)
    s3.put_object(Bucket=bucket, Key=key, Body=data, Metadata={"key": "doubled"})
    assert (state(s3, bucket, key), neighbour()) == ((data, {"key": "doubled"}), PLAIN)
    assert [each["Key"] for each in s3.list_objects_v2(Bucket=bucket)["Contents"]] == [key, "a/b"]
    s3.delete_object(Bucket=bucket, Key=key)
    assert (state(s3, bucket, key), neighbour()) == (None, PLAIN)


@pytest.mark.on(*CLOUDS)
def test_batch_delete(stack, s3, bucket, neighbour):
    for key in ("a//b", "other"):
        s3.put_object(Bucket=bucket, Key=key)
    reply = s3.delete_objects(
        Bucket=bucket, Delete={"Objects": [{"Key": "a//b"}, {"Key": "other"}]}
    )
    assert [each["Key"] for each in reply["Deleted"]] == ["a//b", "other"]
    assert (state(s3, bucket, "a//b"), neighbour()) == (None, PLAIN)


@pytest.mark.on(*CLOUDS)
def test_copies_from_and_to(stack, s3, bucket, neighbour):
    s3.put_object(Bucket=bucket, Key="source", Body=b"doubled")
    s3.copy_object(Bucket=bucket, Key="a//b", CopySource=f"{bucket}/source")
    s3.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/a//b")
    upload = Upload(s3, bucket, "parts")
    part = s3.upload_part_copy(**upload.where, PartNumber=1, CopySource=f"{bucket}/a//b")
    upload.complete([{"PartNumber": 1, "ETag": part["CopyPartResult"]["ETag"]}])
    assert state(s3, bucket, "copy")[0] == upload.stored() == b"doubled"
    assert neighbour() == PLAIN


@pytest.mark.on(*CLOUDS)
def test_multipart_upload_and_tags(stack, s3, bucket, neighbour):
    upload = Upload(s3, bucket, "a//b", ChecksumAlgorithm="CRC32").put(1, b"doubled")
    assert upload.complete()["ETag"] == upload.complete()["ETag"]
    s3.put_object_tagging(**upload.object, Tagging={"TagSet": [{"Key": "t", "Value": "v"}]})
    assert (upload.stored(), neighbour()) == (b"doubled", PLAIN)
    assert s3.get_object_tagging(Bucket=bucket, Key="a/b")["TagSet"] == []


@pytest.mark.on(*CLOUDS)
def test_awkward_keys_keep_their_own_records_and_leave_none_behind(stack, s3, bucket):
    long = "é" * 420 if stack.dialect == "cos" else "é" * 500
    keys = ["d/", "d//", "d/.x", "d/..x", "d.", "d~", f"d~{'0' * 24}~3", "d %2F+", " d ", "d\n"]
    keys += [long + "1", long + "2", "x/" * 420 + "/"]
    keys += [] if stack.dialect == "jss" else ["d/./e", "d/f/../e", "d/e"]
    for number, key in enumerate(keys):
        upload = Upload(s3, bucket, key, Metadata={"n": str(number)}, ChecksumAlgorithm="CRC32")
        upload.put(1, b"same").complete()
    assert [state(s3, bucket, key) for key in keys] == [
        (b"same", {"n": str(number)}) for number in range(len(keys))
    ]
    listed = s3.list_objects_v2(Bucket=bucket)["Contents"]
    assert sorted(each["Key"] for each in listed) == sorted(keys)
    assert all(each["ETag"].endswith('-1"') for each in listed)
    s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": key} for key in keys]})
    s3.delete_bucket(Bucket=bucket)

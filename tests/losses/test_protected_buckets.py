"""Buckets whose rules at the vendor refuse every overwrite."""

import pytest

from tests.losses.helpers import BUFFERED, STREAMED, is_complete, is_data_put, state
from tests.support.clients import failure, refusal
from tests.support.proxy import answer, lose_reply
from tests.support.uploads import Upload, random_bytes

pytestmark = pytest.mark.on("cos", "oss")


@pytest.fixture(autouse=True, params=["locked-objects", "forbid-overwrites"])
def rule(request, stack):
    stack.emulator.behaviours.add(request.param)


@pytest.mark.parametrize("size", [0, BUFFERED, STREAMED])
def test_a_part_can_be_sent_twice(stack, s3, bucket, size):
    data = random_bytes(size)
    upload = Upload(s3, bucket, "k", ChecksumAlgorithm="CRC32").put(1, data).put(1, data)
    assert upload.complete()["ETag"] == upload.complete()["ETag"]
    assert upload.stored() == data


@pytest.mark.on("cos")
@pytest.mark.parametrize("size", [BUFFERED, STREAMED])
def test_a_staged_part_can_be_sent_twice_but_not_changed(stack, bucket, size):
    s3, data = stack.another_gateway({"sparse_parts": "stage"}).s3, random_bytes(size)
    upload = Upload(s3, bucket, "k").put(5, data).put(5, data)
    assert refusal(upload.put, 5, random_bytes(size)) == (403, "AccessDenied")
    upload.complete()
    assert upload.stored() == data


def test_a_complete_that_got_503_can_be_repeated(stack, s3, bucket):
    upload = Upload(s3, bucket, "k").put(1, b"data")
    stack.proxy.on(is_complete, answer(503))
    assert refusal(upload.complete)[0] == 503
    stack.proxy.reset()
    upload.complete()
    assert upload.stored() == b"data"


def test_a_put_whose_reply_was_lost_is_not_refused_for_its_own_object(stack, s3, bucket, tmp_path):
    with_locks = stack.another_gateway(locks={"file": str(tmp_path)}).s3
    stack.proxy.on(is_data_put, lose_reply)
    assert refusal(s3.put_object, Bucket=bucket, Key="unlocked", Body=b"data")[0] == 503
    with_locks.put_object(Bucket=bucket, Key="k", Body=b"data")
    assert state(s3, bucket) == (b"data", {})


@pytest.mark.parametrize("write", [0, BUFFERED, STREAMED, "copy", "complete"])
def test_a_plain_overwrite_is_403_with_the_cause(stack, s3, bucket, write):
    where = {"Bucket": bucket, "Key": "k"}
    s3.put_object(**where, Body=b"old")
    if write == "copy":
        s3.put_object(Bucket=bucket, Key="source", Body=b"new")
        refused = failure(s3.copy_object, **where, CopySource=f"{bucket}/source")
    elif write == "complete":
        refused = failure(Upload(s3, bucket, "k").put(1, b"new").complete)
    else:
        refused = failure(s3.put_object, **where, Body=random_bytes(write))
    assert refused["ResponseMetadata"]["HTTPStatusCode"] == 403
    assert "overwrit" in refused["Error"]["Message"]
    assert state(s3, bucket) == (b"old", {})

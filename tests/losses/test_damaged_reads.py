"""A bit flips on the way from the vendor, whose ETag and CRC-64 stay true."""

from http.client import IncompleteRead

import pytest

from tests.losses.helpers import BUFFERED, DAMAGED, STREAMED, flip_reply, is_data_get, state
from tests.support.clients import refusal
from tests.support.stack import CLOUDS
from tests.support.uploads import MIB, Upload, random_bytes

# Up to this size a download is checked against an ETag that may or may not be an MD5.
UNSURE = 8 * MIB


def store(s3, bucket, data, how):
    if how == "multipart":
        Upload(s3, bucket, "k").put(1, data).complete()
    else:
        metadata = {"a": "b"} if how == "put with metadata" else {}
        s3.put_object(Bucket=bucket, Key="k", Body=data, Metadata=metadata)


def download_fails(raw, bucket, headers=None):
    try:
        return raw.request("GET", f"/{bucket}/k", headers=headers).status == 500
    except (IncompleteRead, ConnectionResetError):
        return True


@pytest.mark.parametrize("how", ["put", "multipart"])
@pytest.mark.parametrize("size", [BUFFERED, STREAMED])
@pytest.mark.parametrize("target", ["k", "new"])
def test_a_copy_stores_no_damaged_bytes(stack, s3, bucket, target, size, how):
    data = random_bytes(size)
    store(s3, bucket, data, how)
    stack.proxy.on(is_data_get, flip_reply)
    copy = {"Bucket": bucket, "Key": target, "CopySource": f"{bucket}/k"}
    assert refusal(s3.copy_object, **copy, ChecksumAlgorithm="CRC32") == DAMAGED
    stack.proxy.reset()
    assert (state(s3, bucket), state(s3, bucket, "new")) == ((data, {}), None)


@pytest.mark.parametrize("span", ["bytes=0-199999", "bytes=1-65536", "bytes=1-65537"])
def test_a_copied_part_holds_no_damaged_bytes(stack, s3, bucket, span):
    store(s3, bucket, random_bytes(200_000), "put")
    upload = Upload(s3, bucket, "new", ChecksumAlgorithm="CRC32")
    stack.proxy.on(is_data_get, flip_reply)
    copy = {"PartNumber": 1, "CopySource": f"{bucket}/k", "CopySourceRange": span}
    assert refusal(s3.upload_part_copy, **upload.where, **copy) == DAMAGED
    assert s3.list_parts(**upload.where).get("Parts", []) == []


@pytest.mark.on(*CLOUDS)
@pytest.mark.parametrize("how", ["put", "put with metadata", "multipart"])
@pytest.mark.parametrize("size", [1, MIB])
def test_a_damaged_download_never_ends_well(stack, s3, raw, bucket, size, how):
    store(s3, bucket, random_bytes(size), how)
    for headers in ({}, {"Range": "bytes=0-"}):
        stack.proxy.on(is_data_get, flip_reply, times=1)
        assert download_fails(raw, bucket, headers)


@pytest.mark.parametrize("size", [UNSURE, UNSURE + 1])
def test_large_objects(stack, s3, raw, bucket, size):
    store(s3, bucket, random_bytes(size), "put")
    stack.proxy.on(is_data_get, flip_reply)
    copy = {"Bucket": bucket, "Key": "new", "CopySource": f"{bucket}/k"}
    assert refusal(s3.copy_object, **copy, ChecksumAlgorithm="CRC32") == DAMAGED
    stack.proxy.reset()
    assert state(s3, bucket, "new") is None
    if size <= UNSURE or stack.dialect in ("cos", "oss"):
        stack.proxy.on(is_data_get, flip_reply, times=1)
        assert download_fails(raw, bucket)


@pytest.mark.on("jss")
@pytest.mark.parametrize("size", [1, UNSURE, UNSURE + 1])
def test_an_etag_that_only_looks_like_an_md5_is_not_taken_for_damage(stack, bucket, size):
    s3, data = stack.another_gateway({"records": {"enabled": False}}).s3, random_bytes(size)
    store(s3, bucket, data, "multipart")
    s3.copy_object(Bucket=bucket, Key="new", CopySource=f"{bucket}/k")
    assert state(s3, bucket) == state(s3, bucket, "new") == (data, {})


def test_an_empty_object_is_copied(stack, s3, bucket):
    store(s3, bucket, b"", "multipart")
    s3.copy_object(Bucket=bucket, Key="new", CopySource=f"{bucket}/k", ChecksumAlgorithm="CRC32")
    assert state(s3, bucket, "new") == (b"", {})

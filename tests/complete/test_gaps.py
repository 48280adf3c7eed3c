"""Gaps in part numbers on COS, which wants 1 to N."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.complete.helpers import is_complete
from tests.support.clients import failure, refusal
from tests.support.proxy import lose_reply
from tests.support.uploads import MIB, Upload, random_bytes

pytestmark = pytest.mark.on("cos")


@pytest.fixture
def staging(stack):
    return stack.another_gateway({"sparse_parts": "stage"})


def sparse(s3, bucket, **create):
    upload = Upload(s3, bucket, "k", **create)
    for number, size in ((8, 3), (1, MIB), (5, MIB)):
        upload.put(number, random_bytes(size))
    return upload


def staged(stack, bucket):
    return [key for key in stack.vendor_keys(bucket) if "/staged/" in key]


def test_by_default_the_list_is_forwarded_and_a_refusal_explained(stack, s3, bucket):
    upload = sparse(s3, bucket)
    error = failure(upload.complete)["Error"]
    assert error["Code"] == "InvalidPart"
    assert "no gaps" in error["Message"] and "sparse_parts: stage" in error["Message"]
    stack.emulator.behaviours = {"allow-part-gaps"}
    upload.complete()
    assert upload.stored() == upload.data


@pytest.mark.parametrize("versioned", [False, True])
def test_parts_1_5_and_8_when_staged(stack, staging, bucket, versioned):
    s3 = staging.s3
    if versioned:
        s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    upload = sparse(s3, bucket, ChecksumAlgorithm="CRC32", ServerSideEncryption="aws:kms")
    upload.put(5, random_bytes(MIB))
    page = s3.list_parts(**upload.where, PartNumberMarker=1, MaxParts=1)
    assert (page["Parts"][0]["ETag"], page["IsTruncated"]) == (upload.replies[5]["ETag"], True)
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0
    reply = upload.complete(upload.parts("ChecksumCRC32"))
    assert reply["ETag"].endswith('-3"') and reply["ChecksumCRC32"].endswith("-3")
    assert (upload.stored(), staged(stack, bucket)) == (upload.data, [])
    assert upload.complete()["ETag"] == reply["ETag"]


def test_the_mode_is_the_uploads_own_whatever_the_setting_is_now(stack, staging, s3, bucket):
    upload = sparse(staging.s3, bucket)
    upload.s3 = s3
    upload.put(7, random_bytes(MIB)).complete()
    assert upload.stored() == upload.data


def test_a_part_copy_is_staged_too(staging, bucket):
    s3 = staging.s3
    s3.put_object(Bucket=bucket, Key="source", Body=b"0123456789")
    upload = Upload(s3, bucket, "k")
    copied = s3.upload_part_copy(**upload.where, PartNumber=9, CopySource=f"{bucket}/source")
    upload.complete([{"PartNumber": 9, "ETag": copied["CopyPartResult"]["ETag"]}])
    assert upload.stored() == b"0123456789"


def test_a_lagging_listing_loses_no_part(stack, bucket):
    staging = stack.another_gateway({"sparse_parts": "stage", "connect_to": stack.vendor.address})
    stack.emulator.behaviours = {"stale-listing"}
    upload = sparse(staging.s3, bucket)
    assert len(staging.s3.list_parts(**upload.where)["Parts"]) == 3
    upload.put(10_000, b"last").put(8, random_bytes(MIB))
    assert (
        staging.raw.request("POST", upload.target, headers={"x-oss-complete-all": "yes"}).code
        is None
    )
    assert upload.stored() == upload.data


def test_overlapping_repeats_with_a_lost_reply(stack, staging, bucket):
    upload = sparse(staging.s3, bucket)
    stack.emulator.merge_seconds = 0.5
    stack.proxy.on(is_complete, lose_reply, times=1)
    with ThreadPoolExecutor() as pool:
        replies = pool.map(lambda s3: upload.complete(s3=s3), [staging.s3, stack.gateway.s3])
        assert len({reply["ETag"] for reply in replies}) == 1
    assert (upload.stored(), staged(stack, bucket)) == (upload.data, [])


def test_abort_leaves_nothing_even_when_listings_lag(stack, staging, bucket):
    stack.emulator.behaviours = {"stale-listing"}
    upload = sparse(staging.s3, bucket)
    staging.s3.abort_multipart_upload(**upload.where)
    stack.emulator.behaviours = set()
    assert refusal(upload.put, 2, b"late") == (404, "NoSuchUpload")
    assert stack.vendor_keys(bucket) == []


def test_a_customer_key_cannot_be_staged(staging, bucket):
    key = {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": "k" * 32}
    assert refusal(Upload, staging.s3, bucket, "k", **key) == (501, "NotImplemented")

"""A bit flips on the way to the vendor."""

import pytest

from tests.losses.helpers import (
    BUFFERED,
    DAMAGED,
    STREAMED,
    Hold,
    content_md5,
    flip_request,
    garble_digest,
    is_data_put,
    is_part,
    overtaken,
    set_versioning,
    state,
)
from tests.support.clients import refusal
from tests.support.proxy import drop_request
from tests.support.stack import CLOUDS
from tests.support.uploads import Upload, random_bytes

OLD = b"old", {"age": "old"}
pytestmark = pytest.mark.on(*CLOUDS)


@pytest.fixture
def s3(stack):
    """Of a gateway that streams as many puts as it can. test_held_puts.py has the others."""
    return stack.another_gateway(limits={"held_put_bytes": 0}).s3


def put_old(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=OLD[0], Metadata=OLD[1])


@pytest.mark.parametrize("with_md5", [True, False])
@pytest.mark.parametrize("size", [1, BUFFERED, STREAMED])
def test_a_damaged_overwrite(stack, s3, bucket, size, with_md5):
    put_old(s3, bucket)
    data = random_bytes(size)
    stack.proxy.on(is_data_put, flip_request)
    stated = {"ContentMD5": content_md5(data)} if with_md5 else {}
    assert refusal(s3.put_object, Bucket=bucket, Key="k", Body=data, **stated) == DAMAGED
    # Only a vendor that is told the MD5 in advance can refuse the bytes and keep the old ones.
    assert state(s3, bucket) == (OLD if with_md5 or size <= BUFFERED else None)


@pytest.mark.on("cos", "oss")
def test_with_versions_a_damaged_overwrite_leaves_no_trace(stack, s3, bucket):
    set_versioning(s3, bucket, "Enabled")
    put_old(s3, bucket)
    stack.proxy.on(is_data_put, flip_request)
    assert refusal(s3.put_object, Bucket=bucket, Key="k", Body=random_bytes(STREAMED)) == DAMAGED
    assert state(s3, bucket) == OLD and stack.vendor_keys(bucket) == ["k"]


def test_a_garbled_reply_does_not_cost_the_object(stack, s3, bucket):
    data = random_bytes(STREAMED)
    stack.proxy.on(is_data_put, garble_digest)
    etag = s3.put_object(Bucket=bucket, Key="k", Body=data)["ETag"]
    assert state(s3, bucket) == (data, {})
    assert s3.head_object(Bucket=bucket, Key="k")["ETag"] == etag


def check_clean_up_spares_a_newer_put(stack, s3, bucket):
    hold = Hold(stack, is_data_put, flip_request, holds_reply=True)
    put = {"Bucket": bucket, "Key": "k", "Body": random_bytes(STREAMED)}
    with overtaken(hold, refusal, s3.put_object, **put) as damaged:
        s3.put_object(Bucket=bucket, Key="k", Body=b"newer", Metadata={"age": "newer"})
    assert damaged.result() == DAMAGED
    assert state(s3, bucket) == (b"newer", {"age": "newer"})


def test_clean_up_spares_a_newer_put(stack, s3, bucket):
    check_clean_up_spares_a_newer_put(stack, s3, bucket)


@pytest.mark.on("cos", "oss")
@pytest.mark.parametrize("versioning", ["Enabled", "Suspended"])
def test_clean_up_spares_a_newer_version(stack, s3, bucket, versioning):
    set_versioning(s3, bucket, versioning)
    check_clean_up_spares_a_newer_put(stack, s3, bucket)


def test_a_swallowed_clean_up_is_not_repeated_on_a_newer_put(stack, s3, bucket):
    stack.proxy.on(is_data_put, flip_request, times=1)
    hold = Hold(stack, lambda each: each.method == "DELETE", drop_request)
    put = {"Bucket": bucket, "Key": "k", "Body": random_bytes(STREAMED)}
    with overtaken(hold, refusal, s3.put_object, **put) as damaged:
        s3.put_object(Bucket=bucket, Key="k", Body=b"newer")
    assert (damaged.result(), state(s3, bucket)) == (DAMAGED, (b"newer", {}))


@pytest.mark.parametrize("size", [BUFFERED, STREAMED])
@pytest.mark.parametrize("multipart", [False, True])
@pytest.mark.parametrize("source", ["k", "other"])
def test_a_damaged_copy_spares_what_it_would_replace(stack, s3, bucket, source, multipart, size):
    data = random_bytes(size)
    put_old(s3, bucket)
    if multipart:  # its ETag is no MD5 that could be passed on
        Upload(s3, bucket, source).put(1, data).complete()
    else:
        s3.put_object(Bucket=bucket, Key=source, Body=data)
    before = state(s3, bucket)
    stack.proxy.on(is_data_put, flip_request, times=1)
    # Asking for a checksum takes the bytes through the gateway on every backend.
    copy = {"Bucket": bucket, "Key": "k", "CopySource": f"{bucket}/{source}"}
    copy |= {"ChecksumAlgorithm": "CRC32", "MetadataDirective": "REPLACE", "Metadata": {"a": "b"}}
    assert refusal(s3.copy_object, **copy) == DAMAGED
    assert state(s3, bucket) == before
    s3.copy_object(**copy)
    assert state(s3, bucket) == (data, {"a": "b"})


def check_a_damaged_part_is_never_merged(stack, s3, bucket, size, **create):
    upload, data = Upload(s3, bucket, "k", **create), random_bytes(size)
    etags = []

    async def damage(exchange):
        reply = await flip_request(exchange)
        etags.append(reply.headers.get("ETag", "0" * 32))
        return reply

    stack.proxy.on(is_part, damage, times=1)
    assert refusal(upload.put, 1, data) == DAMAGED
    assert s3.list_parts(**upload.where).get("Parts", []) == []
    assert refusal(upload.complete, [{"PartNumber": 1, "ETag": etags[0]}]) == (400, "InvalidPart")
    upload.put(1, data)
    assert [part["Size"] for part in s3.list_parts(**upload.where)["Parts"]] == [size]
    upload.complete()
    assert upload.stored() == data


@pytest.mark.parametrize("create", [{}, {"ChecksumAlgorithm": "CRC32"}], ids=["plain", "CRC32"])
@pytest.mark.parametrize("size", [BUFFERED, STREAMED])
def test_a_damaged_part_is_never_listed_or_merged(stack, s3, bucket, size, create):
    check_a_damaged_part_is_never_merged(stack, s3, bucket, size, **create)


@pytest.mark.on("cos")
def test_a_damaged_staged_part_is_never_listed_or_merged(stack, bucket):
    s3 = stack.another_gateway({"sparse_parts": "stage"}).s3
    check_a_damaged_part_is_never_merged(stack, s3, bucket, STREAMED)


def test_a_damaged_part_does_not_end_the_list_of_parts(stack, s3, bucket):
    upload = Upload(s3, bucket, "k").put(2, b"good")
    stack.proxy.on(is_part, flip_request, times=1)
    assert refusal(upload.put, 1, random_bytes(STREAMED)) == DAMAGED
    pages = s3.get_paginator("list_parts").paginate(
        **upload.where, PaginationConfig={"PageSize": 1}
    )
    assert [part["PartNumber"] for page in pages for part in page.get("Parts", [])] == [2]


def test_without_records_a_damaged_part_ends_its_upload(stack, bucket):
    s3 = stack.another_gateway({"records": {"enabled": False}}).s3
    upload = Upload(s3, bucket, "k")
    stack.proxy.on(is_part, flip_request, times=1)
    assert refusal(upload.put, 1, random_bytes(STREAMED)) == DAMAGED
    assert refusal(s3.list_parts, **upload.where) == (404, "NoSuchUpload")


@pytest.mark.on("cos")
def test_damage_is_found_under_a_customer_key(stack, s3, bucket):
    put = {"Bucket": bucket, "Key": "k", "Body": random_bytes(STREAMED)}
    put |= {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": "k" * 32}
    stack.proxy.on(is_data_put, flip_request, times=1)
    assert refusal(s3.put_object, **put) == DAMAGED
    assert state(s3, bucket) is None


def test_a_damaged_part_is_marked_in_the_bucket_of_records(stack, bucket):
    s3 = stack.another_gateway({"records": {"bucket": stack.gateway.new_bucket()}}).s3
    check_a_damaged_part_is_never_merged(stack, s3, bucket, STREAMED)

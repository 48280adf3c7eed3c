"""Multipart uploads as the vendor sees them, and what only some vendors offer."""

import hashlib
from base64 import b64encode
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.clients import boto_client, refusal
from tests.support.stack import DIALECTS
from tests.support.uploads import MIB, Upload, random_bytes
from tests.support.vendor_sdks import read_with_vendor_sdk


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.quick_on("cos")
def test_boto3_defaults_move_100_mib(lab, dialect, tmp_path):
    vendor = lab.vendor(dialect)
    gateway = lab.gateway(vendor)
    s3, bucket, data = boto_client(gateway.url), gateway.new_bucket(), random_bytes(100 * MIB)
    sent, received = tmp_path / "sent", tmp_path / "received"
    sent.write_bytes(data)
    s3.upload_file(sent, bucket, "big file")
    s3.download_file(bucket, "big file", received)
    digest = hashlib.sha256(data).digest()
    assert hashlib.sha256(received.read_bytes()).digest() == digest
    assert s3.head_object(Bucket=bucket, Key="big file")["ETag"].endswith('-13"')
    if dialect in ("cos", "oss"):
        assert hashlib.sha256(read_with_vendor_sdk(vendor, bucket, "big file")).digest() == digest


@pytest.mark.on("cos")
def test_location_behind_a_proxy(stack, s3, raw, bucket):
    upload = Upload(s3, bucket, "k").put(1, b"x")
    forwarded = {"Host": "s3.example.test", "X-Forwarded-Proto": "https"}
    answer = raw.request("POST", upload.target, upload.xml, forwarded)
    assert answer.text_of("Location") == f"https://s3.example.test/{bucket}/k"
    public = stack.another_gateway(public_url="files.example.test/")
    assert upload.complete(s3=public.s3)["Location"] == f"https://files.example.test/{bucket}/k"


@pytest.mark.on("oss")
def test_ten_parts_in_parallel_are_ten_parts_upstream(stack, s3, bucket):
    upload, numbers = Upload(s3, bucket, "k"), [7, 3, 10, 1, 5, 3, 9, 2, 8, 4, 6]
    with ThreadPoolExecutor(10) as pool:
        list(pool.map(lambda n: upload.put(n, random_bytes(stack.min_part, seed=n)), numbers))
    upload.complete()
    assert upload.stored() == upload.data
    assert sum(each.is_data_put for each in stack.proxy.seen) == len(numbers)


@pytest.mark.on("oss")
def test_encryption_stated_again_at_complete_must_be_the_uploads(s3, raw, bucket):
    stated = {"x-amz-server-side-encryption": "AES256"}
    plain = Upload(s3, bucket, "k").put(1, b"x")
    assert raw.request("POST", plain.target, plain.xml, stated).outcome == (400, "InvalidArgument")
    encrypted = Upload(s3, bucket, "k", ServerSideEncryption="AES256").put(1, b"x")
    assert raw.request("POST", encrypted.target, encrypted.xml, stated).outcome == (200, None)


@pytest.mark.on("cos")
def test_customer_key_comes_back_under_s3s_names(s3, raw, bucket):
    key = {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": "k" * 32}
    upload = Upload(s3, bucket, "k", **key).put(1, b"x", **key)
    headers = raw.request("POST", upload.target, upload.xml).headers
    stem = "x-amz-server-side-encryption-customer"
    assert headers[f"{stem}-algorithm"] == "AES256"
    assert headers[f"{stem}-key-md5"] == b64encode(hashlib.md5(b"k" * 32).digest()).decode()
    assert f"{stem}-key" not in headers


def test_complete_all(stack, s3, raw, bucket):
    upload, header = Upload(s3, bucket, "k"), {"x-oss-complete-all": "yes"}
    assert raw.request("POST", upload.target, headers=header).outcome == (400, "InvalidRequest")
    upload.fill(stack.min_part, 7)
    assert raw.request("POST", upload.target).outcome == (400, "MalformedXML")
    assert raw.request("POST", upload.target, upload.xml, header).outcome == (
        400,
        "InvalidArgument",
    )
    unsigned = raw.sign("POST", upload.target) | header
    assert raw.send("POST", upload.target, b"", unsigned).outcome == (403, "AccessDenied")

    first, repeat = (raw.request("POST", upload.target, headers=header) for _ in range(2))
    assert first.status == repeat.status == 200
    assert first.text_of("ETag") == repeat.text_of("ETag") == upload.complete()["ETag"]
    assert upload.stored() == upload.data
    assert not any("x-oss-complete-all" in each.headers for each in stack.proxy.seen)


def test_an_abort_leaves_no_record(stack, s3, bucket):
    upload = Upload(s3, bucket, "k").put(1, b"x")
    s3.abort_multipart_upload(**upload.where)
    assert refusal(upload.complete) == (404, "NoSuchUpload")
    if stack.dialect != "s3":  # moto fails on this itself
        assert refusal(upload.put, 2, random_bytes(200_000)) == (404, "NoSuchUpload")
    assert stack.vendor_keys(bucket) == []

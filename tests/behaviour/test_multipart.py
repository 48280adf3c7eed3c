"""Multipart uploads from Create to Complete, the same on every dialect."""

import hashlib
import re
from base64 import b64encode
from concurrent.futures import ThreadPoolExecutor
from email.utils import parsedate_to_datetime
from xml.etree import ElementTree

import pytest

from tests.support.clients import boto_client, refusal
from tests.support.stack import CLOUDS, DIALECTS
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


def test_the_result_is_s3s(stack, s3, raw, bucket):
    upload = Upload(s3, bucket, "dir/a b+c").fill(stack.min_part, 10)
    answer = raw.request("POST", upload.target, upload.xml)
    root = ElementTree.fromstring(answer.body)
    assert root.tag == "{http://s3.amazonaws.com/doc/2006-03-01/}CompleteMultipartUploadResult"
    assert (answer.text_of("Bucket"), answer.text_of("Key")) == (bucket, "dir/a b+c")
    assert answer.text_of("Location") == f"{raw.url}/{bucket}/dir/a%20b%2Bc"
    etag = answer.text_of("ETag")
    assert re.fullmatch(r'"[0-9a-f]{32}-2"', etag)
    assert not [name for name in answer.headers if re.match("x-(cos|oss|jss)", name.lower())]

    got = s3.get_object(**upload.object, IfMatch=etag)
    assert (got["ETag"], got["Body"].read()) == (etag, upload.data)
    assert s3.head_object(**upload.object)["ETag"] == etag
    assert s3.list_objects_v2(Bucket=bucket)["Contents"][0]["ETag"] == etag
    assert s3.list_object_versions(Bucket=bucket)["Versions"][0]["ETag"] == etag


@pytest.mark.on("cos")
def test_location_behind_a_proxy(stack, s3, raw, bucket):
    upload = Upload(s3, bucket, "k").put(1, b"x")
    forwarded = {"Host": "s3.example.test", "X-Forwarded-Proto": "https"}
    answer = raw.request("POST", upload.target, upload.xml, forwarded)
    assert answer.text_of("Location") == f"https://s3.example.test/{bucket}/k"
    public = stack.another_gateway(public_url="files.example.test/")
    assert upload.complete(s3=public.s3)["Location"] == f"https://files.example.test/{bucket}/k"


def test_parts_in_any_order_and_the_last_copy_wins(stack, s3, bucket):
    upload = Upload(s3, bucket, "k").put(2, b"first copy").put(1, random_bytes(stack.min_part))
    stale = upload.parts()
    upload.put(2, b"second copy")
    assert refusal(upload.complete, stale) == (400, "InvalidPart")
    upload.complete()
    assert upload.stored() == upload.data


@pytest.mark.on("oss")
def test_ten_parts_in_parallel_are_ten_parts_upstream(stack, s3, bucket):
    upload, numbers = Upload(s3, bucket, "k"), [7, 3, 10, 1, 5, 3, 9, 2, 8, 4, 6]
    with ThreadPoolExecutor(10) as pool:
        list(pool.map(lambda n: upload.put(n, random_bytes(stack.min_part, seed=n)), numbers))
    upload.complete()
    assert upload.stored() == upload.data
    assert sum(each.is_data_put for each in stack.proxy.seen) == len(numbers)


def test_a_part_may_be_left_out(stack, s3, bucket):
    upload = Upload(s3, bucket, "k").put(1, b"kept").put(2, b"left out")
    upload.complete(upload.parts()[:1])
    assert upload.stored() == b"kept"


def test_empty_parts(stack, s3, bucket):
    for sizes in ([0], [stack.min_part, 0]):
        upload = Upload(s3, bucket, "k", Metadata={"a": "b"}).fill(*sizes)
        etag = upload.complete()["ETag"]
        got = s3.get_object(**upload.object)
        assert (got["Body"].read(), got["ETag"], got["Metadata"]) == (upload.data, etag, {"a": "b"})
        assert upload.complete()["ETag"] == etag
    assert "Uploads" not in s3.list_multipart_uploads(Bucket=bucket)


def test_errors_leave_the_upload_open(stack, s3, raw, bucket):
    upload = Upload(s3, bucket, "k").fill(10, 10)
    one, two = upload.parts()
    assert refusal(upload.complete, [two, one]) == (400, "InvalidPartOrder")
    assert refusal(upload.complete, [one, one]) == (400, "InvalidPartOrder")
    assert refusal(upload.complete, [one | {"ETag": two["ETag"]}]) == (400, "InvalidPart")
    assert refusal(upload.complete, [one | {"PartNumber": 3}]) == (400, "InvalidPart")
    assert refusal(upload.complete, []) == (400, "MalformedXML")
    assert refusal(upload.complete) == (400, "EntityTooSmall")
    wrong_md5 = {"Content-MD5": b64encode(bytes(16)).decode()}
    assert raw.request("POST", upload.target, upload.xml, wrong_md5).outcome == (400, "BadDigest")
    for number in (0, 10_001):
        assert refusal(upload.put, number, b"x") == (400, "InvalidArgument")
    upload.put(1, random_bytes(stack.min_part)).complete()
    assert upload.stored() == upload.data


def test_abort(stack, s3, bucket):
    upload = Upload(s3, bucket, "k").put(1, b"x")
    s3.abort_multipart_upload(**upload.where)
    gone = (404, "NoSuchUpload")
    assert refusal(upload.complete) == gone
    assert refusal(s3.list_parts, **upload.where) == gone
    assert refusal(s3.abort_multipart_upload, **upload.where) == gone
    if stack.dialect != "s3":  # moto fails on this itself
        assert refusal(upload.put, 2, random_bytes(200_000)) == gone
    assert stack.vendor_keys(bucket) == []


def test_list_parts_pages(s3, bucket):
    upload = Upload(s3, bucket, "k", ChecksumAlgorithm="CRC32").fill(3, 4, 5, 6, 7)
    pages = list(s3.get_paginator("list_parts").paginate(**upload.where, MaxParts=2))
    assert [len(page["Parts"]) for page in pages] == [2, 2, 1]
    listed = [part for page in pages for part in page["Parts"]]
    assert [part.pop("Size") for part in listed] == [3, 4, 5, 6, 7]
    now = s3.list_multipart_uploads(Bucket=bucket)["ResponseMetadata"]["HTTPHeaders"]["date"]
    for part in listed:
        assert abs((part.pop("LastModified") - parsedate_to_datetime(now)).total_seconds()) < 600
    assert listed == upload.parts("ChecksumCRC32")


@pytest.mark.on(*CLOUDS)
def test_keys_that_xml_cannot_hold(s3, raw, bucket):
    key = "bell\x07 \x01\ufffe"
    upload = Upload(s3, bucket, key).put(1, b"x")
    assert len(s3.list_parts(**upload.where)["Parts"]) == 1
    assert upload.complete()["Key"] == "bell%07%20%01%EF%BF%BE"
    assert upload.stored() == b"x"
    assert s3.list_objects_v2(Bucket=bucket)["Contents"][0]["Key"] == key
    assert b"<Key>bell&#7; &#1;&#65534;</Key>" in raw.request("GET", f"/{bucket}").body
    assert not s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": key}]}).get("Errors")
    assert refusal(upload.stored) == (404, "NoSuchKey")


def test_encoding_type_url(s3, raw, bucket):
    upload = Upload(s3, bucket, "a b/中").put(1, b"x")
    answer = raw.request("POST", upload.target + "&encoding-type=url", upload.xml)
    assert (answer.text_of("Key"), answer.text_of("EncodingType")) == ("a%20b/%E4%B8%AD", "url")


@pytest.mark.on("cos", "oss")
def test_version_id_also_null(s3, bucket):
    assert "VersionId" not in Upload(s3, bucket, "k").put(1, b"x").complete()
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    version_id = Upload(s3, bucket, "k").put(1, b"x").complete()["VersionId"]
    assert version_id == s3.head_object(Bucket=bucket, Key="k")["VersionId"] != "null"
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Suspended"})
    assert Upload(s3, bucket, "k").put(1, b"x").complete()["VersionId"] == "null"


def test_encryption_comes_back_under_s3s_names(stack, s3, bucket):
    kms = {"ServerSideEncryption": "aws:kms", "SSEKMSKeyId": "key-1"}
    for asked in [{"ServerSideEncryption": "AES256"}] + [kms] * (stack.dialect != "jss"):
        upload = Upload(s3, bucket, "k", **asked).put(1, b"x")
        replies = (
            upload.created,
            upload.replies[1],
            upload.complete(),
            s3.head_object(**upload.object),
        )
        for reply in replies:
            assert {name: reply.get(name) for name in asked} == asked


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


@pytest.mark.on("oss", "jss", "s3")  # COS: tests/complete/test_gaps.py
def test_parts_1_5_and_8(stack, s3, bucket):
    upload = Upload(s3, bucket, "k")
    for number, size in ((1, stack.min_part), (5, stack.min_part), (8, 3)):
        upload.put(number, random_bytes(size))
    assert upload.complete()["ETag"].endswith('-3"')
    assert upload.stored() == upload.data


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

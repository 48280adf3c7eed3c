"""Requests that S3 takes, though they hold something needless or old-fashioned."""

import pytest

from tests.support.clients import boto_client, refusal


@pytest.mark.needs("attributes")
def test_headers_that_mean_nothing_to_the_operation(place, raw):
    odd = {
        "x-amz-metadata-directive": "REPLACE",
        "x-amz-not-invented-yet": "1",
        "x-amz-object-lock-legal-hold": "OFF",
        "x-amz-meta-a": "b",
    }
    assert raw.request("PUT", place.path(), b"data", odd).status == 200
    assert place.head()["Metadata"] == {"a": "b"}
    odd |= {"x-amz-acl": "nonsense", "x-amz-storage-class": "X", "x-amz-checksum-crc32": "AAAAAQ=="}
    assert raw.request("GET", place.path(), b"a body", odd).body == b"data"
    listing = f"/{place.bucket}?prefix={place.prefix.replace('/', '%2F')}"
    assert raw.request("GET", listing, b"", odd | {"If-None-Match": "*"}).status == 200
    upload = place.upload("parts")
    del odd["x-amz-checksum-crc32"]
    assert raw.request("PUT", upload.target + "&partNumber=1", b"x", odd).status == 200
    odd |= {"x-amz-bypass-governance-retention": "true"}
    assert raw.request("DELETE", place.path(), b"", odd).status == 204


@pytest.mark.parametrize("root", ["CompletedMultipartUpload", "MultipartUpload"])
def test_complete_with_the_root_of_an_early_sdk(place, raw, root):
    upload = place.upload().put(1, b"data")
    body = upload.xml.replace(b"CompleteMultipartUpload", root.encode())
    assert raw.request("POST", upload.target, body).text_of("ETag")
    assert upload.stored() == b"data"


@pytest.mark.parametrize("payload_hash", [None, "UNSIGNED-PAYLOAD"])
def test_a_plain_body_that_is_called_aws_chunked(place, raw, payload_hash):
    headers = {"Content-Encoding": "aws-chunked"}
    assert raw.request("PUT", place.path(), b"4\r\ndata", headers, payload_hash).status == 200
    assert raw.request("GET", place.path()).body == b"4\r\ndata"


@pytest.mark.parametrize("version", ["s3v4", "s3"])
def test_the_header_that_cloudfront_adds(place, raw, version):
    place.put("k", b"data")
    client = boto_client(raw.url, raw.access_key, raw.secret_key, signature_version=version)
    target = client.generate_presigned_url("get_object", place.at()).removeprefix(raw.url)
    assert raw.send("GET", target, b"", {"x-amz-cf-id": "abc=="}).body == b"data"
    assert raw.send("GET", target, b"", {"x-amz-acl": "public-read"}).status == 403


def test_the_expected_owner(place):
    denied = (403, "AccessDenied")
    assert refusal(place.put, ExpectedBucketOwner="111122223333") == denied
    assert refusal(place.head)[0] == 404
    place.put()
    assert refusal(place.copy, "k", "copy", ExpectedSourceBucketOwner="1") == denied


@pytest.mark.needs("whole_bucket")
def test_the_owner_that_the_acl_names_is_the_expected_one(place, s3):
    owner = s3.get_bucket_acl(Bucket=place.bucket)["Owner"]["ID"]
    assert "Contents" not in s3.list_objects_v2(**place.under(), ExpectedBucketOwner=owner)
    place.put(ExpectedBucketOwner=owner)
    place.copy("k", "copy", ExpectedSourceBucketOwner=owner)
    assert place.read("copy") == b"x"

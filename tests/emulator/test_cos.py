"""The COS emulator, driven by cos-python-sdk-v5."""

import base64
import hashlib
import os
import re
from contextlib import contextmanager
from urllib.parse import urlsplit

import pytest
from qcloud_cos import CosServiceError

from .harness import BUCKETS, read_reply

B = BUCKETS["cos"]
MIB = 1024 * 1024


@pytest.fixture
def sdk(cos):
    return cos.cos_sdk()


@contextmanager
def refused(status, code):
    with pytest.raises(CosServiceError) as caught:
        yield
    assert (caught.value.get_status_code(), caught.value.get_error_code()) == (status, code)


def read(sdk, key, **options):
    return sdk.get_object(B, key, **options)["Body"].get_raw_stream().read()


def source(key, **more):
    return {"Bucket": B, "Key": key, "Region": "ap-beijing", **more}


def test_buckets(cos, sdk):
    sdk.create_bucket("zones-1250000000", BucketAZConfig="MAZ")
    assert sdk.head_bucket("zones-1250000000")["x-cos-bucket-az-type"] == "MAZ"
    assert sdk.head_bucket(B)["x-cos-bucket-region"] == "ap-beijing"
    assert sdk.get_bucket_location(B)["LocationConstraint"] == "cos.ap-beijing"
    first = sdk.list_buckets(MaxKeys=1)
    assert (first["IsTruncated"], first["NextMarker"]) == ("true", B)
    (second,) = sdk.list_buckets(Marker=B)["Buckets"]["Bucket"]
    assert second["Name"] == "zones-1250000000"
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ", second["CreationDate"])
    with refused(409, "BucketAlreadyOwnedByYou"):
        sdk.create_bucket(B)
    sdk.create_multipart_upload(B, "unfinished")
    with refused(409, "BucketNotEmpty"):
        sdk.delete_bucket(B)
    sdk.delete_bucket("zones-1250000000")
    assert not sdk.bucket_exists("zones-1250000000")


def test_bucket_names(cos):
    assert cos.call("PUT", bucket="photos").error == (400, "InvalidBucketName")
    assert cos.call("PUT", bucket="a" * 21 + "-1250000000").status == 200
    assert cos.call("PUT", bucket="a" * 22 + "-1250000000").error == (400, "BucketNameTooLong")
    cos.settings.behaviours.add("long-bucket-names")
    assert cos.call("PUT", bucket="a" * 22 + "-1250000000").status == 200
    cos.settings.appid = "1250000000"
    assert cos.call("PUT", bucket="photos-999").error == (403, "AccessDenied")


def test_object_matches_the_vendors_sample(sdk):
    put = sdk.put_object(
        B,
        b"[Object Content]",
        "a b+中",
        EnableMD5=True,
        Metadata={"x-cos-meta-by": "a_b"},
        ContentType="image/jpeg",
        CacheControl="no-cache",
        ContentLanguage="de",
    )
    head = sdk.head_object(B, "a b+中")
    for headers in (put, head):
        assert headers["ETag"] == '"ee8de918d05640145b18f70f4c3aa602"'
        assert headers["x-cos-hash-crc64ecma"] == "16749565679157681890"
    assert (head["x-cos-meta-by"], head["Cache-Control"]) == ("a_b", "no-cache")
    assert not {"x-cos-storage-class", "Content-Language", "x-cos-version-id"} & head.keys()
    assert read(sdk, "a b+中", Range="bytes=1-6") == b"Object"
    assert read(sdk, "a b+中", Range="bytes=-8") == b"Content]"
    assert sdk.get_object(B, "a b+中", ResponseContentType="a/b")["Content-Type"] == "a/b"
    with refused(416, "InvalidRange"):
        read(sdk, "a b+中", Range="bytes=16-")
    with refused(412, "PreconditionFailed"):
        read(sdk, "a b+中", IfMatch='"other"')
    sdk.delete_object(B, "a b+中")
    with refused(404, "NoSuchKey"):
        sdk.delete_object(B, "a b+中")


def test_listing(cos, sdk):
    for key in ("a b", "dir/1", "dir/2", "z+\x01"):
        sdk.put_object(B, b"", key)
    page = sdk.list_objects(B, Delimiter="/", MaxKeys=2)
    assert (page["NextMarker"], page["CommonPrefixes"]) == ("dir/", [{"Prefix": "dir/"}])
    rest = sdk.list_objects(B, Delimiter="/", Marker="dir/")
    assert ([c["Key"] for c in rest["Contents"]], "CommonPrefixes" in rest) == (["z+\x01"], False)
    raw = cos.call("GET", query={"encoding-type": "url"}).body
    assert b"<Key>a%20b</Key>" in raw and b"<Key>dir/1</Key>" in raw
    assert b"<VersionId/>" in cos.call("GET", query={"versions": ""}).body
    with refused(400, "InvalidDelimiter"):
        sdk.list_objects(B, Delimiter="--")
    assert cos.call("GET", query={"list-type": "2"}).error == (501, "NotImplemented")


def test_versions(sdk):
    sdk.put_object(B, b"before", "k")
    sdk.put_bucket_versioning(B, "Enabled")
    assert sdk.get_bucket_versioning(B)["Status"] == "Enabled"
    version = sdk.put_object(B, b"during", "k")["x-cos-version-id"]
    marker = sdk.delete_object(B, "k")
    assert marker["x-cos-delete-marker"] == "true"
    with refused(404, "NoSuchKey"):
        read(sdk, "k", VersionId=marker["x-cos-version-id"])
    assert read(sdk, "k", VersionId="null") == b"before"
    sdk.put_bucket_versioning(B, "Suspended")
    assert "x-cos-version-id" not in sdk.put_object(B, b"after", "k")
    listing = sdk.list_objects_versions(B)
    assert [(v["VersionId"], v["IsLatest"]) for v in listing["Version"]] == [
        ("null", "true"),
        (version, "false"),
    ]
    assert len(listing["DeleteMarker"]) == 1
    assert sdk.copy_object(B, "copy", source("k", VersionId=version))["VersionId"] == "null"
    assert read(sdk, "copy") == b"during"


def test_copy(sdk):
    sdk.put_object(
        B, b"123456789", "s 1", Metadata={"x-cos-meta-a": "1"}, StorageClass="STANDARD_IA"
    )
    assert sdk.copy_object(B, "copy", source("s 1"))["CRC64"] == "11051210869376104954"
    head = sdk.head_object(B, "copy")
    assert (head["x-cos-meta-a"], head.get("x-cos-storage-class")) == ("1", None)
    with refused(400, "InvalidRequest"):
        sdk.copy_object(B, "copy", source("copy"))
    sdk.copy_object(B, "copy", source("copy"), "Replaced", Metadata={"x-cos-meta-a": "2"})
    assert sdk.head_object(B, "copy")["x-cos-meta-a"] == "2"
    with refused(404, "NoSuchCopySource"):
        sdk.copy_object(B, "copy", source("missing"))
    with refused(412, "PreconditionFailed"):
        sdk.copy_object(B, "copy", source("s 1"), CopySourceIfNoneMatch=head["ETag"])


def test_multipart(cos, sdk):
    data = os.urandom(MIB + 10)
    whole = sdk.put_object(B, data, "whole")
    upload = sdk.create_multipart_upload(B, "big")["UploadId"]
    assert re.fullmatch("[0-9a-f]{74}", upload)
    last = sdk.upload_part_copy(B, "big", 2, upload, source("whole"), f"bytes={MIB}-{MIB + 9}")
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d", last["LastModified"])
    first = sdk.upload_part(B, "big", data[:MIB], 1, upload)
    assert sdk.list_parts(B, "big", upload, MaxParts=1)["NextPartNumberMarker"] == "1"
    (listed,) = sdk.list_multipart_uploads(B)["Upload"]
    assert re.fullmatch(r"\w{3} \w{3} [ \d]\d \d\d:\d\d:\d\d \d{4}", listed["Initiated"])
    parts = [{"PartNumber": n, "ETag": part["ETag"]} for n, part in ((1, first), (2, last))]
    cos.settings.merge_seconds = 0.25
    done = sdk.complete_multipart_upload(B, "big", upload, {"Part": parts})
    digests = hashlib.md5(data[:MIB]).digest() + hashlib.md5(data[MIB:]).digest()
    assert re.fullmatch('"[0-9a-f]{32}-2"', done["ETag"])
    assert hashlib.md5(digests).hexdigest() not in done["ETag"]
    assert done["x-cos-hash-crc64ecma"] == whole["x-cos-hash-crc64ecma"]
    assert read(sdk, "big", Range=f"bytes={MIB - 5}-{MIB + 4}") == data[MIB - 5 : MIB + 5]
    with refused(404, "NoSuchUpload"):
        sdk.abort_multipart_upload(B, "big", upload)


def test_resumable_transfers(sdk, tmp_path):
    data = os.urandom(3 * MIB + 1)
    (tmp_path / "up").write_bytes(data)
    sdk.upload_file(B, "big", str(tmp_path / "up"), PartSize=1, EnableMD5=True)
    sdk.download_file(
        B, "big", str(tmp_path / "down"), PartSize=1, EnableCRC=True, DumpRecordDir=str(tmp_path)
    )
    assert (tmp_path / "down").read_bytes() == data


def test_delete_objects(sdk):
    sdk.put_object(B, b"", "a")
    sdk.put_object(B, b"", "b")
    result = sdk.delete_objects(B, {"Quiet": "false", "Object": [{"Key": "a"}, {"Key": "/b"}]})
    assert result["Deleted"] == [{"Key": "a"}, {"Key": "/b"}]
    assert (sdk.object_exists(B, "a"), sdk.object_exists(B, "b")) == (False, True)
    quiet = sdk.delete_objects(B, {"Quiet": "true", "Object": [{"Key": "b"}]})
    assert ("Deleted" in quiet, sdk.object_exists(B, "b")) == (False, False)
    with refused(400, "MalformedXML"):
        sdk.delete_objects(B, {"Object": [{"Key": "b"}]})


def test_tags_acl_and_restore(cos, sdk):
    sdk.put_object(B, b"cold", "k", StorageClass="ARCHIVE")
    with refused(404, "NoSuchTagSet"):
        sdk.get_object_tagging(B, "k")
    tags = {"TagSet": {"Tag": [{"Key": "who", "Value": "a@b"}]}}
    sdk.put_object_tagging(B, "k", tags)
    assert sdk.get_object_tagging(B, "k")["TagSet"] == tags["TagSet"]
    with refused(400, "InvalidTag"):
        sdk.put_object_tagging(B, "k", {"TagSet": {"Tag": [{"Key": "empty", "Value": ""}]}})
    assert sdk.get_object_acl(B, "k")["CannedACL"] == "default"
    sdk.put_object_acl(B, "k", ACL="public-read")
    assert sdk.get_object_acl(B, "k")["CannedACL"] == "public-read"
    with refused(403, "InvalidObjectState"):
        read(sdk, "k")
    with refused(400, "MalformedXML"):
        sdk.restore_object(B, "k", {"Days": 1, "GlacierJobParameters": {"Tier": "Bulk"}})
    sdk.restore_object(B, "k", {"Days": 1, "CASJobParameters": {"Tier": "Bulk"}})
    assert read(sdk, "k") == b"cold"


def test_encryption(sdk):
    md5 = f'"{hashlib.md5(b"secret").hexdigest()}"'
    assert sdk.put_object(B, b"secret", "k", ServerSideEncryption="AES256")["ETag"] == md5
    kms = sdk.put_object(B, b"secret", "k", ServerSideEncryption="cos/kms", SSEKMSKeyId="mine")
    assert kms["ETag"] != md5
    assert kms["x-cos-server-side-encryption-cos-kms-key-id"] == "mine"
    customer = {
        "SSECustomerAlgorithm": "AES256",
        "SSECustomerKey": base64.b64encode(b"k" * 32).decode(),
        "SSECustomerKeyMD5": base64.b64encode(hashlib.md5(b"k" * 32).digest()).decode(),
    }
    assert sdk.put_object(B, b"secret", "k", **customer)["ETag"] != md5
    assert read(sdk, "k", **customer) == b"secret"
    with refused(400, "SsecDecryptHeaderInvalid"):
        read(sdk, "k")


def test_credentials(cos, sdk):
    with refused(403, "SignatureDoesNotMatch"):
        cos.cos_sdk(SecretKey="wrong").list_objects(B)
    sdk.put_object(B, b"hello", "k")
    host = {"Host": f"{B}.cos.test"}
    url = urlsplit(sdk.get_presigned_download_url(B, "k", Headers=host))
    reply = read_reply(cos.send_as_is("GET", f"{url.path}?{url.query}", host))
    assert reply.body == b"hello"
    cos.settings.security_token = "token/+="
    assert read(cos.cos_sdk(Token="token/+="), "k") == b"hello"
    with refused(403, "InvalidAccessKeyId"):
        read(sdk, "k")


@pytest.mark.parametrize("header", ["Range", "Content-Type", "x-cos-meta-a"])
def test_strict_signature_mode(cos, header):
    assert cos.call("GET", unsigned={header: "x"}).error == (403, "AccessDenied")


def test_parameters_must_be_signed(cos):
    with refused(403, "AccessDenied"):
        cos.cos_sdk(SignParams=False).list_objects(B, Prefix="a")

"""What the vendors do that S3 does not, hidden from clients or named in an error."""

import random
from urllib.parse import quote

import oss2
import pytest

from tests.support.clients import failure, refusal
from tests.support.proxy import answer, vendor_error
from tests.support.stack import REGIONS, VENDOR_ACCESS_KEY, VENDOR_SECRET_KEY
from tests.support.uploads import Upload

KEYS = ["a", "a-", "a/", "a/b/c", "a/b/d", "a/b0", "a/c", "a0/x", "b/c/d/e", "c"]


def oss_sdk(stack, bucket):
    auth, proxies = (
        oss2.AuthV4(VENDOR_ACCESS_KEY, VENDOR_SECRET_KEY),
        {"http": f"http://{stack.vendor.address}"},
    )
    return oss2.Bucket(auth, "http://oss.test", bucket, region=REGIONS["oss"], proxies=proxies)


@pytest.mark.on("cos")
def test_a_bucket_that_groups_unasked_is_walked_in_key_order(stack, bucket):
    stack.emulator.behaviours = {"ofs-bucket"}
    s3 = stack.another_gateway().s3
    for key in KEYS[:-1]:
        s3.put_object(Bucket=bucket, Key=key)
    upload = Upload(s3, bucket, KEYS[-1], ChecksumAlgorithm="CRC32").put(1, b"x")
    upload.complete()
    for size in (1, 3, 1000):
        pages = s3.get_paginator("list_objects_v2").paginate(
            Bucket=bucket, PaginationConfig={"PageSize": size}
        )
        assert list(pages.search("Contents[].Key")) == KEYS
    unaware = stack.another_gateway().s3  # its first page starts inside the last folder
    assert [
        row["Key"] for row in unaware.list_objects_v2(Bucket=bucket, StartAfter="b/a")["Contents"]
    ] == KEYS[-2:]
    assert [row["Key"] for row in s3.list_objects(Bucket=bucket, Prefix="a/b")["Contents"]] == KEYS[
        3:6
    ]
    assert s3.list_objects(Bucket=bucket, Delimiter="d")["CommonPrefixes"] == [
        {"Prefix": "a/b/d"},
        {"Prefix": "b/c/d"},
    ]
    s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": key} for key in KEYS]})
    s3.delete_bucket(Bucket=bucket)


@pytest.mark.on("cos")
def test_both_spellings_of_common_prefixes(stack, s3, bucket):
    Upload(s3, bucket, "folder/k")
    stack.emulator.behaviours = {"misspelt-common-prefixes"}
    assert s3.list_multipart_uploads(Bucket=bucket, Delimiter="/")["CommonPrefixes"] == [
        {"Prefix": "folder/"}
    ]


@pytest.mark.on("cos")
@pytest.mark.parametrize("status", [301, 302, 307])
def test_a_redirect_to_the_origin_is_a_missing_key(stack, s3, bucket, status):
    stack.emulator.behaviours = {f"origin-pull-{status}"}
    assert refusal(s3.get_object, Bucket=bucket, Key="k") == (404, "NoSuchKey")
    assert refusal(s3.head_object, Bucket=bucket, Key="k")[0] == 404
    Upload(s3, bucket, "k").put(1, b"x").complete()

    elsewhere = f"https://{stack.vendor.vendor_name(bucket)}.cos.ap-shanghai.myqcloud.com/k"
    stack.proxy.on(lambda each: True, answer(status, Location=elsewhere, x_cos_request_id="1"))
    assert refusal(s3.get_object, Bucket=bucket, Key="k") == (500, "InternalError")


@pytest.mark.on("cos")
def test_an_app_is_downloaded_through_a_custom_domain(stack, s3, bucket):
    stack.emulator.behaviours = {"restricted-downloads"}
    stack.emulator.cnames["download.test"] = stack.vendor.vendor_name(bucket)
    where = {"Bucket": bucket, "Key": "app.apk"}
    s3.put_object(**where, Body=b"app")
    error = failure(s3.get_object, **where)["Error"]
    assert (error["Code"], "cnames" in error["Message"]) == ("AccessDenied", True)
    for name in (bucket, stack.vendor.vendor_name(bucket)):
        through_cname = stack.another_gateway({"cnames": {name: "download.test"}}).s3
        assert through_cname.get_object(**where)["Body"].read() == b"app"


@pytest.mark.on("cos", "oss")
@pytest.mark.parametrize("way", ["put", "multipart"])
def test_a_long_chinese_file_name(stack, s3, bucket, way):
    if stack.dialect == "cos":
        stack.emulator.behaviours = {"restricted-downloads"}
    draw = random.Random(1)
    name = quote("".join(chr(draw.randrange(0x4E00, 0x9FA5)) for _ in range(135)))
    given = {"ContentDisposition": f"attachment; filename=\"{name}\"; filename*=UTF-8''{name}"}
    if way == "put":
        s3.put_object(Bucket=bucket, Key="k", **given)
    else:
        Upload(s3, bucket, "k", **given).put(1, b"x").complete()
    head = s3.head_object(Bucket=bucket, Key="k")
    assert (head["ContentDisposition"], head["Metadata"]) == (given["ContentDisposition"], {})


@pytest.mark.on("cos")
def test_metadata_that_does_not_fit_is_refused_with_the_true_limit(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Metadata={"a": "x" * 2047})
    error = failure(Upload, s3, bucket, "k", Metadata={"a": "x" * 2039})["Error"]
    assert error["Code"] == "MetadataTooLarge"
    room = int(error["MaxSizeAllowed"])
    Upload(s3, bucket, "k", Metadata={"a": "x" * (room - 1)}).put(1, b"x").complete()
    assert refusal(Upload, s3, bucket, "k", Metadata={"a": "x" * room}) == (400, "MetadataTooLarge")


@pytest.mark.on("oss")
@pytest.mark.parametrize(
    ("storage_class", "has_tier"), [("GLACIER", False), ("DEEP_ARCHIVE", True)]
)
def test_a_restore_with_a_tier(stack, s3, bucket, storage_class, has_tier):
    s3.put_object(Bucket=bucket, Key="k", Body=b"cold", StorageClass=storage_class)
    s3.restore_object(
        Bucket=bucket, Key="k", RestoreRequest={"Days": 1, "GlacierJobParameters": {"Tier": "Bulk"}}
    )
    assert (b"Bulk" in stack.proxy.seen[-1].body) == has_tier
    assert s3.get_object(Bucket=bucket, Key="k")["Body"].read() == b"cold"


@pytest.mark.on("oss")
def test_an_appended_objects_etag_does_not_pass_for_an_md5(stack, s3, bucket):
    sdk, where = oss_sdk(stack, bucket), {"Bucket": bucket, "Key": "log"}
    sdk.append_object("log", sdk.append_object("log", 0, b"one").next_position, b"two")
    etag = s3.head_object(**where)["ETag"]
    assert etag.endswith('-1"')
    assert s3.list_objects_v2(Bucket=bucket)["Contents"][0]["ETag"] == etag
    assert s3.get_object(**where, IfMatch=etag, PartNumber=1)["Body"].read() == b"onetwo"
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    assert s3.list_object_versions(Bucket=bucket)["Versions"][0]["ETag"] == etag


@pytest.mark.on("oss")
@pytest.mark.parametrize("source", ["link", "appended"])
def test_links_and_appended_objects_are_copied_by_their_bytes(stack, s3, bucket, source):
    sdk = oss_sdk(stack, bucket)
    sdk.put_object("target", b"bytes")
    sdk.put_symlink("target", "link")
    sdk.append_object("appended", 0, b"bytes")
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    s3.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/{source}")
    upload = Upload(s3, bucket, "parts")
    part = s3.upload_part_copy(**upload.where, PartNumber=1, CopySource=f"{bucket}/{source}")
    upload.complete([{"PartNumber": 1, "ETag": part["CopyPartResult"]["ETag"]}])
    sdk.put_object("target", b"changed")
    assert s3.get_object(Bucket=bucket, Key="copy")["Body"].read() == upload.stored() == b"bytes"


@pytest.mark.on("s3")
def test_a_store_without_versioning(stack, s3, bucket):
    stack.proxy.on(lambda each: "version" in each.target, vendor_error("s3", 501, "NotImplemented"))
    assert "Status" not in s3.get_bucket_versioning(Bucket=bucket)
    s3.abort_multipart_upload(**Upload(s3, bucket, "k").where)
    assert stack.vendor_keys(bucket) == []
    Upload(s3, bucket, "k").put(1, b"x").complete()
    assert s3.list_object_versions(Bucket=bucket)["Versions"][0]["VersionId"] == "null"
    s3.delete_object(Bucket=bucket, Key="k")
    s3.delete_bucket(Bucket=bucket)


@pytest.mark.on("s3")
def test_a_store_that_ignores_conditions(stack, s3, bucket, tmp_path):
    where, backend = {"Bucket": bucket, "Key": "k"}, {"honours_conditions": False}
    s3.put_object(**where, Body=b"old")
    unlocked = stack.another_gateway(backend).s3
    locked = stack.another_gateway(backend, locks={"file": str(tmp_path / "locks")}).s3
    stack.proxy.reset()
    for client, expected in ((unlocked, 501), (locked, 412)):
        assert refusal(client.put_object, **where, IfNoneMatch="*")[0] == expected
        assert refusal(client.delete_object, **where, IfMatch='"other"')[0] == expected
    locked.put_object(**where, Body=b"new", IfMatch=s3.head_object(**where)["ETag"])
    assert not any("If-Match" in each.headers for each in stack.proxy.seen)

"""Puts, gets and deletes, the same on every dialect."""

import hashlib
from base64 import b64encode
from datetime import timedelta
from email.header import decode_header
from urllib.parse import quote

import pytest

from tests.support.clients import refusal
from tests.support.uploads import Upload, random_bytes

AWKWARD_KEYS = [
    "a b/ c ",
    "a+b",
    "100% a%2Fb%20",
    "what?x=1&y#z",
    "a//b//",
    "文档/报告 (1).pdf",
    "a:b;c=d,e@f$g*'!~",
    '<&">',
    "😀",
]
CONTENT_HEADERS = {
    "ContentType": "text/html; charset=utf-8",
    "CacheControl": "public, max-age=31536000, stale-while-revalidate=60",
    "ContentDisposition": 'inline; filename="50% of a b.html"',
    "ContentEncoding": "gzip",
    "ContentLanguage": "zh-CN",
}
METADATA = {
    "mtime": "1700000000.5",
    "s3cmd_attrs": "uid:0/gid:0",
    "a.b": "x  y",
    "s3gw-upload": "m",
}


@pytest.mark.parametrize("key", AWKWARD_KEYS)
@pytest.mark.quick_on("cos", "oss", "jss")
def test_awkward_key_survives_every_operation(s3, bucket, key):
    check_every_operation(s3, bucket, key)


@pytest.mark.on("cos", "oss", "jss")  # moto has no route for them
def test_line_breaks_in_a_key(s3, bucket):
    check_every_operation(s3, bucket, "line\nbreak\r\ttab")


def check_every_operation(s3, bucket, key):
    s3.put_object(Bucket=bucket, Key=key, Body=b"put")
    assert s3.get_object(Bucket=bucket, Key=key)["Body"].read() == b"put"
    upload = Upload(s3, bucket, key).put(1, b"multipart")
    assert upload.created["Key"] == key
    assert [each["Key"] for each in s3.list_multipart_uploads(Bucket=bucket)["Uploads"]] == [key]
    assert upload.complete()["Key"] == key
    assert [each["Key"] for each in s3.list_objects_v2(Bucket=bucket)["Contents"]] == [key]
    s3.copy_object(Bucket=bucket, Key="copy", CopySource={"Bucket": bucket, "Key": key})
    assert s3.get_object(Bucket=bucket, Key="copy")["Body"].read() == b"multipart"
    deleted = s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": key}]})
    assert deleted["Deleted"] == [{"Key": key}]
    assert refusal(s3.get_object, Bucket=bucket, Key=key) == (404, "NoSuchKey")


@pytest.mark.parametrize("size", [0, 1, 65536, 65537, 3_000_000])
def test_put_and_get_agree_on_bytes_and_etag(s3, bucket, size):
    data = random_bytes(size)
    etag = f'"{hashlib.md5(data).hexdigest()}"'
    assert s3.put_object(Bucket=bucket, Key="k", Body=data)["ETag"] == etag
    got = s3.get_object(Bucket=bucket, Key="k")
    assert (got["Body"].read(), got["ETag"], got["ContentLength"]) == (data, etag, size)
    head = s3.head_object(Bucket=bucket, Key="k")
    listed = s3.list_objects(Bucket=bucket)["Contents"][0]
    assert (head["ETag"], head["ContentLength"]) == (listed["ETag"], listed["Size"]) == (etag, size)
    assert head["LastModified"] == listed["LastModified"]


@pytest.mark.parametrize("way", ["put", "multipart", "copy"])
def test_metadata_and_content_headers_survive(s3, bucket, way):
    given = {**CONTENT_HEADERS, "Metadata": METADATA}
    if way == "multipart":
        Upload(s3, bucket, "k", **given).put(1, b"not really gzip").complete()
    else:
        s3.put_object(
            Bucket=bucket, Key="k" if way == "put" else "s", Body=b"not really gzip", **given
        )
    if way == "copy":
        s3.copy_object(Bucket=bucket, Key="k", CopySource=f"{bucket}/s")
    got = s3.get_object(Bucket=bucket, Key="k")
    assert got["Body"].read() == b"not really gzip"
    for reply in (got, s3.head_object(Bucket=bucket, Key="k")):
        assert {name: reply.get(name) for name in given} == given


def test_a_plain_object_shows_nothing_of_the_vendor(raw, s3, bucket):
    s3.put_object(Bucket=bucket, Key="page.html", Body=b"x" * 2000, Metadata={"old": "1"})
    raw.request("PUT", f"/{bucket}/page.html", b"x" * 2000)
    answer = raw.request("GET", f"/{bucket}/page.html", headers={"Accept-Encoding": "gzip"})
    assert answer.body == b"x" * 2000
    assert answer.headers["Content-Type"] == "binary/octet-stream"
    assert {name.lower() for name in answer.headers} == {
        *("server", "date", "x-amz-request-id", "etag", "last-modified", "accept-ranges"),
        *("content-type", "content-length"),
    }


def test_non_ascii_metadata_comes_back_as_s3_encodes_it(raw, bucket):
    headers = {"x-amz-meta-title": "报告 é", "Content-Disposition": 'attachment; filename="报告"'}
    assert raw.request("PUT", f"/{bucket}/k", b"x", headers).status == 200
    [(value, charset)] = decode_header(
        raw.request("HEAD", f"/{bucket}/k").headers["x-amz-meta-title"]
    )
    assert value.decode(charset) == "报告 é"


def test_metadata_over_2_kib_is_refused(s3, bucket):
    big = {"a": "x" * 2048}
    assert refusal(s3.put_object, Bucket=bucket, Key="k", Metadata=big) == (400, "MetadataTooLarge")


RANGES = {
    "bytes=0-0": (0, 1),
    "bytes=2-9": (2, 10),
    "bytes=30-": (30, 32),
    "bytes=2-64": (2, 32),
    "bytes=-5": (27, 32),
    "bytes=-99": (0, 32),
    "bytes=0-99999999999999999999999": (0, 32),
}


@pytest.mark.parametrize("vendor_ignores_ranges", [False, True])
def test_ranges(stack, raw, bucket, vendor_ignores_ranges):
    data = bytes(range(32))
    raw.request("PUT", f"/{bucket}/k", data)
    raw.request("PUT", f"/{bucket}/empty")
    if vendor_ignores_ranges and stack.emulator:
        stack.emulator.behaviours = {"ignore-range"}

    def ask(method, header, key="k"):
        return raw.request(method, f"/{bucket}/{key}", headers={"Range": header})

    for header, (start, stop) in RANGES.items():
        for method, body in (("GET", data[start:stop]), ("HEAD", b"")):
            answer = ask(method, header)
            assert (answer.status, answer.body) == (206, body), header
            assert answer.headers["Content-Range"] == f"bytes {start}-{stop - 1}/32"
            assert answer.headers["Content-Length"] == str(stop - start)
    for header in ("bytes=9-2", "bytes=0-1,4-5", "lines=1-2", "bytes=x"):
        answer = ask("GET", header)
        assert (answer.status, answer.body) == (200, data)
    for header in ("bytes=32-", "bytes=40-50", "bytes=-0"):
        assert ask("GET", header).outcome == (416, "InvalidRange")
    for header in ("bytes=0-", "bytes=0-9"):
        answer = ask("GET", header, "empty")
        assert (*answer.outcome, answer.text_of("ActualObjectSize")) == (416, "InvalidRange", "0")


def test_if_range_gives_the_whole_object_once_it_has_changed(raw, bucket):
    etag = raw.request("PUT", f"/{bucket}/k", b"0123456789").headers["ETag"]
    for validator, expected in ((etag, b"12"), ('"other"', b"0123456789")):
        headers = {"Range": "bytes=1-2", "If-Range": validator}
        assert raw.request("GET", f"/{bucket}/k", headers=headers).body == expected


@pytest.mark.parametrize("method", ["get_object", "head_object"])
def test_read_conditions_and_their_precedence(s3, bucket, method):
    etag = Upload(s3, bucket, "k").put(1, b"data").complete()["ETag"]
    modified = s3.head_object(Bucket=bucket, Key="k")["LastModified"]
    before = modified - timedelta(hours=1)
    cases = [
        ({"IfMatch": etag}, 200),
        ({"IfMatch": f'"other", {etag.upper()}'}, 200),
        ({"IfMatch": '"other"'}, 412),
        ({"IfNoneMatch": etag}, 304),
        ({"IfNoneMatch": "*"}, 304),
        ({"IfModifiedSince": modified}, 304),
        ({"IfModifiedSince": before}, 200),
        ({"IfUnmodifiedSince": modified}, 200),
        ({"IfUnmodifiedSince": before}, 412),
        ({"IfMatch": etag, "IfUnmodifiedSince": before}, 200),
        ({"IfNoneMatch": etag, "IfModifiedSince": before}, 304),
        ({"IfNoneMatch": '"other"', "IfModifiedSince": modified}, 200),
        ({"IfMatch": '"other"', "IfNoneMatch": etag}, 412),
        ({"IfMatch": '"other"', "Range": "bytes=99-"}, 412),
    ]
    call = getattr(s3, method)
    for conditions, status in cases:
        if status == 200:
            assert call(Bucket=bucket, Key="k", **conditions)["ETag"] == etag
        else:
            assert refusal(call, Bucket=bucket, Key="k", **conditions)[0] == status, conditions


def test_response_overrides(s3, raw, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"x", ContentType="text/plain")
    overrides = {f"Response{name}": value for name, value in CONTENT_HEADERS.items()}
    got = s3.get_object(Bucket=bucket, Key="k", **overrides)
    assert {name: got[name] for name in CONTENT_HEADERS} == CONTENT_HEADERS
    split = quote("a\r\nSet-Cookie: b", safe="")
    answer = raw.request("GET", f"/{bucket}/k?response-content-type={split}")
    assert answer.outcome == (400, "InvalidArgument")


def test_an_object_in_one_piece_has_one_part(s3, bucket):
    s3.put_object(Bucket=bucket, Key="plain", Body=b"data")
    assert s3.get_object(Bucket=bucket, Key="plain", PartNumber=1)["Body"].read() == b"data"
    assert refusal(s3.get_object, Bucket=bucket, Key="plain", PartNumber=2)[0] == 416


def test_missing_things(s3, bucket):
    assert refusal(s3.get_object, Bucket=bucket, Key="k") == (404, "NoSuchKey")
    assert refusal(s3.head_object, Bucket=bucket, Key="k")[0] == 404
    assert s3.delete_object(Bucket=bucket, Key="k")["ResponseMetadata"]["HTTPStatusCode"] == 204
    for call in (s3.get_object, s3.put_object, s3.delete_object, s3.create_multipart_upload):
        assert refusal(call, Bucket="no-such-bucket", Key="k") == (404, "NoSuchBucket")


def test_tagging(s3, bucket):
    def tags(key="k"):
        found = s3.get_object_tagging(Bucket=bucket, Key=key)["TagSet"]
        return {tag["Key"]: tag["Value"] for tag in found}

    s3.put_object(Bucket=bucket, Key="k", Body=b"x", Tagging="a=1&b%20c=2%2B2", Metadata={"m": "1"})
    assert tags() == {"a": "1", "b c": "2+2"}
    assert s3.get_object(Bucket=bucket, Key="k")["TagCount"] == 2
    s3.put_object_tagging(Bucket=bucket, Key="k", Tagging={"TagSet": [{"Key": "z", "Value": "9"}]})
    assert tags() == {"z": "9"}
    s3.delete_object_tagging(Bucket=bucket, Key="k")
    assert tags() == {}
    assert s3.head_object(Bucket=bucket, Key="k")["Metadata"] == {"m": "1"}
    Upload(s3, bucket, "parts", Tagging="from=create").put(1, b"x").complete()
    assert tags("parts") == {"from": "create"}
    assert refusal(tags, "missing") == (404, "NoSuchKey")
    assert refusal(s3.put_object, Bucket=bucket, Key="k", Tagging="a=1&a=2") == (400, "InvalidTag")


def test_storage_classes(stack, s3, bucket):
    offered = "REDUCED_REDUNDANCY" if stack.dialect == "jss" else "STANDARD_IA"
    s3.put_object(Bucket=bucket, Key="a", Body=b"x", StorageClass=offered)
    s3.put_object(Bucket=bucket, Key="b", Body=b"x", StorageClass="STANDARD")
    assert s3.head_object(Bucket=bucket, Key="a")["StorageClass"] == offered
    assert "StorageClass" not in s3.head_object(Bucket=bucket, Key="b")
    listed = s3.list_objects_v2(Bucket=bucket)["Contents"]
    assert [each["StorageClass"] for each in listed] == [offered, "STANDARD"]
    unknown = refusal(s3.put_object, Bucket=bucket, Key="c", StorageClass="TAPE")
    assert unknown == (400, "InvalidStorageClass")


@pytest.mark.on("cos", "oss", "s3")
def test_restore(s3, bucket):
    where, request = {"Bucket": bucket, "Key": "k"}, {"RestoreRequest": {"Days": 1}}
    s3.put_object(**where, Body=b"cold", StorageClass="GLACIER")
    assert refusal(s3.get_object, **where) == (403, "InvalidObjectState")
    assert s3.restore_object(**where, **request)["ResponseMetadata"]["HTTPStatusCode"] == 202
    head = s3.head_object(**where)
    assert head["StorageClass"] == "GLACIER"
    assert 'ongoing-request="false"' in head["Restore"]
    assert s3.get_object(**where)["Body"].read() == b"cold"
    s3.put_object(**where, Body=b"warm")
    assert refusal(s3.restore_object, **where, **request)[1] == "InvalidObjectState"


def test_aes256_is_echoed(s3, bucket):
    put = s3.put_object(Bucket=bucket, Key="k", Body=b"x", ServerSideEncryption="AES256")
    head = s3.head_object(Bucket=bucket, Key="k")
    assert put["ServerSideEncryption"] == head["ServerSideEncryption"] == "AES256"


@pytest.mark.on("cos")
def test_customer_key_is_needed_to_read(s3, bucket):
    key = {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": "k" * 32}
    put = s3.put_object(Bucket=bucket, Key="k", Body=b"x", **key)
    assert put["SSECustomerKeyMD5"] == b64encode(hashlib.md5(b"k" * 32).digest()).decode()
    assert s3.get_object(Bucket=bucket, Key="k", **key)["Body"].read() == b"x"
    assert refusal(s3.get_object, Bucket=bucket, Key="k")[0] == 400


@pytest.mark.on("oss", "jss")
def test_customer_key_is_refused_where_it_would_be_ignored(s3, bucket):
    key = {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": "k" * 32}
    assert refusal(s3.put_object, Bucket=bucket, Key="k", **key) == (501, "NotImplemented")
    assert refusal(s3.create_multipart_upload, Bucket=bucket, Key="k", **key)[0] == 501


def test_delete_objects(s3, bucket):
    keys = ["a", " a", "a ", "b"]
    for key in keys:
        s3.put_object(Bucket=bucket, Key=key, Body=b"x")
    asked = [{"Key": key} for key in (" a", "a ", "b", "missing", ".s3-gateway/x")]
    reply = s3.delete_objects(Bucket=bucket, Delete={"Objects": asked})
    assert reply["Deleted"] == asked[:4]
    assert [(each["Key"], each["Code"]) for each in reply["Errors"]] == [
        (".s3-gateway/x", "AccessDenied")
    ]
    assert [each["Key"] for each in s3.list_objects(Bucket=bucket)["Contents"]] == ["a"]
    quiet = s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": "a"}], "Quiet": True})
    assert quiet.keys() == {"ResponseMetadata"}
    missing = refusal(s3.delete_objects, Bucket="no-such-bucket", Delete={"Objects": asked})
    assert missing == (404, "NoSuchBucket")


def test_delete_objects_takes_content_md5_and_needs_some_digest(raw, bucket):
    body = b"<Delete><Object><Key>k</Key></Object></Delete>"
    assert raw.request("POST", f"/{bucket}?delete", body).outcome == (400, "InvalidRequest")
    digest = {"Content-MD5": b64encode(hashlib.md5(body).digest()).decode()}
    assert raw.request("POST", f"/{bucket}?delete", body, digest).text_of("Key") == "k"


@pytest.mark.parametrize(
    ("method", "target", "headers", "named"),
    [
        ("PUT", "/k?retention", {}, "retention"),
        ("PUT", "/k?append&position=0", {}, "append"),
        ("DELETE", "/k?legal-hold", {}, "legal-hold"),
        ("DELETE", "/k?uploadid=1", {}, "uploadid"),
        ("DELETE", "?lifecycle", {}, "lifecycle"),
        ("GET", "?website", {}, "website"),
        ("POST", "/k?select", {}, "select"),
        ("PATCH", "/k", {}, "PATCH"),
        ("PUT", "/k", {"x-amz-object-lock-mode": "COMPLIANCE"}, "x-amz-object-lock-mode"),
        ("PUT", "/k", {"x-amz-grant-read": "id=1"}, "x-amz-grant-read"),
        ("PUT", "/k", {"x-amz-write-offset-bytes": "4"}, "x-amz-write-offset-bytes"),
        ("PUT", "/k", {"Content-Range": "bytes 4-7/8"}, "content-range"),
    ],
)
@pytest.mark.on("oss")
def test_what_is_not_implemented_is_named(stack, raw, bucket, method, target, headers, named):
    stack.proxy.reset()
    answer = raw.request(method, f"/{bucket}{target}", headers=headers)
    assert answer.outcome == (501, "NotImplemented")
    assert named in answer.text_of("Message")
    assert not stack.proxy.seen

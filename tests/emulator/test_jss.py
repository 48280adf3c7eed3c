"""The JSS emulator against the vendor's documented examples."""

import base64
import hashlib
import re

import pytest

from gateway.emulator.merge import derived_digest

HTTP_DATE = r"\w{3}, \d?\d \w{3} \d{4} \d\d:\d\d:\d\d GMT"


def test_buckets(jss):
    (bucket,) = jss.call("GET", bucket="").json["Buckets"]
    assert re.fullmatch(HTTP_DATE, bucket.pop("CreationDate"))
    assert bucket == {"Name": "photos", "Location": "", "maxAge": 0, "crrStatus": 0}
    assert jss.call("PUT").error == (409, "BucketAlreadyOwnedByYou")
    assert jss.call("PUT", bucket="a--b").error == (400, "InvalidBucketName")
    assert jss.call("HEAD").status == 405
    assert jss.call("DELETE").status == 204
    missing = jss.call("GET")
    assert missing.error == (404, "NoSuchBucket")
    assert missing.json.keys() == {"code", "message", "resource", "requestId"}
    assert re.fullmatch("[0-9A-F]{16}", missing.headers["x-jss-request-id"])


def test_bucket_quota(jss):
    jss.settings.behaviours.add("bucket-quota")
    assert [jss.call("PUT", bucket=f"more-{n}").status for n in range(10)] == [201] * 9 + [400]


def test_headers_are_lost_and_added(jss):
    sent = {"Content-Type": "a/b", "Content-Encoding": "br", "x-jss-meta-a": "1", "Expires": "0"}
    etag = jss.call("PUT", "dir/a.txt", headers=sent, body=b"data").headers["ETag"]
    assert etag == f'"{hashlib.md5(b"data").hexdigest()}"'
    reply = jss.call("GET", "dir/a.txt", headers={"If-None-Match": etag})
    assert (reply.status, sent.keys() & set(reply.headers)) == (200, {"Content-Type"})
    assert reply.headers["Cache-Control"] == "max-age=2592000"
    assert reply.headers["Content-Disposition"] == 'inline; filename="a.txt"'
    jss.settings.behaviours.add("keep-metadata")
    jss.call("PUT", "k", headers=sent)
    assert jss.call("HEAD", "k").headers["x-jss-meta-a"] == "1"


@pytest.mark.parametrize(
    ("headers", "code"),
    [
        ({"Content-MD5": base64.b64encode(hashlib.md5().digest()).decode()}, "BadDigest"),
        ({"Transfer-Encoding": "chunked"}, "MissingContentLength"),
        ({"x-jss-server-side-encryption": "AES256"}, "InvalidArgument"),
        ({"x-jss-storage-class": "GLACIER"}, "InvalidArgument"),
        ({"Cache-Control": "x" * 31}, "InvalidArgument"),
    ],
)
def test_refused_puts(jss, headers, code):
    body = b"0\r\n\r\n" if "Transfer-Encoding" in headers else b""
    assert jss.call("PUT", "k", headers=headers, body=body).error == (400, code)


def test_copy_source_is_ignored_and_missing_keys_are_errors(jss):
    jss.call("PUT", "source", body=b"data")
    assert jss.call("PUT", "k", headers={"x-jss-copy-source": "/photos/source"}).status == 200
    assert jss.call("GET", "k").body == b""
    assert jss.call("DELETE", "k").status == 204
    assert jss.call("DELETE", "k").error == (404, "NoSuchKey")


@pytest.mark.parametrize(
    ("asked", "status"), [("2-4", 206), ("7-", 206), ("-3", 200), ("5-10", 416), ("0-1,3-4", 400)]
)
def test_ranges(jss, asked, status):
    jss.call("PUT", "k", body=b"0123456789")
    assert jss.call("GET", "k", headers={"Range": f"bytes={asked}"}).status == status


def test_listing(jss):
    for key in ("jingdong/a", "jingdong/dir/1", "jingdong/dir/2", "jingdong/z"):
        jss.call("PUT", key)
    query = {"prefix": "jingdong/", "delimiter": "/"}
    page = jss.call("GET", query=query | {"maxKeys": "2"}).json
    (entry,) = page.pop("Contents")
    assert entry["ETag"] == hashlib.md5().hexdigest()
    assert re.fullmatch(HTTP_DATE, entry["LastModified"])
    assert page == {
        "Name": "photos",
        "Prefix": "jingdong/",
        "Marker": None,
        "NextMarker": None,
        "Delimiter": "/",
        "MaxKeys": 2,
        "HasNext": True,
        "HasCommonPrefix": False,
        "CommonPrefixes": ["jingdong/dir"],
    }
    again = jss.call("GET", query=query | {"marker": "jingdong/dir/"})
    assert again.json["CommonPrefixes"] == ["jingdong/dir"]
    assert len(jss.call("GET", query={"max-keys": "1"}).json["Contents"]) == 4


def test_multipart(jss):
    query, body = jss.upload("k", {3: b"abc"})
    etag = hashlib.md5(b"abc").hexdigest()
    assert re.fullmatch("[0-9A-F]{16}", query["uploadId"])
    (part,) = jss.call("GET", "k", query).json["Part"]
    assert (part["PartNumber"], part["ETag"], part["Size"]) == (3, etag, 3)
    (upload,) = jss.call("GET", query={"uploads": ""}).json["Upload"]
    assert (upload["Enable-Encryption"], upload["Summary"]) == ("false", None)
    assert jss.call("PUT", "k", {"partNumber": "10001", **query}).error == (400, "TooManyParts")
    assert jss.call("PUT", "k", {**query, "partNumber": "1"}).status == 403
    assert jss.call("POST", "k", query, body=b"[]").error == (400, "MalformedJson")
    assert jss.call("POST", "k", query, body=body).json == {
        "Bucket": "photos",
        "Key": "k",
        "ETag": hashlib.md5(etag.encode()).hexdigest(),
    }


def test_multipart_etag_matches_the_documented_example():
    parts = [
        "9223eed2740a549634ac58688d33b614",
        "aa286070fe65d16d39fb8997143ea564",
        "3b586f704fcd6b714fde125aeffc3e74",
    ]
    assert derived_digest(parts).hex() == "4e456c2fc34928a3e2fa202acf71870a"

"""The OSS emulator, driven by oss2 with signatures V4 and V1."""

import base64
import gzip
import hashlib
from contextlib import contextmanager

import oss2
import pytest
from oss2.models import (
    BatchDeleteObjectVersion,
    BatchDeleteObjectVersionList,
    BucketVersioningConfig,
    PartInfo,
    Tagging,
    TaggingRule,
)

from gateway.emulator.merge import derived_digest
from gateway.emulator.vendors import OSS

from .harness import ACCESS_KEY, SECRET_KEY, read_reply

PART = 100 * 1024


@pytest.fixture(params=["v4", "v1"])
def version(request):
    return request.param


@pytest.fixture
def auth(version):
    return (oss2.AuthV4 if version == "v4" else oss2.Auth)(ACCESS_KEY, SECRET_KEY)


@pytest.fixture
def sdk(oss, auth):
    return oss.oss_sdk(auth)


@contextmanager
def refused(status, code):
    with pytest.raises(oss2.exceptions.OssError) as caught:
        yield
    assert (caught.value.status, caught.value.code) == (status, code)


def test_buckets(oss, auth, sdk):
    for name in ("more-1", "more-2"):
        oss.oss_sdk(auth, name).create_bucket("public-read")
    names = [bucket.name for bucket in oss2.BucketIterator(oss.oss_service(auth), max_keys=2)]
    assert names == ["more-1", "more-2", "photos"]
    assert b"IsTruncated" not in oss.call("GET", bucket="").body
    assert sdk.get_bucket_location().location == "oss-cn-hangzhou"
    assert oss.call("HEAD").headers["x-oss-bucket-region"] == "oss-cn-hangzhou"
    assert oss.oss_sdk(auth, "more-1").get_bucket_acl().acl == "public-read"
    with refused(409, "BucketAlreadyExists"):
        sdk.create_bucket()
    sdk.delete_bucket()
    with refused(404, "NoSuchBucket"):
        sdk.head_object("k")  # a HEAD has no body: the SDK reads x-oss-err


def test_object(sdk):
    key = "目录/a b+c%20d//e~*(1)=&?#.txt"
    put = sdk.put_object(key, b"123456789", {"x-oss-meta-by": "me", "x-oss-storage-class": "IA"})
    assert (put.etag, put.crc) == (
        hashlib.md5(b"123456789").hexdigest().upper(),
        0x995DC9BBDF1939FA,
    )
    head = sdk.head_object(key).headers
    assert (head["x-oss-meta-by"], head["x-oss-storage-class"]) == ("me", "IA")
    assert (head["Content-Disposition"], head["x-oss-force-download"]) == ("attachment", "true")
    assert sdk.get_object(key, (1, 3)).read() == b"234"
    assert sdk.get_object(key, params={"response-content-type": "a/b"}).content_type == "a/b"
    with pytest.raises(oss2.exceptions.NotModified):
        sdk.get_object(key, headers={"If-None-Match": put.etag})
    with refused(412, "PreconditionFailed"):
        sdk.get_object(key, headers={"If-Match": put.etag.lower()})
    with refused(400, "NotImplemented"):
        sdk.put_object(key, b"", {"If-None-Match": "*"})
    assert sdk.put_object(key, iter([b"chun", b"ked"])).etag != put.etag
    assert sdk.get_object(key).read() == b"chunked"
    assert [sdk.delete_object(key).status for _ in range(2)] == [204, 204]
    assert not sdk.object_exists(key)


@pytest.mark.parametrize(
    ("asked", "default", "standard"),
    [
        ("0-499", (206, 500), (206, 500)),
        ("500-", (206, 500), (206, 500)),
        ("-500", (206, 500), (206, 500)),
        ("500-2000", (200, 1000), (206, 500)),
        ("1000-", (200, 1000), (416, None)),
        ("-2000", (200, 1000), (206, 1000)),
        ("9-1", (200, 1000), (200, 1000)),
    ],
)
def test_ranges(oss, asked, default, standard):
    oss.call("PUT", "k", body=bytes(1000))
    for extra, expected in (({}, default), ({"x-oss-range-behavior": "standard"}, standard)):
        reply = oss.call("GET", "k", headers={"Range": f"bytes={asked}", **extra})
        assert (reply.status, len(reply.body) if reply.status < 400 else None) == expected


def test_gzip_loses_the_validators(oss):
    oss.call("PUT", "page.txt", body=b"a" * 1024)
    replies = [oss.call(m, "page.txt", {}, {"Accept-Encoding": "gzip"}) for m in ("GET", "HEAD")]
    assert gzip.decompress(replies[0].body) == b"a" * 1024
    for reply in replies:
        assert not {"ETag", "Content-Length", "Accept-Ranges"} & set(reply.headers)


@pytest.mark.parametrize("iterator", [oss2.ObjectIterator, oss2.ObjectIteratorV2])
def test_listing(sdk, iterator):
    for key in ("a b", "dir/1", "dir/2", "z+\x01"):
        sdk.put_object(key, b"")
    assert [o.key for o in iterator(sdk, delimiter="/", max_keys=1)] == ["a b", "dir/", "z+\x01"]
    assert [o.key for o in iterator(sdk, prefix="dir/")] == ["dir/1", "dir/2"]


def test_page_sizes(oss):
    for number in range(101):
        oss.call("PUT", f"d/{number:03}")
    page = oss.call("GET", query={"encoding-type": "url"})
    assert (page.body.count(b"<Contents>"), page.field("NextMarker")) == (100, "d%2F099")
    for size in ("0", "1001"):
        assert oss.call("GET", query={"max-keys": size}).error == (400, "InvalidArgument")
    oss.settings.behaviours.add("short-pages")
    assert oss.call("GET", query={"list-type": "2", "max-keys": "10"}).field("KeyCount") == "5"


def test_versions(sdk):
    sdk.put_bucket_versioning(BucketVersioningConfig("Enabled"))
    old, new = (sdk.put_object("k", body).versionid for body in (b"old", b"new"))
    marker = sdk.delete_object("k").versionid
    with refused(405, "MethodNotAllowed"):
        sdk.get_object("k", params={"versionId": marker})
    first = sdk.list_object_versions(max_keys=2)
    assert [v.versionid for v in first.delete_marker + first.versions] == [marker, new]
    rest = sdk.list_object_versions(key_marker="k", versionid_marker=first.next_versionid_marker)
    assert [(v.versionid, v.is_latest) for v in rest.versions] == [(old, False)]
    doomed = [BatchDeleteObjectVersion("k", each) for each in (marker, new)]
    deleted = sdk.delete_object_versions(BatchDeleteObjectVersionList(doomed)).delete_versions
    assert [each.delete_marker for each in deleted] == [True, False]
    assert sdk.get_object("k").read() == b"old"


def test_copy(sdk):
    etag = sdk.put_object("a b", b"data", {"x-oss-meta-a": "1"}).etag
    assert sdk.copy_object("photos", "a b", "copy").etag == etag
    assert sdk.head_object("copy").headers["x-oss-meta-a"] == "1"
    sdk.copy_object("photos", "copy", "copy", {"x-oss-metadata-directive": "COPY"})
    assert "x-oss-meta-a" not in sdk.head_object("copy").headers
    with pytest.raises(oss2.exceptions.NotModified):
        sdk.copy_object("photos", "a b", "copy", {"x-oss-copy-source-if-none-match": etag})


def test_multipart(sdk):
    data = b"x" * PART  # fixed, so that its ETag is sure to have letters to lower-case
    sdk.put_object("source", b"0123456789")
    upload = sdk.init_multipart_upload("big", {"x-oss-object-acl": "public-read"}).upload_id
    first = sdk.upload_part("big", upload, 1, data)
    ranged = sdk.upload_part_copy("photos", "source", (2, 4), "big", upload, 5)
    assert ranged.headers["Content-Range"] == "bytes 2-4/10"
    whole = sdk.upload_part_copy("photos", "source", (2, 99), "big", upload, 5)
    assert "Content-Range" not in whole.headers
    listed = oss2.PartIterator(sdk, "big", upload, max_parts=1)
    assert [(part.part_number, part.size) for part in listed] == [(1, PART), (5, 10)]
    with refused(400, "InvalidPart"):
        sdk.complete_multipart_upload("big", upload, [PartInfo(1, first.etag.lower())])
    parts = [PartInfo(1, first.etag), PartInfo(5, whole.etag)]
    etag = sdk.complete_multipart_upload("big", upload, parts).etag
    assert etag == hashlib.md5((first.etag + whole.etag).encode()).hexdigest().upper() + "-2"
    got = sdk.get_object("big")
    assert (got.read(), got.client_crc) == (data + b"0123456789", got.server_crc)
    assert (got.object_type, "Content-MD5" in got.headers) == ("Multipart", False)
    assert sdk.get_object_acl("big").acl == "default"


def test_multipart_etag_matches_the_recorded_sample():
    parts = ["4DE8075FB607DF4D13FBC480EA488EFA", "AF947EC157726CEA88ED83B3C989063B"]
    assert OSS.etag(derived_digest(parts)) == "1C787C506EABFB9B45EAAA8DB039F4B2"


def test_uploads_of_one_key_page_by_id(sdk):
    ids = sorted(sdk.init_multipart_upload("k").upload_id for _ in range(3))
    assert [u.upload_id for u in oss2.MultipartUploadIterator(sdk, max_uploads=1)] == ids
    sdk.abort_multipart_upload("k", ids[0])
    assert len(sdk.list_multipart_uploads().upload_list) == 2


def test_empty_last_part(oss):
    assert oss.multipart("k", {1: b""}).error == (400, "EntityTooSmall")
    oss.settings.behaviours.add("allow-empty-last-part")
    assert oss.multipart("k", {1: b""}).status == 200


def test_delete_objects(oss, sdk):
    for key in ("a/b", "c\x01\r<"):
        sdk.put_object(key, b"")
    assert sdk.batch_delete_objects(["a/b", "/bad"]).deleted_keys == ["a/b"]
    body = b"<Delete><Quiet>true</Quiet><Object><Key>c&#01;&#13;&lt;</Key></Object></Delete>"
    assert oss.call("POST", "", {"delete": ""}, body=body).error == (400, "MissingArgument")
    digest = {"Content-MD5": base64.b64encode(hashlib.md5(body).digest()).decode()}
    reply = oss.call("POST", "", {"delete": ""}, digest, body)
    assert (reply.status, reply.body, sdk.list_objects().object_list) == (200, b"", [])


def test_tags_encryption_and_restore(sdk):
    headers = {
        "x-oss-storage-class": "Archive",
        "x-oss-tagging": "a=1&b=",
        "x-oss-server-side-encryption": "KMS",
        "x-oss-server-side-encryption-key-id": "mine",
    }
    sdk.put_object("k", b"cold", headers)
    assert sdk.head_object("k").headers["x-oss-server-side-encryption-key-id"] == "mine"
    assert sdk.get_object_tagging("k").tag_set.tagging_rule == {"a": "1", "b": ""}
    rule = TaggingRule()
    rule.add("who", "a@b")
    with refused(400, "InvalidTag"):
        sdk.put_object_tagging("k", Tagging(rule))
    sdk.delete_object_tagging("k")
    assert sdk.get_object_tagging("k").tag_set.len() == 0
    with refused(403, "InvalidObjectState"):
        sdk.get_object("k")
    assert [sdk.restore_object("k").status for _ in range(2)] == [202, 200]
    assert sdk.get_object("k").read() == b"cold"


def test_addressing(oss, auth, sdk):
    with refused(403, "SecondLevelDomainForbidden"):
        oss.oss_sdk(auth, is_path_style=True).list_objects()
    oss.settings.cnames["files.example.test"] = "photos"
    oss.settings.behaviours.add("public-endpoint-forbidden")
    with refused(400, "PublicEndpointForbidden"):
        sdk.put_object("k", b"data")
    custom = oss.oss_sdk(auth, endpoint="http://files.example.test", is_cname=True)
    custom.put_object("k", b"data")
    assert "x-oss-force-download" not in custom.head_object("k").headers


def test_credentials(oss, sdk, version):
    sdk.put_object("a b", b"hello")
    url = sdk.sign_url("GET", "a b", 60)
    assert read_reply(oss.send_as_is("GET", url, {"Host": "photos.oss.test"})).body == b"hello"
    oss.settings.security_token = "token/+="
    temporary = oss2.StsAuth(ACCESS_KEY, SECRET_KEY, "token/+=", auth_version=version)
    assert oss.oss_sdk(temporary).get_object("a b").read() == b"hello"
    with refused(403, "InvalidAccessKeyId"):
        sdk.get_object("a b")


def test_v4_rules(oss):
    hashed = oss.call("GET", unsigned={"X-Oss-Content-Sha256": hashlib.sha256().hexdigest()})
    assert hashed.field("EC") == "0002-00000214"
    oss.settings.region = "cn-beijing"
    assert oss.call("GET").headers["x-oss-ec"] == "0002-00000226"

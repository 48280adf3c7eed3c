"""What all the emulators refuse, and the switches they share."""

import base64
import gzip
import hashlib

import pytest

from gateway.emulator import EmulatorSettings

from .harness import read_reply, wait_until


def content_md5(emulator, data):
    digest = hashlib.md5(data).digest()
    text = digest.hex() if emulator.vendor == "jss" else base64.b64encode(digest).decode()
    return {"Content-MD5": text}


@pytest.mark.parametrize(
    "headers",
    [
        {"Authorization": "AWS4-HMAC-SHA256 Credential=a/20260101/us-east-1/s3/aws4_request"},
        {"x-amz-meta-a": "1"},
        {"Content-Encoding": "gzip, aws-chunked"},
    ],
)
def test_s3_style_is_refused(each, headers):
    assert each.call("PUT", "k", unsigned=headers).error == (400, "InvalidArgument")


def test_unknown_subresources_are_refused(each):
    expected = {"cos": 501, "oss": 400, "jss": 400}[each.vendor]
    assert each.call("PUT", "k", {"retention": ""}).status == expected
    assert each.call("GET", "k").error == (404, "NoSuchKey")


def test_path_style(each):
    each.call("PUT", "k", body=b"data")
    each.call("GET", "k")
    headers = {**each.seen[-1][2], "Host": f"{each.vendor}.test:9000"}
    reply = read_reply(each.send_as_is("GET", f"/{each.bucket}/k", headers))
    if each.vendor == "jss":
        assert reply.body == b"data"
    else:
        codes = {"cos": "PathStyleDomainForbidden", "oss": "SecondLevelDomainForbidden"}
        assert reply.error == (403, codes[each.vendor])


def test_authentication(each):
    assert each.call("GET", unsigned={"Authorization": None}).error == (403, "AccessDenied")
    each.settings.clock_offset = -1200
    assert each.call("GET").error[1] == "RequestTimeTooSkewed"
    each.settings.clock_offset = 0
    each.settings.secret_key = "rotated"
    assert each.call("GET").error == (403, "SignatureDoesNotMatch")
    each.settings.access_key = "rotated"
    assert each.call("GET").error == (403, "InvalidAccessKeyId")


def test_odd_keys_are_kept_apart(each):
    keys = ["a", "a/", "a//b", "a/b", "a/../b", "..", "line\nbreak", "\x01\x7f", "%2F +?#", "中😀"]
    for key in keys:
        assert each.call("PUT", key, body=key.encode()).status == 200
    assert [each.call("GET", key).body.decode() for key in keys] == keys


def test_key_rules(each):
    longest = {"cos": 850, "oss": 1023, "jss": 1022}[each.vendor]
    assert each.call("PUT", "k" * longest).status == 200
    for key in ("k" * (longest + 1), "/leading", "\\leading"):
        assert each.call("PUT", key).status == 400


def test_metadata_rules(each_xml):
    prefix, largest = f"x-{each_xml.vendor}-meta-", {"cos": 2048, "oss": 8192}[each_xml.vendor]
    assert each_xml.call("PUT", "k", headers={prefix + "a": "v" * (largest - 1)}).status == 200
    for name, value in (("a", "v" * largest), ("a_b", "1"), ("a", "é")):
        assert each_xml.call("PUT", "k", {}, {prefix + name: value}).error[1] == "InvalidArgument"
    each_xml.settings.behaviours.add("drop-metadata")
    each_xml.call("PUT", "k", headers={prefix + "a": "1"})
    assert prefix + "a" not in each_xml.call("HEAD", "k").headers


def test_content_language(each_xml):
    for behaviours, kept in ((set(), None), ({"keep-content-language"}, "de")):
        each_xml.settings.behaviours = behaviours
        each_xml.call("PUT", "k", headers={"Content-Language": "de"})
        assert each_xml.call("HEAD", "k").headers["Content-Language"] == kept


def test_public_objects_need_no_signature(each_xml):
    each_xml.call("PUT", "k", body=b"data")
    assert each_xml.call("GET", "k", unsigned={"Authorization": None}).status == 403
    each_xml.call("PUT", "", {"acl": ""}, {f"x-{each_xml.vendor}-acl": "public-read"})
    assert each_xml.call("GET", "k", unsigned={"Authorization": None}).body == b"data"


def test_wrong_md5_stores_nothing(each):
    reply = each.call("PUT", "k", headers=content_md5(each, b"other"), body=b"data")
    assert reply.error == (400, "InvalidDigest" if each.vendor == "oss" else "BadDigest")
    assert (each.call("HEAD", "k").status, each.blob_files()) == (404, [])


@pytest.mark.parametrize(
    ("vendor", "headers", "body"),
    [(vendor, {"Content-Length": "10"}, b"half") for vendor in ("cos", "oss", "jss")]
    + [(vendor, {"Transfer-Encoding": "chunked"}, b"4\r\nhalf\r\n") for vendor in ("cos", "oss")],
)
def test_a_cut_body_stores_nothing(request, vendor, headers, body):
    emulator = request.getfixturevalue(vendor)
    connection = emulator.send("PUT", "k", headers=headers, body=body)
    wait_until(emulator.blob_files)
    connection.close()
    wait_until(lambda: not emulator.blob_files())
    assert emulator.call("HEAD", "k").status == 404


def test_encoded_bodies_are_stored_as_sent(each):
    packed = gzip.compress(b"data")
    each.call("PUT", "k", headers={"Content-Encoding": "gzip"}, body=packed)
    assert each.call("GET", "k").body == packed


def test_wrong_checksum(each):
    each.settings.behaviours.add("wrong-checksum")
    put = each.call("PUT", "k", headers=content_md5(each, b"data"), body=b"data")
    stored = each.call("GET", "k").body
    assert sum(a != b for a, b in zip(stored, b"data", strict=True)) == 1
    assert put.headers["ETag"].lower() == f'"{hashlib.md5(stored).hexdigest()}"'


def test_path_range_and_permission_switches(each):
    each.settings.behaviours = {"collapse-slashes", "ignore-range"}
    each.call("PUT", "a//b", body=b"data")
    reply = each.call("GET", "a/b", headers={"Range": "bytes=0-1"})
    assert (reply.status, reply.body) == (200, b"data")
    each.settings.behaviours = {"read-only"}
    assert (each.call("GET", "a/b").status, each.call("DELETE", "a/b").status) == (200, 403)
    each.settings.behaviours = {"deny-all"}
    assert each.call("GET", "a/b").error == (403, "AccessDenied")


def test_copy_failure_inside_a_200(each_xml):
    each_xml.call("PUT", "source", body=b"data")
    each_xml.settings.behaviours.add("copy-fails")
    source = {"cos": f"{each_xml.bucket}.cos.test/source", "oss": "/photos/source"}[each_xml.vendor]
    reply = each_xml.call("PUT", "k", headers={f"x-{each_xml.vendor}-copy-source": source})
    assert (reply.error, each_xml.call("HEAD", "k").status) == ((200, "InternalError"), 404)


def test_observer_sees_each_request_once_and_only_control_bodies(each):
    each.seen.clear()
    query, body = each.upload("a b", {1: b"data"})
    each.call("POST", "a b", query, body=body)
    each.call("GET", unsigned={"Host": "elsewhere.test"})
    assert [(method, target.partition("?")[0], seen) for method, target, _, seen in each.seen] == [
        ("POST", "/a%20b", b""),
        ("PUT", "/a%20b", None),
        ("POST", "/a%20b", body),
        ("GET", "/", None),
    ]


def test_unknown_behaviour(tmp_path):
    with pytest.raises(ValueError, match="unknown behaviour lenient"):
        EmulatorSettings("cos", tmp_path, "key", "secret", behaviours={"lenient"})

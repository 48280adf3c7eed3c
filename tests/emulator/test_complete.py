"""Part rules, and what happens while and after a merge runs."""

import hashlib
import re

import pytest
from fastcrc import crc64

from gateway.emulator.model import Part
from gateway.emulator.store import Store

from .harness import SMALLEST_PART, read_reply, wait_until


def start_slow_complete(emulator, seconds):
    query, body = emulator.upload("k", {1: b"data"})
    emulator.settings.merge_seconds = seconds
    connection = emulator.send("POST", "k", query, body=body)
    wait_until(lambda: emulator.seen[-1][3] == body)
    return connection, query, body


def test_part_sizes(each):
    smallest = SMALLEST_PART[each.vendor]
    assert each.multipart("k", {1: bytes(smallest), 2: b"x"}).status == 200
    assert each.multipart("k", {1: bytes(smallest - 1), 2: b"x"}).error == (400, "EntityTooSmall")


def test_part_order_and_gaps(each):
    each.settings.behaviours.add("allow-small-parts")
    assert each.multipart("k", {2: b"b", 1: b"a"}).error == (400, "InvalidPartOrder")
    default = each.multipart("k", {1: b"a", 3: b"c"})
    each.settings.behaviours |= {"allow-part-gaps", "refuse-part-gaps"}
    flipped = each.multipart("k", {1: b"a", 3: b"c"})
    refusal, success = (default, flipped) if each.vendor == "cos" else (flipped, default)
    assert (refusal.error, success.status) == ((400, "InvalidPart"), 200)
    assert each.call("GET", "k").body == b"ac"


def test_unlisted_parts(each):
    query, body = each.upload("k", {1: b"listed"})
    each.call("PUT", "k", {"partNumber": "2", **query}, body=b"unlisted")
    each.settings.behaviours.add("refuse-unlisted-parts")
    assert each.call("POST", "k", query, body=body).error == (400, "InvalidPart")
    each.settings.behaviours.clear()
    assert each.call("POST", "k", query, body=body).status == 200
    assert [file.read_bytes() for file in each.blob_files()] == [b"listed"]


def test_merge_outlives_its_caller(each):
    connection, query, body = start_slow_complete(each, 0.6)
    connection.close()
    busy = (409, "UploadConflict") if each.vendor == "cos" else (404, "NoSuchUpload")
    assert each.call("POST", "k", query, body=body).error == busy
    assert each.call("HEAD", "k").status == 404
    wait_until(lambda: each.call("GET", "k").body == b"data")
    assert each.call("POST", "k", query, body=body).error == (404, "NoSuchUpload")
    each.settings.behaviours.add("repeat-complete-succeeds")
    etag = each.call("POST", "k", query, body=body).field("ETag")
    assert etag.strip('"') == each.call("HEAD", "k").headers["ETag"].strip('"')


@pytest.mark.parametrize(
    ("behaviours", "shape"),
    [(set(), rb"<\?xml[^>]*>\n {2,}<Complete"), ({"spaces-before-declaration"}, rb" {2,}<\?xml")],
)
def test_cos_answers_at_once_and_trickles(cos, behaviours, shape):
    cos.settings.behaviours = behaviours
    connection, _, _ = start_slow_complete(cos, 0.6)
    response = connection.getresponse()
    assert (response.status, response.headers["Transfer-Encoding"]) == (200, "chunked")
    assert cos.call("HEAD", "k").status == 404
    assert re.match(shape, response.read())
    connection.close()


@pytest.mark.parametrize("vendor", ["oss", "jss"])
def test_the_others_are_silent_and_derive_their_etag(request, vendor):
    emulator = request.getfixturevalue(vendor)
    connection, _, _ = start_slow_complete(emulator, 0.6)
    connection.sock.settimeout(0.1)
    with pytest.raises(TimeoutError):
        connection.sock.recv(1)
    connection.sock.settimeout(10)
    derived = read_reply(connection).field("ETag")
    emulator.settings.merge_seconds = 0
    assert emulator.multipart("k", {1: b"data"}).field("ETag") == derived
    emulator.settings.behaviours.add("opaque-multipart-etag")
    assert emulator.multipart("k", {1: b"data"}).field("ETag") != derived


def test_failure_inside_a_200(each):
    query, body = each.upload("k", {1: b"data"})
    each.settings.behaviours.add("merge-fails")
    reply = each.call("POST", "k", query, body=body)
    assert (reply.status, b"internal error" in reply.body) == (200, True)
    assert each.call("HEAD", "k").status == 404
    each.settings.behaviours.clear()
    each.call("POST", "k", query, body=body)
    assert each.call("GET", "k").body == b"data"


def test_forbid_overwrite(each_xml):
    guard, exists = {f"x-{each_xml.vendor}-forbid-overwrite": "true"}, (409, "FileAlreadyExists")
    guarded_query, guarded_body = each_xml.upload("k", {1: b"new"}, guard)
    query, body = each_xml.upload("k", {1: b"new"})
    assert each_xml.call("PUT", "k", headers=guard, body=b"old").status == 200
    assert each_xml.call("PUT", "k", headers=guard).error == exists
    assert each_xml.call("POST", "k", {"uploads": ""}, guard).error == exists
    assert each_xml.call("POST", "k", query, guard, body).error == exists
    each_xml.settings.behaviours.add("guard-only-at-initiate")
    assert each_xml.call("POST", "k", guarded_query, guard, guarded_body).error == exists
    assert each_xml.call("POST", "k", query, guard, body).status == 200
    suspend = b"<VersioningConfiguration><Status>Suspended</Status></VersioningConfiguration>"
    each_xml.call("PUT", "", {"versioning": ""}, body=suspend)
    assert each_xml.call("PUT", "k", headers=guard).status == 200


def test_s3_elements_are_refused(each_xml):
    query, body = each_xml.upload("k", {1: b"data"})
    checksum = body.replace(b"</Part>", b"<ChecksumCRC32>AAAAAA==</ChecksumCRC32></Part>")
    namespace = body.replace(b">", b' xmlns="http://s3.amazonaws.com/doc/2006-03-01/">', 1)
    for bad in (checksum, namespace):
        assert each_xml.call("POST", "k", query, body=bad).error == (400, "MalformedXML")


def test_ten_thousand_parts(oss):
    query = {"uploadId": oss.initiate("k")}
    parts = {number: b"%d," % number for number in range(1, 10_001)}
    etags = {number: hashlib.md5(data).hexdigest().upper() for number, data in parts.items()}
    oss.stop()  # planting the parts takes a fraction of the time that sending them would
    store = Store(oss.settings)
    upload = store.find_upload(oss.bucket, "k", query["uploadId"])
    for number, data in parts.items():
        (oss.settings.data / "blobs" / str(number)).write_bytes(data)
        part = Part(number, 0, len(data), etags[number], crc64.xz(data), str(number))
        store.save_part(upload, part)
    store.close()
    oss.start()
    oss.settings.behaviours.add("allow-small-parts")
    reply = oss.call("POST", "k", query, body=oss.part_list(etags))
    whole, digest = b"".join(parts.values()), hashlib.md5("".join(etags.values()).encode())
    assert reply.field("ETag") == f'"{digest.hexdigest().upper()}-10000"'
    assert reply.headers["x-oss-hash-crc64ecma"] == str(crc64.xz(whole))
    assert oss.call("GET", "k").body == whole

"""Multipart uploads from Create to Complete or Abort."""

import hashlib
import io
import re
from email.utils import parsedate_to_datetime
from xml.etree import ElementTree

import pytest

from tests.front.wire import content_md5
from tests.support.clients import boto_client, refusal
from tests.support.uploads import MIB, random_bytes

GONE = (404, "NoSuchUpload")


@pytest.mark.costly
def test_boto3_moves_a_file_in_parallel_parts(place, raw):
    s3, data = boto_client(raw.url, raw.access_key, raw.secret_key), random_bytes(17 * MIB)
    received = io.BytesIO()
    s3.upload_fileobj(io.BytesIO(data), **place.at())
    s3.download_fileobj(**place.at(), Fileobj=received)
    assert hashlib.sha256(received.getvalue()).digest() == hashlib.sha256(data).digest()


def test_the_result_is_s3s(place, raw, min_part):
    upload = place.upload("dir/a b+c").fill(min_part, 10)
    answer = raw.request("POST", upload.target, upload.xml)
    root = ElementTree.fromstring(answer.body)
    assert root.tag == "{http://s3.amazonaws.com/doc/2006-03-01/}CompleteMultipartUploadResult"
    assert {name: answer.text_of(name) for name in ("Bucket", "Key")} == upload.object
    assert answer.text_of("Location") == f"{raw.url}/{place.bucket}/{place.prefix}dir/a%20b%2Bc"
    vendors = [name for name in answer.headers if re.match("x-(?!amz-|accel-)", name.lower())]
    assert vendors == []
    got = place.get("dir/a b+c", IfMatch=answer.text_of("ETag"))
    assert (got["ETag"], got["Body"].read()) == (answer.text_of("ETag"), upload.data)


@pytest.mark.needs("attributes", "fresh_listings")
def test_the_etag_counts_the_parts_wherever_it_is_shown(place, s3, min_part):
    etag = place.upload().fill(min_part, 10).complete()["ETag"]
    assert re.fullmatch(r'"[0-9a-f]{32}-2"', etag), "the ETag does not count the parts"
    assert place.head()["ETag"] == place.objects()[0]["ETag"] == etag
    assert s3.list_object_versions(**place.under())["Versions"][0]["ETag"] == etag


@pytest.mark.needs("records")
def test_a_repeated_complete_gives_the_same_result(place, min_part):
    upload = place.upload().fill(min_part, 10)
    first, repeat, head = upload.complete(), upload.complete(), place.head()
    for field in ("ETag", "VersionId"):
        assert first.get(field) == repeat.get(field) == head.get(field), field
    assert upload.stored() == upload.data


@pytest.mark.needs("records")
def test_a_repeated_complete_does_not_undo_a_later_write(place):
    upload = place.upload().put(1, b"uploaded")
    etag = upload.complete()["ETag"]
    place.put("k", b"later")
    assert upload.complete()["ETag"] == etag
    assert place.read() == b"later"


def test_parts_in_any_order_and_the_last_copy_wins(place, min_part):
    upload = place.upload().put(2, b"first copy").put(1, random_bytes(min_part))
    upload.put(2, b"second copy").complete()
    assert upload.stored() == upload.data


def test_a_replaced_part_cannot_be_named(place):
    upload = place.upload().put(1, b"first copy")
    stale = upload.parts()
    upload.put(1, b"second copy")
    assert refusal(upload.complete, stale) == (400, "InvalidPart")
    upload.complete()
    assert upload.stored() == b"second copy"


def test_a_part_may_be_left_out(place):
    upload = place.upload().put(1, b"kept").put(2, b"left out")
    upload.complete(upload.parts()[:1])
    assert upload.stored() == b"kept"


@pytest.mark.needs("part_gaps", "attributes")
def test_parts_1_5_and_8(place, min_part):
    upload = place.upload()
    for number, size in ((1, min_part), (5, min_part), (8, 3)):
        upload.put(number, random_bytes(size))
    etag = upload.complete()["ETag"]
    assert upload.stored() == upload.data
    assert etag.endswith('-3"'), "the ETag does not count the parts"


@pytest.mark.needs("records")
@pytest.mark.parametrize("whole_parts", [0, 1], ids=["only", "last"])
def test_an_empty_part(place, min_part, whole_parts):
    upload = place.upload(Metadata={"a": "b"}).fill(*[min_part] * whole_parts, 0)
    etag = upload.complete()["ETag"]
    got = place.get()
    assert (got["Body"].read(), got["ETag"], got["Metadata"]) == (upload.data, etag, {"a": "b"})
    assert upload.complete()["ETag"] == etag
    assert place.uploads("k") == []


@pytest.mark.parametrize(
    "sizes", [(10, 10), (0, 5, 0), (0, 0)], ids=["small", "empty", "all_empty"]
)
def test_only_the_last_part_may_be_small(place, sizes):
    upload = place.upload(ChecksumAlgorithm="CRC32").fill(*sizes)
    assert refusal(upload.complete) == (400, "EntityTooSmall")
    upload.complete(upload.put(1, b"data").parts()[:1])
    assert upload.stored() == b"data"


def test_errors_leave_the_upload_open(place, raw, min_part):
    upload = place.upload().fill(10, 10)
    one, two = upload.parts()
    assert refusal(upload.complete, [two, one]) == (400, "InvalidPartOrder")
    assert refusal(upload.complete, [one, one]) == (400, "InvalidPartOrder")
    assert refusal(upload.complete, [one | {"ETag": two["ETag"]}]) == (400, "InvalidPart")
    assert refusal(upload.complete, [one | {"PartNumber": 3}]) == (400, "InvalidPart")
    assert refusal(upload.complete, []) == (400, "MalformedXML")
    wrong_md5 = content_md5(b"another body")
    assert raw.request("POST", upload.target, upload.xml, wrong_md5).outcome == (400, "BadDigest")
    for number in (0, 10_001):
        assert refusal(upload.put, number, b"x") == (400, "InvalidArgument")
    upload.put(1, random_bytes(min_part)).complete()
    assert upload.stored() == upload.data


def test_abort(place, s3):
    upload = place.upload().put(1, b"x")
    s3.abort_multipart_upload(**upload.where)
    assert refusal(s3.list_parts, **upload.where) == GONE
    assert refusal(upload.complete) == GONE
    assert refusal(s3.abort_multipart_upload, **upload.where) == GONE
    assert refusal(place.get) == (404, "NoSuchKey")


def test_an_aborted_upload_takes_no_part(place, s3):
    upload = place.upload()
    s3.abort_multipart_upload(**upload.where)
    assert refusal(upload.put, 2, random_bytes(200_000)) == GONE


def test_an_abort_after_complete_spares_the_object(place, s3):
    upload = place.upload().put(1, b"kept")
    upload.complete()
    assert refusal(s3.abort_multipart_upload, **upload.where) == GONE
    assert upload.stored() == b"kept"


@pytest.mark.needs("records")
def test_list_parts_pages(place, s3):
    upload = place.upload(ChecksumAlgorithm="CRC32").fill(3, 4, 5, 6, 7)
    pages = list(s3.get_paginator("list_parts").paginate(**upload.where, MaxParts=2))
    assert [len(page["Parts"]) for page in pages] == [2, 2, 1]
    listed = [part for page in pages for part in page["Parts"]]
    assert [part.pop("Size") for part in listed] == [3, 4, 5, 6, 7]
    now = parsedate_to_datetime(pages[0]["ResponseMetadata"]["HTTPHeaders"]["date"])
    for part in listed:
        assert abs((part.pop("LastModified") - now).total_seconds()) < 600
    assert listed == upload.parts("ChecksumCRC32")


def test_complete_with_encoding_type_url(place, raw):
    upload = place.upload("a b/中").put(1, b"x")
    answer = raw.request("POST", upload.target + "&encoding-type=url", upload.xml)
    assert answer.text_of("Key") == place.key("a%20b/%E4%B8%AD")
    assert answer.text_of("EncodingType") == "url"

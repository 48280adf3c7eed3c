"""Reading a finished object by its parts."""

import pytest

from tests.front.wire import checksum
from tests.support.clients import refusal
from tests.support.uploads import random_bytes

ALL = ["ETag", "Checksum", "ObjectParts", "StorageClass", "ObjectSize"]


def three_parts(place, min_part, **create):
    pieces = [random_bytes(min_part + 7), random_bytes(min_part), b"tail"]
    upload = place.upload(**create)
    for number, piece in enumerate(pieces, 1):
        upload.put(number, piece)
    return upload, pieces


def check_each_part(s3, upload, pieces, etag):
    start = 0
    for number, piece in enumerate(pieces, 1):
        expected = {
            "PartsCount": 3,
            "ContentLength": len(piece),
            "ContentRange": f"bytes {start}-{start + len(piece) - 1}/{len(upload.data)}",
            "ChecksumCRC32": checksum("CRC32", piece),
            "ETag": etag,
        }
        head = s3.head_object(**upload.object, PartNumber=number, ChecksumMode="ENABLED")
        got = s3.get_object(**upload.object, PartNumber=number)
        assert got["Body"].read() == piece
        for reply in (head, got):
            assert {name: reply.get(name) for name in expected} == expected
        start += len(piece)
    assert refusal(s3.get_object, **upload.object, PartNumber=4) == (416, "InvalidPartNumber")


@pytest.mark.needs("records")
@pytest.mark.parametrize("kind", ["COMPOSITE", "FULL_OBJECT"])
def test_the_parts_of_a_multipart_object(place, s3, min_part, kind):
    upload, pieces = three_parts(place, min_part, ChecksumAlgorithm="CRC32", ChecksumType=kind)
    done = upload.complete(upload.parts("ChecksumCRC32"))
    check_each_part(s3, upload, pieces, done["ETag"])

    found = s3.get_object_attributes(
        **upload.object, ObjectAttributes=ALL, MaxParts=1, PartNumberMarker=1
    )
    assert (found["ETag"], found["ObjectSize"]) == (done["ETag"].strip('"'), len(upload.data))
    assert found["StorageClass"] == "STANDARD"
    assert found["Checksum"] == {
        "ChecksumCRC32": done["ChecksumCRC32"].partition("-")[0],
        "ChecksumType": kind,
    }
    assert found["ObjectParts"] == {
        "TotalPartsCount": 3,
        "PartNumberMarker": 1,
        "NextPartNumberMarker": 2,
        "MaxParts": 1,
        "IsTruncated": True,
        "Parts": [
            {"PartNumber": 2, "Size": len(pieces[1]), "ChecksumCRC32": checksum("CRC32", pieces[1])}
        ],
    }


def test_an_object_in_one_piece_has_one_part(place):
    place.put("k", b"data")
    assert place.read(PartNumber=1) == b"data"
    assert refusal(place.get, PartNumber=2)[0] == 416


def test_attributes_must_be_named(place, s3, raw):
    place.put("k", b"data")
    target = f"{place.path()}?attributes="
    assert raw.request("GET", target).outcome == (400, "InvalidRequest")
    answer = raw.request("GET", target, b"", {"x-amz-object-attributes": "ObjectSize"})
    assert (answer.text_of("ObjectSize"), answer.text_of("ETag")) == ("4", None)
    assert refusal(s3.get_object_attributes, **place.at("none"), ObjectAttributes=ALL)[0] == 404

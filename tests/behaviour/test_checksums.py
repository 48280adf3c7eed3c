"""Checksums are verified on the way in, and stay with the object."""

import pytest

from tests.front.wire import checksum, content_md5
from tests.support.uploads import random_bytes

ENABLED = {"x-amz-checksum-mode": "ENABLED"}


def checksums_in(answer):
    return {name: value for name, value in answer.headers.items() if "checksum" in name}


def shown(place, name="k", method="HEAD", headers=ENABLED):
    answer = place.raw.request(method, place.path(name), b"", headers)
    assert answer.status in (200, 206)
    return checksums_in(answer)


@pytest.mark.needs("attributes")
@pytest.mark.parametrize("size", [0, 65536, 65537])
@pytest.mark.parametrize("algorithm", ["CRC64NVME", "SHA256"])
def test_the_checksum_of_a_put(place, raw, s3, size, algorithm):
    data, name = random_bytes(size), f"x-amz-checksum-{algorithm.lower()}"
    expected = {name: checksum(algorithm, data), "x-amz-checksum-type": "FULL_OBJECT"}
    raw.request("PUT", place.path(), data, {name: expected[name]})
    got = raw.request("GET", place.path(), b"", ENABLED)
    assert (checksums_in(got), got.body) == (expected, data)
    assert not [each for each in got.headers if "meta" in each]

    place.copy("k", "copy", ChecksumAlgorithm=algorithm)
    assert shown(place, "copy") == expected
    found = s3.get_object_attributes(**place.at(), ObjectAttributes=["Checksum", "ObjectParts"])
    assert found["Checksum"][f"Checksum{algorithm}"] == expected[name]
    assert "ObjectParts" not in found

    raw.request("PUT", place.path(), data)
    assert shown(place, method="GET") == {}


def test_a_copy_computes_a_checksum_that_is_asked_for(place):
    place.put("source", b"0123456789")
    result = place.copy("source", "k", ChecksumAlgorithm="CRC32")["CopyObjectResult"]
    assert result["ChecksumCRC32"] == checksum("CRC32", b"0123456789")


@pytest.mark.needs("records")
@pytest.mark.parametrize("kind", ["COMPOSITE", "FULL_OBJECT"])
def test_the_checksum_of_a_multipart_object(place, min_part, kind):
    upload = place.upload(ChecksumAlgorithm="CRC32", ChecksumType=kind).fill(min_part, 4)
    done = upload.complete(upload.parts("ChecksumCRC32"))
    whole = {"x-amz-checksum-crc32": done["ChecksumCRC32"], "x-amz-checksum-type": kind}
    assert shown(place, method="GET") == shown(place, method="HEAD") == whole
    assert shown(place, method="GET", headers=ENABLED | {"Range": "bytes=0-9"}) == {}
    assert shown(place, headers={}) == {}


@pytest.mark.parametrize(
    "stated",
    [content_md5(b"other"), {"x-amz-checksum-crc32": checksum("CRC32", b"other")}],
    ids=["md5", "crc32"],
)
def test_a_put_with_a_wrong_digest_spares_the_old_object(place, raw, stated):
    place.put("k", b"old")
    for size in (5, 200_000):
        answer = raw.request("PUT", place.path(), random_bytes(size), stated)
        assert answer.outcome == (400, "BadDigest")
        assert place.read() == b"old"


def test_a_part_with_a_wrong_digest_spares_the_old_part(place, raw):
    upload = place.upload().put(1, b"old")
    target = f"{upload.target}&partNumber=1"
    answer = raw.request("PUT", target, random_bytes(200_000), content_md5(b"other"))
    assert answer.outcome == (400, "BadDigest")
    upload.complete()
    assert upload.stored() == b"old"

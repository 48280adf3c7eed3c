"""What stays with an object: its parts and its checksums."""

import asyncio
from base64 import b64decode

import pytest

from gateway.s3.model import Attributes
from tests.front.wire import checksum
from tests.support.clients import refusal
from tests.support.process import wait_until
from tests.support.stack import Stack
from tests.support.uploads import Upload, random_bytes

ALL = ["ETag", "Checksum", "ObjectParts", "StorageClass", "ObjectSize"]
ENABLED = {"x-amz-checksum-mode": "ENABLED"}


def three_parts(stack, s3, bucket, **create):
    pieces = [random_bytes(stack.min_part + 7), random_bytes(stack.min_part), b"tail"]
    upload = Upload(s3, bucket, "k", **create)
    for number, piece in enumerate(pieces, 1):
        upload.put(number, piece)
    return upload, pieces


def checksums_in(answer):
    return {name: value for name, value in answer.headers.items() if "checksum" in name}


@pytest.mark.parametrize("kind", ["COMPOSITE", "FULL_OBJECT"])
def test_parts_and_checksums_of_a_multipart_object(stack, raw, s3, bucket, kind):
    upload, pieces = three_parts(stack, s3, bucket, ChecksumAlgorithm="CRC32", ChecksumType=kind)
    done, start = upload.complete(upload.parts("ChecksumCRC32")), 0
    other = stack.another_gateway().s3
    for number, piece in enumerate(pieces, 1):
        span = f"bytes {start}-{start + len(piece) - 1}/{len(upload.data)}"
        head = other.head_object(**upload.object, PartNumber=number, ChecksumMode="ENABLED")
        got = other.get_object(**upload.object, PartNumber=number)
        assert got["Body"].read() == piece
        for reply in (head, got):
            assert (reply["PartsCount"], reply["ContentLength"], reply["ContentRange"]) == (
                3,
                len(piece),
                span,
            )
            assert (reply["ChecksumCRC32"], reply["ETag"]) == (
                checksum("CRC32", piece),
                done["ETag"],
            )
        start += len(piece)
    assert refusal(s3.get_object, **upload.object, PartNumber=4) == (416, "InvalidPartNumber")

    whole = {"x-amz-checksum-crc32": done["ChecksumCRC32"], "x-amz-checksum-type": kind}
    for method in ("GET", "HEAD"):
        assert checksums_in(raw.request(method, f"/{bucket}/k", b"", ENABLED)) == whole
    assert (
        checksums_in(raw.request("GET", f"/{bucket}/k", b"", ENABLED | {"Range": "bytes=0-9"}))
        == {}
    )
    assert checksums_in(raw.request("HEAD", f"/{bucket}/k")) == {}

    found = s3.get_object_attributes(
        **upload.object, ObjectAttributes=ALL, MaxParts=1, PartNumberMarker=1
    )
    assert (found["ETag"], found["ObjectSize"], found["StorageClass"]) == (
        done["ETag"].strip('"'),
        start,
        "STANDARD",
    )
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


@pytest.mark.on("cos", "oss", "s3")
def test_an_object_with_unknown_parts_is_split_evenly(stack, s3, bucket):
    upload, _ = three_parts(
        stack, stack.another_gateway({"records": {"enabled": False}}).s3, bucket
    )
    upload.complete()
    read = [s3.get_object(**upload.object, PartNumber=n)["Body"].read() for n in (1, 2, 3)]
    assert b"".join(read) == upload.data
    assert len(read[0]) - len(read[2]) in (0, 1)


@pytest.mark.on("cos", "jss")
def test_an_empty_last_part(stack, s3, bucket):
    upload = Upload(s3, bucket, "k").put(1, random_bytes(stack.min_part)).put(2, b"")
    upload.complete()
    got = s3.get_object(**upload.object, PartNumber=2)
    assert (got["Body"].read(), got["PartsCount"]) == (b"", 2)
    assert got["ContentRange"] == f"bytes {stack.min_part}-{stack.min_part - 1}/{stack.min_part}"


@pytest.mark.on("cos", "oss")
def test_a_composite_checksum_is_that_of_the_parts_shown(stack, raw, s3, bucket):
    upload = Upload(s3, bucket, "k", ChecksumAlgorithm="CRC32").fill(stack.min_part, 0)
    upload.complete()
    found = s3.get_object_attributes(**upload.object, ObjectAttributes=ALL)
    digests = b"".join(b64decode(part["ChecksumCRC32"]) for part in found["ObjectParts"]["Parts"])
    assert found["Checksum"]["ChecksumCRC32"] == checksum("CRC32", digests)
    for number, data in ((1, upload.data), (2, b"")):
        got = raw.request("GET", f"/{bucket}/k?partNumber={number}", b"", ENABLED)
        assert (got.body, got.headers["x-amz-checksum-crc32"]) == (data, checksum("CRC32", data))


@pytest.mark.parametrize("sizes", [(0, 5, 0), (0, 0)])
def test_only_the_last_part_may_be_empty(s3, bucket, sizes):
    upload = Upload(s3, bucket, "k", ChecksumAlgorithm="CRC32").fill(*sizes)
    assert refusal(upload.complete) == (400, "EntityTooSmall")
    upload.complete(upload.put(1, b"data").parts()[:1])
    assert upload.stored() == b"data"


@pytest.mark.on("cos", "oss")
def test_each_version_keeps_its_own_parts(stack, s3, bucket):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    sizes = {}
    for first in (stack.min_part, stack.min_part + 5):
        sizes[Upload(s3, bucket, "k").fill(first, 9).complete()["VersionId"]] = first
    for version, first in sizes.items():
        assert (
            s3.head_object(Bucket=bucket, Key="k", VersionId=version, PartNumber=1)["ContentLength"]
            == first
        )


@pytest.mark.parametrize("size", [0, 65536, 65537])
@pytest.mark.parametrize("algorithm", ["CRC64NVME", "SHA256"])
def test_the_checksum_of_a_put(stack, raw, s3, bucket, size, algorithm):
    data, name = random_bytes(size), f"x-amz-checksum-{algorithm.lower()}"
    expected = {name: checksum(algorithm, data), "x-amz-checksum-type": "FULL_OBJECT"}
    stack.proxy.reset()
    raw.request("PUT", f"/{bucket}/k", data, {name: expected[name]})
    got = raw.request("GET", f"/{bucket}/k", b"", ENABLED)
    assert (checksums_in(got), got.body) == (expected, data)
    assert not [each for each in got.headers if "meta" in each]
    assert any(each.is_record for each in stack.proxy.seen) == (stack.dialect == "jss")

    s3.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/k")
    copied = raw.request("HEAD", f"/{bucket}/copy", b"", ENABLED)
    assert checksums_in(copied) == ({} if stack.dialect == "s3" else expected)
    s3.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/k", ChecksumAlgorithm=algorithm)
    assert checksums_in(raw.request("HEAD", f"/{bucket}/copy", b"", ENABLED)) == expected
    found = s3.get_object_attributes(Bucket=bucket, Key="k", ObjectAttributes=ALL)
    assert (
        found["Checksum"][f"Checksum{algorithm}"] == expected[name] and "ObjectParts" not in found
    )

    raw.request("PUT", f"/{bucket}/k", data)
    assert checksums_in(raw.request("GET", f"/{bucket}/k", b"", ENABLED)) == {}


@pytest.mark.on("cos", "oss")
@pytest.mark.parametrize(("before", "after"), [(4, 4), (70_000, 70_001)])
def test_a_checksum_is_not_shown_for_bytes_that_a_vendors_tool_replaced(
    stack, raw, s3, bucket, before, after
):
    stack.proxy.reset()
    s3.put_object(Bucket=bucket, Key="k", Body=bytes(before))
    [put] = [each for each in stack.proxy.seen if each.is_data_put]
    metadata = {name: value for name, value in put.headers.items() if "-meta-" in name}
    assert metadata

    def rewrite(direct):
        call = direct.dialect.put_object(direct.name, "k", Attributes())
        call.body, call.headers = b"x" * after, metadata
        return direct.run(call)

    stack.lab.behind_the_gateway(stack.vendor, bucket, rewrite)
    assert checksums_in(raw.request("GET", f"/{bucket}/k", b"", ENABLED)) == {}


@pytest.mark.on("s3")
@pytest.mark.parametrize("honours_conditions", [False, True])
def test_a_copy_never_carries_the_checksum_of_a_replaced_source(stack, bucket, honours_conditions):
    """moto ignores x-amz-copy-source-if-match, though it honours If-Match on a put."""
    raw = stack.another_gateway({"honours_conditions": honours_conditions}).raw
    raw.request("PUT", f"/{bucket}/s", b"old", {"x-amz-checksum-crc32": checksum("CRC32", b"old")})

    async def replace_source(exchange):
        await asyncio.to_thread(raw.request, "PUT", f"/{bucket}/s", b"new")
        return await exchange.relay()

    stack.proxy.on(lambda each: "x-amz-copy-source" in each.headers, replace_source, times=1)
    answer = raw.request("PUT", f"/{bucket}/copy", b"", {"x-amz-copy-source": f"{bucket}/s"})
    got = raw.request("GET", f"/{bucket}/copy", b"", ENABLED)
    assert (got.body, checksums_in(got)) == (b"new", {})
    assert b"Checksum" not in answer.body


def test_attributes_must_be_named(raw, s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"data")
    assert raw.request("GET", f"/{bucket}/k?attributes=").outcome == (400, "InvalidRequest")
    answer = raw.request(
        "GET", f"/{bucket}/k?attributes=", b"", {"x-amz-object-attributes": "ObjectSize"}
    )
    assert (answer.text_of("ObjectSize"), answer.text_of("ETag")) == ("4", None)
    assert (
        refusal(s3.get_object_attributes, Bucket=bucket, Key="none", ObjectAttributes=ALL)[0] == 404
    )


@pytest.mark.parametrize(("name", "versioned"), [("cos", True), ("oss", False), ("oss", True)])
def test_the_sweep_takes_the_records_of_objects_that_are_gone(lab, name, versioned):
    stack = Stack.start(lab, name)
    s3, bucket = stack.gateway.s3, stack.gateway.new_bucket()

    def write(key):
        return Upload(s3, bucket, key).fill(stack.min_part, 9).complete().get("VersionId")

    def records():
        names = stack.vendor_keys(bucket)
        return [each.split("/", 2)[2].rpartition(".")[0] for each in names if "/objects/" in each]

    write("before//versioning")
    if versioned:
        s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
        s3.delete_object(Bucket=bucket, Key="before//versioning")
    write("replaced"), write("replaced")
    version = write("deleted//key")
    s3.delete_object(
        Bucket=bucket, Key="deleted//key", **{"VersionId": version} if versioned else {}
    )
    assert len(records()) == 4
    stack.another_gateway(
        {"records": {"keep_seconds": 1, "sweep_seconds": 0.3}}, complete={"timeout_seconds": 1}
    )
    wait_until(lambda: records() == ["before//versioning", *["replaced"] * (1 + versioned)])
    assert s3.head_object(Bucket=bucket, Key="replaced", PartNumber=2)["ContentLength"] == 9

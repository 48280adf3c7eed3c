"""Where an object's parts and checksums are kept, and what happens when they are lost."""

import asyncio
from base64 import b64decode

import pytest

from gateway.s3.model import Attributes
from tests.behaviour.test_checksums import checksums_in
from tests.behaviour.test_parts import check_each_part, three_parts
from tests.front.wire import checksum
from tests.support.place import Place
from tests.support.process import wait_until
from tests.support.stack import Stack
from tests.support.uploads import Upload, random_bytes

ALL = ["ETag", "Checksum", "ObjectParts", "StorageClass", "ObjectSize"]
ENABLED = {"x-amz-checksum-mode": "ENABLED"}


@pytest.mark.parametrize("kind", ["COMPOSITE", "FULL_OBJECT"])
def test_another_gateway_knows_the_parts(stack, s3, raw, bucket, kind):
    create = {"ChecksumAlgorithm": "CRC32", "ChecksumType": kind}
    upload, pieces = three_parts(Place(s3, raw, bucket), stack.min_part, **create)
    etag = upload.complete(upload.parts("ChecksumCRC32"))["ETag"]
    check_each_part(stack.another_gateway().s3, upload, pieces, etag)


@pytest.mark.parametrize("size", [0, 65536, 65537])
@pytest.mark.parametrize("algorithm", ["CRC64NVME", "SHA256"])
def test_where_the_checksum_of_a_put_is_kept(stack, raw, s3, bucket, size, algorithm):
    data, name = random_bytes(size), f"x-amz-checksum-{algorithm.lower()}"
    expected = {name: checksum(algorithm, data), "x-amz-checksum-type": "FULL_OBJECT"}
    raw.request("PUT", f"/{bucket}/k", data, {name: expected[name]})
    assert checksums_in(raw.request("GET", f"/{bucket}/k", b"", ENABLED)) == expected
    assert any(each.is_record for each in stack.proxy.seen) == (stack.dialect == "jss")
    s3.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/k")
    copied = raw.request("HEAD", f"/{bucket}/copy", b"", ENABLED)
    assert checksums_in(copied) == ({} if stack.dialect == "s3" else expected)


@pytest.mark.on("cos", "oss", "s3")
def test_an_object_with_unknown_parts_is_split_evenly(stack, s3, bucket):
    forgetful = stack.another_gateway({"records": {"enabled": False}})
    upload, _ = three_parts(Place(forgetful.s3, forgetful.raw, bucket), stack.min_part)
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

"""CopyObject and UploadPartCopy."""

import asyncio
import zlib
from base64 import b64encode
from datetime import timedelta

import pytest

from tests.support.clients import NO_RETRIES, boto_client, refusal
from tests.support.proxy import vendor_error
from tests.support.uploads import Upload, random_bytes


def is_copy(exchange):
    return any(name.lower().endswith("-copy-source") for name in exchange.headers)


@pytest.fixture
def source(s3, bucket):
    attributes = {"Metadata": {"from": "source"}, "ContentType": "text/x-old", "Tagging": "t=old"}
    s3.put_object(Bucket=bucket, Key="source", Body=b"0123456789", **attributes)
    return f"{bucket}/source"


@pytest.mark.parametrize("metadata", ["COPY", "REPLACE"])
@pytest.mark.parametrize("tagging", ["COPY", "REPLACE"])
def test_directives(stack, s3, bucket, source, metadata, tagging):
    new = {"Metadata": {"from": "request"}, "ContentType": "text/x-new", "Tagging": "t=new"}
    directives = {"MetadataDirective": metadata, "TaggingDirective": tagging}
    result = s3.copy_object(Bucket=bucket, Key="k", CopySource=source, **directives, **new)
    got = s3.get_object(Bucket=bucket, Key="k")
    assert (got["Body"].read(), got["ETag"]) == (b"0123456789", result["CopyObjectResult"]["ETag"])
    assert (got["Metadata"]["from"], got["ContentType"]) == (
        ("source", "text/x-old") if metadata == "COPY" else ("request", "text/x-new")
    )
    [tag] = s3.get_object_tagging(Bucket=bucket, Key="k")["TagSet"]
    assert tag["Value"] == ("old" if tagging == "COPY" else "new")
    assert any(map(is_copy, stack.proxy.seen)) == (stack.dialect != "jss")


def test_copy_onto_itself(s3, bucket, source):
    where = {"Bucket": bucket, "Key": "source"}
    assert refusal(s3.copy_object, **where, CopySource=source) == (400, "InvalidRequest")
    s3.copy_object(**where, CopySource=source, ServerSideEncryption="AES256")
    assert s3.head_object(**where)["Metadata"] == {"from": "source"}
    s3.copy_object(**where, CopySource=source, MetadataDirective="REPLACE", Metadata={"mtime": "1"})
    got = s3.get_object(**where)
    assert (got["Metadata"], got["Body"].read()) == ({"mtime": "1"}, b"0123456789")


def test_source_conditions(s3, bucket, source):
    head = s3.head_object(Bucket=bucket, Key="source")
    before = head["LastModified"] - timedelta(hours=1)

    def copy(**conditions):
        named = {f"CopySource{name}": value for name, value in conditions.items()}
        return s3.copy_object(Bucket=bucket, Key="k", CopySource=source, **named)

    for conditions in (
        {"IfMatch": '"other"'},
        {"IfNoneMatch": head["ETag"]},
        {"IfModifiedSince": head["LastModified"]},
        {"IfUnmodifiedSince": before},
    ):
        assert refusal(copy, **conditions) == (412, "PreconditionFailed")
    assert refusal(s3.head_object, Bucket=bucket, Key="k")[0] == 404
    assert copy(IfMatch=head["ETag"], IfUnmodifiedSince=before)["CopyObjectResult"]["ETag"]


def test_missing_source(s3, bucket):
    for source, code in ((f"{bucket}/nothing", "NoSuchKey"), ("no-such-bucket/k", "NoSuchBucket")):
        assert refusal(s3.copy_object, Bucket=bucket, Key="k", CopySource=source) == (404, code)


def test_copy_computes_a_checksum_that_is_asked_for(s3, bucket, source):
    result = s3.copy_object(Bucket=bucket, Key="k", CopySource=source, ChecksumAlgorithm="CRC32")
    expected = b64encode(zlib.crc32(b"0123456789").to_bytes(4)).decode()
    assert result["CopyObjectResult"]["ChecksumCRC32"] == expected


@pytest.mark.parametrize("create", [{}, {"ChecksumAlgorithm": "SHA256"}], ids=["plain", "checksum"])
def test_part_copies(stack, s3, bucket, source, create):
    data = random_bytes(stack.min_part + 100)
    s3.put_object(Bucket=bucket, Key="big", Body=data)
    upload = Upload(s3, bucket, "k", **create)

    def copy(number, origin, **extra):
        reply = s3.upload_part_copy(**upload.where, PartNumber=number, CopySource=origin, **extra)
        upload.replies[number] = reply["CopyPartResult"]

    copy(1, f"{bucket}/big", CopySourceRange=f"bytes=50-{stack.min_part + 49}")
    copy(2, source)
    for bad in ("bytes=0-10", "bytes=5-", "bytes=9-2", "0-5"):
        assert refusal(copy, 2, source, CopySourceRange=bad) == (400, "InvalidArgument")
    upload.complete(upload.parts(*(["ChecksumSHA256"] if create else [])))
    assert upload.stored() == data[50:-50] + b"0123456789"


@pytest.mark.on("cos", "oss")
def test_a_slow_copy_is_kept_alive(stack, bucket, source):
    gateway = stack.another_gateway(complete={"hold_seconds": 0.2, "keepalive_seconds": 0.1})
    impatient = boto_client(gateway.url, read_timeout=1, retries=NO_RETRIES)
    stack.emulator.copy_seconds = 3
    impatient.copy_object(Bucket=bucket, Key="k", CopySource=source)
    assert impatient.get_object(Bucket=bucket, Key="k")["Body"].read() == b"0123456789"


@pytest.mark.on("cos", "oss")
def test_an_error_inside_a_copys_200_is_a_failure(stack, s3, bucket, source):
    stack.emulator.behaviours = {"copy-fails"}
    assert refusal(s3.copy_object, Bucket=bucket, Key="k", CopySource=source)[0] == 500


@pytest.mark.on("oss")
def test_a_copy_too_large_for_the_vendor_goes_through_the_gateway(stack, s3, bucket, source):
    stack.proxy.on(is_copy, vendor_error("oss", 400, "EntityTooLarge"))
    s3.copy_object(Bucket=bucket, Key="k", CopySource=source, StorageClass="STANDARD_IA")
    got = s3.get_object(Bucket=bucket, Key="k")
    assert (got["Body"].read(), got["StorageClass"]) == (b"0123456789", "STANDARD_IA")


@pytest.mark.on("oss")
def test_a_part_that_the_vendor_will_not_copy_goes_through_the_gateway(stack, s3, bucket, source):
    stack.proxy.on(is_copy, vendor_error("oss", 400, "OperationNotSupported"))
    upload = Upload(s3, bucket, "k")
    copied = s3.upload_part_copy(**upload.where, PartNumber=1, CopySource=source)
    upload.complete([{"PartNumber": 1, "ETag": copied["CopyPartResult"]["ETag"]}])
    assert upload.stored() == b"0123456789"


@pytest.mark.on("cos", "oss", "jss")
def test_a_source_replaced_during_the_copy_is_not_mixed_with_its_old_metadata(
    stack, s3, bucket, source
):
    async def replace_first(exchange):
        await asyncio.to_thread(s3.put_object, Bucket=bucket, Key="source", Body=b"abcdefghij")
        return await exchange.forward()

    def takes_its_bytes(each):
        return (each.method == "GET" and each.target.endswith("/source")) or each.is_data_put

    stack.proxy.on(takes_its_bytes, replace_first, times=1)
    assert refusal(s3.copy_object, Bucket=bucket, Key="k", CopySource=source)[0] == 503
    assert refusal(s3.head_object, Bucket=bucket, Key="k")[0] == 404

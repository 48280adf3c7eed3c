"""Who makes a copy, and what happens when the vendor is slow, refuses or fails."""

import asyncio

import pytest

from tests.support.clients import NO_RETRIES, boto_client, refusal
from tests.support.proxy import vendor_error
from tests.support.uploads import Upload


def is_copy(exchange):
    return any(name.lower().endswith("-copy-source") for name in exchange.headers)


@pytest.fixture
def source(s3, bucket):
    attributes = {"Metadata": {"from": "source"}, "ContentType": "text/x-old", "Tagging": "t=old"}
    s3.put_object(Bucket=bucket, Key="source", Body=b"0123456789", **attributes)
    return f"{bucket}/source"


@pytest.mark.parametrize("metadata", ["COPY", "REPLACE"])
@pytest.mark.parametrize("tagging", ["COPY", "REPLACE"])
def test_a_vendor_that_can_copy_does(stack, s3, bucket, source, metadata, tagging):
    new = {"Metadata": {"from": "request"}, "ContentType": "text/x-new", "Tagging": "t=new"}
    directives = {"MetadataDirective": metadata, "TaggingDirective": tagging}
    s3.copy_object(Bucket=bucket, Key="k", CopySource=source, **directives, **new)
    assert any(map(is_copy, stack.proxy.seen)) == (stack.dialect != "jss")


def test_a_store_copies_an_object_without_tags(stack, s3, bucket):
    s3.put_object(Bucket=bucket, Key="source", Body=b"x")
    s3.copy_object(Bucket=bucket, Key="k", CopySource=f"{bucket}/source")
    assert any(map(is_copy, stack.proxy.seen)) == (stack.dialect != "jss")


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

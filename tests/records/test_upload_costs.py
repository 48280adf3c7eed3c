"""What a multipart upload costs at the vendor, and what it leaves there."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import pytest
from botocore.exceptions import ClientError

from gateway.store.records.sweep import sweep_buckets
from tests.records.test_records import records
from tests.support.clients import refusal
from tests.support.proxy import vendor_error
from tests.support.uploads import Upload

pytestmark = pytest.mark.on("cos", "oss")


def is_object_record_put(exchange):
    is_provisional = ".size" in exchange.target
    is_put = exchange.method == "PUT" and exchange.is_record
    return is_put and "objects" in exchange.target and not is_provisional


def sweep_now(stack, bucket):
    async def sweep(direct):
        object.__setattr__(direct.backend.settings.records, "keep_seconds", -5)
        await sweep_buckets([direct], -5)

    stack.lab.behind_the_gateway(stack.vendor, bucket, sweep)


def read_part(s3, upload, number):
    return s3.get_object(**upload.object, PartNumber=number)["Body"].read()


def test_a_part_costs_two_requests_and_another_replica_reads_the_record_once(stack, s3, bucket):
    upload = Upload(s3, bucket, "k", ChecksumAlgorithm="CRC32")
    stack.proxy.reset()
    upload.fill(1, 1, 1)
    assert [each.method for each in stack.proxy.seen] == ["PUT"] * 6
    stack.proxy.reset()
    upload.s3 = stack.another_gateway().s3
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda number: upload.put(number, b"x"), range(4, 8)))
    assert sorted(each.method for each in stack.proxy.seen) == ["GET"] + ["PUT"] * 8


@pytest.mark.parametrize("versioned", [False, True])
@pytest.mark.parametrize("create", [{}, {"ChecksumAlgorithm": "CRC32"}])
def test_four_records_are_left_and_answer_repeats(stack, s3, bucket, create, versioned):
    if versioned:
        s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    upload = Upload(s3, bucket, "k", **create).fill(stack.min_part, stack.min_part, 9)
    parts = upload.parts("ChecksumCRC32")
    etag = upload.complete(parts)["ETag"]
    assert len(records(stack, bucket)) == 4
    other = stack.another_gateway().s3
    assert upload.complete(parts, other)["ETag"] == etag
    parts[2]["ChecksumCRC32"] = parts[1]["ChecksumCRC32"]
    assert refusal(upload.complete, parts=parts, s3=other) == (400, "InvalidPart")


def test_a_page_of_parts_lists_only_its_own_receipts(stack, s3, bucket):
    upload = Upload(s3, bucket, "k", ChecksumAlgorithm="CRC32").fill(1, 2, 3, 4)
    stack.proxy.reset()
    (listed,) = s3.list_parts(**upload.where, PartNumberMarker=2, MaxParts=1)["Parts"]
    assert listed["ChecksumCRC32"] == upload.replies[3]["ChecksumCRC32"]
    (listing,) = [each.target for each in stack.proxy.seen if each.is_listing]
    assert "00003" in listing and "max-keys=51" in listing


def test_parts_read_while_complete_is_ending_add_up_to_the_object(stack, s3, bucket):
    """S3's parts never change under one ETag, and SDKs join them as they come."""
    upload, read = Upload(s3, bucket, "k").fill(stack.min_part, 9), []

    async def read_first(exchange):
        read.append(await asyncio.to_thread(read_part, s3, upload, 1))
        return await exchange.relay()

    stack.proxy.on(is_object_record_put, read_first, times=1)
    upload.complete()
    assert read[0] + read_part(s3, upload, 2) == upload.data


def test_part_sizes_outlast_a_failure_to_write_the_objects_record(stack, s3, bucket):
    upload = Upload(s3, bucket, "k", ChecksumAlgorithm="CRC32").fill(stack.min_part, 9)
    stack.proxy.on(is_object_record_put, vendor_error(stack.dialect, 403, "AccessDenied"))
    assert refusal(upload.complete)[0] == 503  # its checksum could not be kept
    assert read_part(s3, upload, 2) == upload.data[-9:]
    stack.proxy.reset()
    checksum = upload.complete()["ChecksumCRC32"]
    assert s3.head_object(**upload.object, ChecksumMode="ENABLED")["ChecksumCRC32"] == checksum


def test_the_sweep_spares_the_provisional_record_that_a_live_object_relies_on(stack, s3, bucket):
    upload = Upload(s3, bucket, "k").fill(stack.min_part, 9)
    stack.proxy.on(is_object_record_put, vendor_error(stack.dialect, 503, "SlowDown"))
    upload.complete()
    stack.proxy.reset()
    assert len(read_part(s3, upload, 1)) == stack.min_part
    sweep_now(stack, bucket)
    assert len(read_part(s3, upload, 1)) == stack.min_part


def test_list_parts_beside_a_complete_shows_all_parts_or_no_upload(stack, s3, bucket):
    upload = Upload(s3, bucket, "k", ChecksumAlgorithm="CRC32").fill(stack.min_part, 9)

    async def complete_first(exchange):
        await asyncio.to_thread(upload.complete)
        return await exchange.relay()

    stack.proxy.on(lambda e: e.is_listing and e.is_record, complete_first, times=1)
    try:
        assert len(s3.list_parts(**upload.where).get("Parts", [])) == 2
    except ClientError as error:
        assert error.response["Error"]["Code"] == "NoSuchUpload"


def test_a_repeat_may_state_true_checksums_that_the_first_left_out(stack, s3, bucket):
    upload = Upload(s3, bucket, "k").put(1, b"x", ChecksumAlgorithm="CRC32")
    etag = upload.complete()["ETag"]
    assert upload.complete(upload.parts("ChecksumCRC32"))["ETag"] == etag
    wrong = [upload.parts()[0] | {"ChecksumCRC32": "AAAAAA=="}]
    assert refusal(upload.complete, parts=wrong) == (400, "InvalidPart")


def test_a_suspended_bucket_is_left_with_four_records(stack, s3, bucket):
    for status in ("Enabled", "Suspended"):
        s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": status})
    Upload(s3, bucket, "k", ChecksumAlgorithm="CRC32").fill(stack.min_part, 9).complete()
    assert len(records(stack, bucket)) == 4


def test_an_abort_that_lost_to_a_complete_fails_even_after_the_sweep(stack, s3, bucket):
    upload = Upload(s3, bucket, "k").fill(9)

    async def complete_and_sweep_first(exchange):
        await asyncio.to_thread(upload.complete)
        await asyncio.to_thread(sweep_now, stack, bucket)
        return await exchange.relay()

    stack.proxy.on(lambda each: each.method == "DELETE", complete_and_sweep_first, times=1)
    assert refusal(s3.abort_multipart_upload, **upload.where) == (404, "NoSuchUpload")
    assert upload.stored() == upload.data

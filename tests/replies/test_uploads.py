"""Odd replies about multipart uploads, as real stores give them."""

import asyncio
import re
from hashlib import md5

import pytest

from tests.replies.actions import (
    CUSTOMER_KEY,
    disguised,
    edited,
    is_copy,
    is_trial_read,
    overlooking,
    rewritten,
    with_opaque_etag,
)
from tests.replies.bends import Reply
from tests.replies.scenes import SMALL, etag_of
from tests.support.clients import refusal
from tests.support.proxy import answer, vendor_error

XML_DIALECTS = ("cos", "oss", "s3")


def is_create(exchange):
    return exchange.method == "POST" and re.search(r"\?uploads", exchange.target)


def is_complete(exchange):
    return exchange.is_complete


def lists_parts(exchange):
    return exchange.method == "GET" and "uploadId=" in exchange.target


def once_ended(action):
    """For calls about an upload that the vendor no longer knows."""

    async def either(exchange):
        reply = await Reply.to(exchange)
        return await action(exchange) if reply.status == 404 else reply.send(exchange)

    return either


@pytest.mark.on(*XML_DIALECTS)
def test_an_upload_begins_whatever_the_root_element_is_called(stack, place):
    stack.proxy.on(is_create, rewritten(rb"InitiateMultipartUpload\w+", b"InitiateMultipartUpload"))
    upload = place.upload()
    assert [each["UploadId"] for each in place.uploads()] == [upload.id]


def test_a_repeat_is_answered_though_the_ended_upload_is_called_a_missing_key(stack, place):
    upload = place.upload().put(1, SMALL)
    first = upload.complete()
    missing = once_ended(vendor_error(stack.dialect, 404, "NoSuchKey"))
    stack.proxy.on(lambda it: "uploadId=" in it.target, missing)
    assert upload.complete(s3=stack.another_gateway().s3)["ETag"] == first["ETag"]
    assert refusal(place.s3.list_parts, **upload.where) == (404, "NoSuchUpload")


@pytest.mark.on("s3")
def test_an_ended_upload_is_told_from_one_without_parts(stack, place):
    ended, empty = place.upload().put(1, SMALL), place.upload()
    first = ended.complete()
    no_parts = b"<ListPartsResult><UploadId/><IsTruncated>false</IsTruncated></ListPartsResult>"
    stack.proxy.on(lists_parts, once_ended(answer(200, no_parts)))
    assert ended.complete(s3=stack.another_gateway().s3)["ETag"] == first["ETag"]
    assert refusal(place.s3.list_parts, **ended.where) == (404, "NoSuchUpload")
    assert "Parts" not in place.s3.list_parts(**empty.where)


@pytest.mark.on(*XML_DIALECTS)
def test_a_complete_without_an_etag_is_sent_once_and_keeps_its_version(stack, place):
    enabled = {"Status": "Enabled"}
    place.s3.put_bucket_versioning(Bucket=place.bucket, VersioningConfiguration=enabled)
    upload = place.upload().put(1, SMALL)
    stack.proxy.on(is_complete, rewritten(rb"<ETag>.*</ETag>", b"<ETag></ETag>"))
    reply, stored = upload.complete(), place.head()
    assert (reply["ETag"], reply["VersionId"]) == (stored["ETag"], stored["VersionId"])
    assert len(list(filter(is_complete, stack.proxy.seen))) == 1


@pytest.mark.on("s3")
def test_a_complete_with_an_unexpected_etag_must_have_ended_the_upload(stack, place):
    upload = place.upload().put(1, SMALL)
    claim = b"<CompleteMultipartUploadResult><ETag>abc-1</ETag></CompleteMultipartUploadResult>"
    stack.proxy.on(is_complete, answer(200, claim))
    assert refusal(upload.complete) == (500, "InternalError")


@pytest.mark.on("s3")
def test_a_part_that_is_listed_without_an_etag_is_left_to_the_store_to_check(stack, place):
    upload = place.upload().put(1, SMALL)
    stack.proxy.on(lists_parts, rewritten(rb"<ETag>[^<]*</ETag>", b'<ETag>""</ETag>'))
    wrong = [{"PartNumber": 1, "ETag": etag_of(b"other")}]
    assert refusal(upload.complete, wrong) == (400, "InvalidPart")
    upload.complete()
    assert upload.stored() == SMALL


@pytest.mark.on("s3")
@pytest.mark.parametrize("records", [True, False], ids=["records", "no records"])
def test_a_merge_that_leaves_out_a_part_is_no_success(stack, place, records):
    async def without_the_last_part(exchange):
        exchange.body = re.sub(rb"(</Part>)<Part>.*</Part>", rb"\1", exchange.body)
        exchange.headers["Content-Length"] = str(len(exchange.body))
        return await exchange.forward()

    place.s3 = stack.another_gateway({"records": {"enabled": records}}).s3
    upload = place.upload().fill(stack.min_part, 100)
    stack.proxy.on(is_complete, without_the_last_part)
    # With records it looks as if another part list had won.
    assert refusal(upload.complete) == (
        (404, "NoSuchUpload") if records else (500, "InternalError")
    )


@pytest.mark.on("s3")
@pytest.mark.parametrize("later", ["put", "delete"])
def test_a_complete_without_an_etag_succeeds_though_its_object_is_gone_at_once(stack, place, later):
    async def overtaken(exchange):
        reply = await Reply.to(exchange)
        await asyncio.to_thread(getattr(place, later))
        return reply.with_body(re.sub(rb"<ETag>.*</ETag>", b"<ETag/>", reply.body)).send(exchange)

    upload = place.upload().put(1, SMALL)
    stack.proxy.on(is_complete, overtaken)
    assert upload.complete()["ETag"] == f'"{md5(md5(SMALL).digest()).hexdigest()}-1"'


@pytest.mark.on("s3")
def test_a_part_under_a_customer_key_needs_no_md5_as_its_etag(stack, place):
    place.s3 = stack.another_gateway({"records": {"enabled": False}}).s3
    stack.proxy.on(is_trial_read, vendor_error("s3", 400, "InvalidRequest"))
    upload = place.upload(**CUSTOMER_KEY)
    stack.proxy.on(lambda it: it.is_data_put, edited(with_opaque_etag))
    assert upload.put(1, SMALL, **CUSTOMER_KEY).replies[1]["ETag"] == disguised(etag_of(SMALL))


@pytest.mark.on("s3")
def test_an_empty_upload_that_is_listed_under_a_tidied_key_exists(stack, place):
    upload = place.upload("x//y")
    no_parts = b"<ListPartsResult><UploadId/><IsTruncated>false</IsTruncated></ListPartsResult>"
    stack.proxy.on(lists_parts, answer(200, no_parts))
    stack.proxy.on(
        lambda it: "uploads" in it.target,
        rewritten(rb"x//y|$", lambda it: it[0].replace(b"//", b"/")),
    )
    assert "Parts" not in place.s3.list_parts(**upload.where)


@pytest.mark.on("oss")
def test_a_part_with_bytes_is_never_left_out_as_empty(stack, place):
    upload = place.upload().put(1, SMALL)
    stack.proxy.on(lists_parts, rewritten(rb"<Size>20<", b"<Size>0<"))
    assert refusal(upload.complete) == (500, "InternalError")
    assert place.names() == []


@pytest.mark.on("jss")
def test_a_wrong_size_in_the_list_of_parts_leaves_the_object_readable(stack, place):
    upload = place.upload().put(1, SMALL)
    stack.proxy.on(lists_parts, rewritten(rb'("Size": ?)20', rb"\g<1>21"))
    upload.complete()
    assert upload.stored() == SMALL


def with_an_earlier_copy(date):
    row = f"<Part><PartNumber>1</PartNumber><ETag>{etag_of(b'old')}</ETag><Size>3</Size>"

    def add(found):
        return (
            found[0] + row.encode() + b"<LastModified>%b</LastModified></Part>" % (date or found[1])
        )

    return rewritten(rb"<Part>.*<LastModified>([^<]*)<.*</Part>", add)


@pytest.mark.on("s3")
def test_of_a_part_that_is_listed_twice_the_newer_is_shown_and_the_named_merged(stack, place):
    upload = place.upload().put(1, SMALL)
    stack.proxy.on(lists_parts, with_an_earlier_copy(None), times=1)
    assert refusal(place.s3.list_parts, **upload.where) == (500, "InternalError")
    stack.proxy.on(lists_parts, with_an_earlier_copy(b"2020-01-01T00:00:00.000Z"))
    assert [it["ETag"] for it in place.s3.list_parts(**upload.where)["Parts"]] == [etag_of(SMALL)]
    upload.complete(MpuObjectSize=len(SMALL))
    assert upload.stored() == SMALL


@pytest.mark.on("s3")
def test_parts_are_paged_for_a_store_that_overlooks_the_marker(stack, place):
    async def from_the_start(exchange):
        exchange.target = re.sub(r"(part-number-marker|max-parts)=\d+", "", exchange.target)
        return await exchange.forward()

    upload = place.upload().fill(1, 1, 1)
    stack.proxy.on(lists_parts, from_the_start)
    pages = place.s3.get_paginator("list_parts").paginate(**upload.where, MaxParts=2)
    assert [[it["PartNumber"] for it in page["Parts"]] for page in pages] == [[1, 2], [3]]


@pytest.mark.on("s3")
@pytest.mark.parametrize(
    "action",
    [
        overlooking("x-amz-copy-source", "x-amz-copy-source-range", "x-amz-copy-source-if-match"),
        overlooking("x-amz-copy-source-range"),
        vendor_error("s3", 412, "PreconditionFailed"),
        vendor_error("s3", 501, "NotImplemented"),
        edited(lambda reply: reply),
    ],
    ids=["source overlooked", "range overlooked", "guard misjudged", "refused", "as it should"],
)
def test_a_part_is_copied_whatever_the_store_makes_of_it(stack, place, action):
    place.put("source", SMALL)
    upload = place.upload()
    stack.proxy.on(is_copy, action)
    source = {"CopySource": place.at("source"), "CopySourceRange": "bytes=2-9"}
    copied = place.s3.upload_part_copy(**upload.where, PartNumber=1, **source)
    upload.complete([{"PartNumber": 1, "ETag": copied["CopyPartResult"]["ETag"]}])
    assert upload.stored() == b"23456789"

"""Odd replies about objects, as real stores give them."""

import asyncio
import re
from dataclasses import replace
from email.header import decode_header
from functools import partial
from hashlib import sha256

import pytest
from botocore.exceptions import BotoCoreError, ClientError

from tests.replies.actions import (
    CUSTOMER_KEY,
    disguised,
    edited,
    is_copy,
    is_trial_put,
    is_trial_read,
    overlooking,
    rewritten,
    with_opaque_etag,
)
from tests.replies.bends import Reply
from tests.replies.scenes import LARGE, SMALL, etag_of
from tests.simulator.rig.s3 import crc32_text
from tests.support.clients import refusal
from tests.support.proxy import answer, vendor_error
from tests.support.stack import CLOUDS


def is_read(exchange):
    return exchange.method == "GET" and exchange.target.endswith("/k")


def is_put(exchange):
    return exchange.method == "PUT" and exchange.target.endswith("/k")


async def flip_a_bit(exchange):
    exchange.body = bytes([exchange.body[0] ^ 1]) + exchange.body[1:]
    return await exchange.forward()


@pytest.mark.parametrize(("asked", "wanted"), [("2-9", SMALL[2:10]), ("15-", SMALL[15:])])
def test_a_range_that_comes_with_status_200_is_that_range(stack, place, asked, wanted):
    place.put("k", SMALL)
    stack.proxy.on(is_read, edited(lambda reply: replace(reply, status=200)))
    reply = place.get(Range=f"bytes={asked}")
    assert (reply["ResponseMetadata"]["HTTPStatusCode"], reply["Body"].read()) == (206, wanted)
    assert reply["ContentRange"].endswith("/20")


def test_a_range_that_is_sent_as_a_whole_object_is_an_error(stack, place):
    place.put("k", SMALL)
    stack.proxy.on(is_read, edited(lambda it: replace(it.with_header("content-range"), status=200)))
    assert refusal(place.get, Range="bytes=2-9") == (500, "InternalError")


@pytest.mark.on("oss", "jss", "s3")  # COS signs the header
def test_a_range_that_the_store_overlooks_is_cut_out_of_the_whole(stack, place):
    place.put("k", SMALL)
    stack.proxy.on(is_read, overlooking("Range"))
    assert place.read(Range="bytes=2-9") == b"23456789"


@pytest.mark.parametrize("stated", ["bytes 3-10/20", "bytes 2-8/20", "bytes 2-9/9", "bytes 2-9/*"])
def test_another_range_than_was_asked_for_is_an_error(stack, place, stated):
    place.put("k", SMALL)
    stack.proxy.on(is_read, edited(lambda reply: reply.with_header("content-range", stated)))
    assert refusal(place.get, Range="bytes=2-9")[0] in (500, 503)


@pytest.mark.on("s3")
@pytest.mark.parametrize("last", [-1, 0, 2**64 - 1])
def test_the_end_of_an_empty_object_may_come_as_an_empty_range(stack, place, last):
    place.put("k", b"")
    headers = {"ETag": etag_of(b""), "Last_Modified": "Thu, 01 Jan 2026 00:00:00 GMT"}
    stack.proxy.on(is_read, answer(206, Content_Range=f"bytes 0-{last}/0", **headers))
    assert place.read(Range="bytes=-8") == b""


@pytest.mark.on("jss")
def test_a_size_that_contradicts_the_record_is_asked_for_again(stack, place):
    place.upload().put(1, SMALL).complete()
    stack.proxy.on(is_read, edited(lambda reply: reply.with_body(reply.body[:10])), times=1)
    assert place.read() == SMALL


def test_an_object_without_a_length_is_measured(stack, place):
    place.put("k", LARGE)
    stack.proxy.on(is_read, edited(lambda reply: reply.with_header("content-length")))
    assert place.read() == LARGE


def test_an_object_without_a_length_that_ends_early_is_an_error(stack, place):
    place.upload().put(1, LARGE).complete()
    cut = edited(lambda reply: reply.with_body(reply.body[:-1]).with_header("content-length"))
    stack.proxy.on(is_read, cut)
    with pytest.raises((BotoCoreError, ClientError)):
        place.read()


def test_header_lines_of_one_name_are_joined(stack, place):
    place.put()
    stack.proxy.on(
        is_read, edited(lambda it: it.with_header("cache-control", "public", "max-age=5"))
    )
    assert place.get()["CacheControl"] == "public, max-age=5"


@pytest.mark.on("cos", "oss", "s3")
def test_a_control_character_in_stored_metadata_is_encoded(stack, place):
    place.put()
    name = f"x-{'amz' if stack.dialect == 's3' else stack.dialect}-meta-note"
    stack.proxy.on(is_read, edited(lambda reply: reply.with_header(name, "a\x01b")))
    assert decode_header(place.get()["Metadata"]["note"]) == [(b"a\x01b", "utf-8")]


# Puts


@pytest.mark.on("s3")
def test_the_store_is_told_the_sha256_that_the_client_signed(stack, place):
    assert place.raw.request("PUT", place.path(), LARGE).status == 200
    [put] = filter(is_put, stack.proxy.seen)
    assert put.headers["x-amz-content-sha256"] == sha256(LARGE).hexdigest()


@pytest.mark.parametrize("signs", [True, False], ids=["signed", "unsigned"])
def test_a_streamed_put_that_the_store_keeps_damaged_fails(stack, place, signs):
    stack.proxy.on(is_put, flip_a_bit)
    crc32, payload = {"x-amz-checksum-crc32": crc32_text(LARGE)}, "UNSIGNED-PAYLOAD"
    reply = place.raw.request("PUT", place.path(), LARGE, crc32, None if signs else payload)
    assert reply.outcome == (500, "InternalError")
    assert refusal(place.head)[0] == 404


def test_a_streamed_part_that_the_store_keeps_damaged_is_never_merged(stack, place):
    upload = place.upload()
    stack.proxy.on(lambda it: it.is_data_put, flip_a_bit, times=1)
    assert refusal(upload.put, 1, LARGE) == (500, "InternalError")
    assert "Parts" not in place.s3.list_parts(**upload.where)
    assert [each["UploadId"] for each in place.uploads()] == [upload.id]


@pytest.mark.on("s3")
@pytest.mark.parametrize("form", ["{}", "opaque-{}"], ids=["like an MD5", "unlike"])
def test_a_store_whose_etags_are_no_digests_is_looked_into_once(stack, place, form):
    stack.proxy.on(
        lambda it: it.target.endswith("/k"), edited(partial(with_opaque_etag, form=form))
    )
    assert place.put("k", LARGE)["ETag"] == disguised(etag_of(LARGE), form)
    stack.proxy.seen.clear()
    place.put("k", LARGE[::-1])
    assert [each.method for each in stack.proxy.seen] == ["PUT"]
    assert place.read() == LARGE[::-1]


@pytest.mark.on("s3")
def test_an_etag_of_another_form_excuses_no_wrong_md5(stack, place):
    stack.proxy.on(
        lambda it: it.target.endswith("/odd"), edited(partial(with_opaque_etag, form="{}-1"))
    )
    place.put("odd")
    stack.proxy.on(is_put, flip_a_bit)
    assert refusal(place.put, "k", LARGE) == (500, "InternalError")


@pytest.mark.on("s3")
def test_one_bad_read_does_not_get_a_good_object_removed(stack, place):
    def spoilt(reply):
        return with_opaque_etag(reply).with_body(b"?" + reply.body[1:])

    stack.proxy.on(is_read, edited(spoilt), times=1)
    stack.proxy.on(lambda it: it.target.endswith("/k"), edited(with_opaque_etag))
    assert refusal(place.put, "k", SMALL) == (500, "InternalError")
    assert place.read() == SMALL


@pytest.mark.on("s3")
@pytest.mark.parametrize("methods", [("GET",), ("GET", "HEAD")], ids=["archived", "write-only"])
def test_a_damaged_put_fails_though_it_cannot_be_read_back(stack, place, methods):
    refused = vendor_error("s3", 403, "AccessDenied" if "HEAD" in methods else "InvalidObjectState")
    stack.proxy.on(is_put, flip_a_bit)
    stack.proxy.on(lambda it: it.method in methods and it.target.endswith("/k"), refused)
    assert refusal(place.put, "k", LARGE) == (500, "InternalError")


@pytest.mark.on("s3")
@pytest.mark.parametrize("later", [SMALL[::-1], b"later"], ids=["same size", "other size"])
def test_a_later_writers_object_is_not_taken_for_damage(stack, place, later):
    async def with_the_etag_found_afterwards(exchange):
        reply = await Reply.to(exchange)
        await asyncio.to_thread(place.put, "k", later)
        return reply.with_header("etag", etag_of(later)).send(exchange)

    stack.proxy.on(is_put, with_the_etag_found_afterwards, times=1)
    assert refusal(place.put, "k", SMALL) == (500, "InternalError")
    assert place.read() == later


@pytest.mark.parametrize("etag", [(), ('"' + "0" * 32 + '"',)], ids=["no ETag", "another ETag"])
def test_a_put_whose_reply_has_the_wrong_etag_is_looked_at(stack, place, etag):
    stack.proxy.on(is_put, edited(lambda reply: reply.with_header("etag", *etag)))
    assert place.put("k", SMALL)["ETag"] == etag_of(SMALL)
    assert place.read() == SMALL


def test_a_bare_200_for_a_put_that_stored_nothing_is_an_error(stack, place):
    place.put("k", b"older")
    request_id = {f"x_{name}_request_id": "1" for name in ("amz", *CLOUDS)}
    stack.proxy.on(is_put, answer(200, **request_id))
    assert refusal(place.put, "k", SMALL) == (500, "InternalError")


# What a store lacks, and overlooks in a request


async def as_the_object(exchange):
    exchange.target = exchange.target.partition("?")[0]
    return await exchange.forward()


@pytest.mark.on("s3")
def test_a_store_without_sub_resources_never_has_its_object_overwritten(stack, place):
    place.put("k", SMALL)
    stack.proxy.on(lambda it: re.search(r"\?(tagging|acl)", it.target), as_the_object)
    s3, tags = place.s3, {"TagSet": [{"Key": "a", "Value": "b"}]}
    assert {
        refusal(s3.get_object_tagging, **place.at()),
        refusal(s3.put_object_tagging, **place.at(), Tagging=tags),
        refusal(s3.delete_object_tagging, **place.at()),
        refusal(s3.put_object_acl, **place.at(), ACL="public-read"),
        refusal(s3.put_bucket_acl, Bucket=place.bucket, ACL="public-read"),
    } == {(501, "NotImplemented")}
    place.copy("k", "copy", ChecksumAlgorithm="SHA256")  # through the gateway, without tags
    assert (place.read(), place.read("copy")) == (SMALL, SMALL)


@pytest.mark.on("s3")
def test_the_current_object_does_not_pass_for_a_version(stack, place):
    place.put("k", SMALL)
    stack.proxy.on(lambda it: "versionId=" in it.target, as_the_object)
    assert refusal(place.get, VersionId="older") == (500, "InternalError")


@pytest.mark.on("s3")
def test_a_customer_key_that_the_store_would_overlook_is_refused(stack, place):
    stem = "x-amz-server-side-encryption-customer-"
    stack.proxy.on(
        lambda it: True, overlooking(*[stem + it for it in ("algorithm", "key", "key-md5")])
    )
    assert refusal(place.put, **CUSTOMER_KEY) == (501, "NotImplemented")
    assert refusal(place.upload, **CUSTOMER_KEY) == (501, "NotImplemented")
    assert (place.names(), place.uploads()) == ([], [])


@pytest.mark.on("s3")
def test_a_customer_key_is_tried_until_the_store_has_shown_what_it_does(stack, place):
    stack.proxy.on(is_trial_put, vendor_error("s3", 400, "InvalidRequest"), times=1)
    stack.proxy.on(is_trial_read, vendor_error("s3", 400, "InvalidRequest"))
    for _ in range(3):
        place.put(**CUSTOMER_KEY)
    assert len(list(filter(is_trial_put, stack.proxy.seen))) == 2
    assert stack.vendor_keys(place.bucket) == ["k"]


@pytest.mark.on("s3")
@pytest.mark.parametrize("condition", [{}, {"IfNoneMatch": "*"}], ids=["plain", "create-only"])
def test_a_copy_whose_guard_the_store_misjudges_goes_through_the_gateway(stack, place, condition):
    place.upload("source").put(1, SMALL).complete()
    stack.proxy.on(is_copy, vendor_error("s3", 412, "PreconditionFailed"))
    place.copy("source", "k", **condition)
    assert place.read() == SMALL
    assert refusal(place.copy, "source", "k", IfNoneMatch="*") == (412, "PreconditionFailed")


@pytest.mark.on("s3")
def test_the_tags_of_a_copy_are_not_left_to_the_store(stack, place):
    place.put("source")
    stack.proxy.on(is_copy, overlooking("x-amz-tagging"))
    place.copy("source", "k", TaggingDirective="REPLACE", Tagging="colour=red")
    assert place.tags() == {"colour": "red"}


@pytest.mark.on("s3")
def test_a_store_that_copies_tags_is_left_to_it(stack, place):
    place.put("source", Tagging="colour=red")
    place.copy("source", "k")
    assert [is_copy(each) for each in filter(is_put, stack.proxy.seen)] == [True]
    assert (place.tags(), stack.vendor_keys(place.bucket)) == ({"colour": "red"}, ["k", "source"])


@pytest.mark.on("cos", "oss", "s3")
def test_a_removed_delete_marker_may_be_named_only_as_a_marker(stack, place):
    enabled = {"Status": "Enabled"}
    place.s3.put_bucket_versioning(Bucket=place.bucket, VersioningConfiguration=enabled)
    place.put()
    marker = place.delete()["VersionId"]
    row = f"<Key>k</Key><DeleteMarkerVersionId>{marker}</DeleteMarkerVersionId>"
    stack.proxy.on(
        lambda it: it.method == "POST", rewritten(rb"(?<=<Deleted>).*(?=</Deleted>)", row.encode())
    )
    assert "Errors" not in place.delete_many([{"Key": "k", "VersionId": marker}])
    assert place.read() == b"x"


@pytest.mark.on("s3")
def test_a_bucket_with_objects_is_not_left_to_a_store_that_would_delete_it(stack, place):
    place.put()
    stack.proxy.on(lambda it: it.method == "DELETE", answer(204))
    assert refusal(place.s3.delete_bucket, Bucket=place.bucket) == (409, "BucketNotEmpty")

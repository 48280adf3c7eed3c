"""Odd listings, as real stores give them."""

import re
from urllib.parse import unquote

import pytest

from tests.replies.actions import rewritten
from tests.replies.bends import Reply
from tests.replies.scenes import pages, rows
from tests.support.clients import refusal
from tests.support.place import Place
from tests.support.proxy import answer, vendor_error

NAMES = ["a b", "a%2Bb", "a+b", "é"]


def lists_uploads(exchange):
    return exchange.method == "GET" and re.search(r"[?&]uploads", exchange.target)


def is_listing(exchange):
    return exchange.is_listing


def without(*parameters):
    def strip(exchange):
        exchange.target = re.sub(f"(?<=[?&])({'|'.join(parameters)})=[^&]*", "", exchange.target)
        return exchange

    return strip


async def saying_that_it_escapes(exchange):
    was_asked = "encoding-type" in exchange.target
    reply = await Reply.to(without("encoding-type")(exchange))
    claim = b"<EncodingType>url</EncodingType><IsTruncated>" if was_asked else b"<IsTruncated>"
    return reply.with_body(reply.body.replace(b"<IsTruncated>", claim)).send(exchange)


@pytest.mark.on("s3")
def test_names_are_true_though_the_store_only_says_that_it_escapes(stack, place):
    for name in NAMES:
        place.put(name)
        place.upload(name)
    stack.proxy.on(lambda it: lists_uploads(it) or it.is_listing, saying_that_it_escapes)
    assert place.names() == [each["Key"] for each in place.uploads()] == NAMES
    for each in place.uploads():
        place.s3.abort_multipart_upload(**place.at(each["Key"]), UploadId=each["UploadId"])
    assert place.uploads() == []


@pytest.mark.on("cos", "oss")
def test_a_cloud_that_only_says_that_it_escapes_is_asked_again(stack, place):
    async def unescaped(exchange):
        reply = await Reply.to(exchange)
        if "encoding-type" in exchange.target:
            reply = reply.with_body(unquote(reply.body.decode()).encode())
        return reply.send(exchange)

    for name in NAMES:
        place.upload(name)
    stack.proxy.on(lists_uploads, unescaped)
    assert [each["Key"] for each in place.uploads()] == NAMES


@pytest.mark.on("s3")
def test_no_such_upload_for_a_listing_means_that_there_are_none(stack, place):
    stack.proxy.on(lists_uploads, vendor_error("s3", 404, "NoSuchUpload"))
    assert place.uploads() == []


@pytest.mark.on("s3")
def test_an_upload_without_a_date_is_listed_without_one(stack, place):
    place.upload()
    stack.proxy.on(lists_uploads, rewritten(rb"<Initiated>[^<]*</Initiated>|$", b""))
    assert ["Initiated" in each for each in place.uploads()] == [False]


@pytest.mark.on("s3")
def test_uploads_of_other_buckets_are_not_listed(stack, place):
    other = Place(place.s3, place.raw, stack.gateway.new_bucket())
    uploads = place.upload("own"), other.upload("foreign")

    async def as_minio(exchange):
        prefix = re.search("prefix=([^&]*)", exchange.target)
        listed = "".join(
            f"<Upload><Key>{it.where['Key']}</Key><UploadId>{it.id}</UploadId></Upload>"
            for it in uploads
            if not prefix or prefix[1] == it.where["Key"]
        )
        body = f"<Result><IsTruncated>false</IsTruncated>{listed}</Result>"
        return await answer(200, body.encode())(exchange)

    async def only_in_its_bucket(exchange):
        return await vendor_error("s3", 404, "NoSuchUpload")(exchange)

    stack.proxy.on(lists_uploads, as_minio)
    stack.proxy.on(lambda it: uploads[1].id in it.target, only_in_its_bucket)
    assert [each["Key"] for each in place.uploads()] == ["own"]


async def backwards(exchange):
    """All of it on one page, whatever the marker."""
    reply = await Reply.to(without("start-after", "max-keys")(exchange))
    listed = re.findall(rb"<Contents>.*?</Contents>", reply.body, re.DOTALL)
    body = b"<ListBucketResult><IsTruncated>false</IsTruncated>%b</ListBucketResult>"
    return reply.with_body(body % b"".join(reversed(listed))).send(exchange)


@pytest.mark.on("s3")
@pytest.mark.parametrize("setting", [{}, {"sorts_listings": False}], ids=["noticed", "set"])
def test_a_listing_out_of_order_is_sorted(stack, place, capfd, setting):
    names = list("abcde")
    for name in names:
        place.put(name)
    place.s3 = stack.another_gateway(setting).s3
    stack.proxy.on(is_listing, backwards)
    assert [each["Key"] for each in rows(pages(place, "list_objects_v2", 2), "Contents")] == names
    assert capfd.readouterr().err.count("listing_out_of_order") == (not setting)


@pytest.mark.on("cos", "oss", "s3")
def test_a_page_that_does_not_say_that_it_goes_on_is_not_the_last(stack, place):
    names = list("abcde")
    for name in names:
        place.put(name)
    stack.proxy.on(is_listing, rewritten(rb"<IsTruncated>\w+</IsTruncated>", b""))
    assert [each["Key"] for each in rows(pages(place, "list_objects_v2", 1), "Contents")] == names


@pytest.mark.on("cos", "oss", "s3")
def test_a_name_outside_the_prefix_is_an_error(stack, place):
    place.put("mine/k")
    stack.proxy.on(is_listing, rewritten(rb"<Key>mine", b"<Key>yours"))
    assert refusal(place.s3.list_objects_v2, **place.under("mine/")) == (500, "InternalError")

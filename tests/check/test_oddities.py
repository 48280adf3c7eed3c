"""`check --probe` on the oddities of real stores: it names each for what it is."""

import re
from dataclasses import replace
from urllib.parse import parse_qs, unquote

import pytest

from gateway.commands.check import scratch
from tests.check.conftest import BAD, HARMLESS
from tests.check.test_probe import left_in
from tests.support.proxy import answer, lose_reply, vendor_error

SORTED = "listings are sorted"
ROW = re.compile(rb"(?s)<Contents>.*?</Contents>")


def changing(change):
    async def action(exchange):
        reply = await exchange.forward()
        change(reply)
        return reply

    return action


def asks(method, *texts):
    def matches(exchange):
        return exchange.method == method and any(each in unquote(exchange.target) for each in texts)

    return matches


def with_body(pattern, replacement):
    def change(reply):
        reply.body = re.sub(pattern, replacement, reply.body)

    return changing(change)


def with_headers(headers):
    """A value of None removes the header."""

    def change(reply):
        for name, value in headers.items():
            reply.headers.popall(name, None)
            if value:
                reply.headers[name] = value

    return changing(change)


@pytest.mark.on("s3")
def test_a_bucket_that_never_had_an_upload_is_probed(stack, probe, only):
    only()
    stack.proxy.on(asks("GET", "max-uploads"), vendor_error("s3", 404, "NoSuchUpload"))
    outcome = probe()
    assert (outcome.code, outcome.points["write and read"]["verdict"]) == (0, "as assumed")


@pytest.mark.on("s3")
@pytest.mark.parametrize(
    ("entries", "seen"),
    [
        ({"with_mark": None, "with-mark": "1"}, "renamed: with_mark to with-mark"),
        ({"with_mark": None}, "dropped: with_mark"),
        ({"colour": "blue"}, "changed: colour"),
        ({"with_mark": None, "colour": None}, "dropped"),
    ],
)
def test_what_became_of_metadata(stack, probe, only, entries, seen):
    only("metadata")
    headers = {f"x-amz-meta-{name}": value for name, value in entries.items()}
    stack.proxy.on(asks("HEAD", "/metadata"), with_headers(headers))
    outcome = probe()
    assert outcome.row("metadata") == (seen, "WRONG")
    assert "proxy" not in outcome.out


@pytest.mark.on("s3")
def test_refused_keys_harm_nothing_and_renamed_ones_do(stack, bucket, probe, only):
    async def with_one_slash(exchange):
        return await replace(exchange, target=exchange.target.replace("//", "/")).forward()

    only("awkward keys")
    stack.proxy.on(asks("PUT", "./"), vendor_error("s3", 400, "InvalidResourceName"))
    outcome = probe()
    assert (outcome.row("awkward keys"), outcome.code) == (("refused: ./ ../", HARMLESS), 0)
    assert "replace" not in outcome.advice("awkward keys")

    stack.proxy.on(lambda each: "//" in each.target, with_one_slash)
    outcome = probe()
    assert outcome.row("awkward keys") == ("renamed: //; refused: ./ ../", "WRONG")
    assert "proxy" not in outcome.out
    assert (outcome.code, left_in(stack, bucket)) == (1, [])


@pytest.mark.on("s3")
@pytest.mark.parametrize(
    ("matches", "action", "seen"),
    [
        (asks("PUT", "c+d"), vendor_error("s3", 403, "SignatureDoesNotMatch"), "misread: +"),
        (asks("GET", "c+d"), vendor_error("s3", 404, "NoSuchKey"), "not read back: +"),
        (asks("GET", "max-keys"), with_body(rb"c(\+|%2B)d", b"c d"), "not listed: +"),
    ],
)
def test_other_fates_of_a_key(stack, probe, only, matches, action, seen):
    only("awkward keys")
    stack.proxy.on(matches, action)
    assert probe().row("awkward keys") == (seen, "WRONG")


@pytest.mark.on("s3")
def test_writes_that_give_no_etag(stack, bucket, probe, monkeypatch):
    monkeypatch.setattr(scratch, "LISTING_WAIT_SECONDS", 1)

    def is_plain_put(exchange):
        is_conditional = any(name.lower().startswith("if-") for name in exchange.headers)
        return exchange.method == "PUT" and not ("uploadId" in exchange.target or is_conditional)

    stack.proxy.on(is_plain_put, with_headers({"ETag": None, "x-amz-request-id": "1"}))
    stack.proxy.on(asks("POST", "two-parts?uploadId"), with_body(rb"<ETag>[^<]*", b"<ETag>"))
    outcome = probe()
    assert outcome.row("write and read") == ("the same bytes, but the put gives no ETag", HARMLESS)
    assert outcome.row("multipart ETag") == ("Complete gives no ETag", HARMLESS)
    assert (outcome.judged(*BAD, "not tried"), left_in(stack, bucket)) == (set(), [])


@pytest.mark.on("s3")
@pytest.mark.parametrize(
    ("at_complete", "at_head", "records", "verdict", "advice"),
    [
        (b"", "other", True, HARMLESS, "from a HEAD"),
        (b"", "other", False, "WRONG", "Complete will fail"),
        (b"other", None, False, HARMLESS, "from a HEAD"),
        (None, "other", True, "WRONG", "Conditions on ETags"),
        (b"other", "other", True, HARMLESS, "The marker proves"),
        (b"other", "other", False, HARMLESS, "With records off"),
    ],
)
def test_a_multipart_etag_is_judged_by_what_the_gateway_can_find_out(
    stack, probe, only, at_complete, at_head, records, verdict, advice
):
    """None leaves an ETag as the formula has it."""
    only("multipart ETag")
    if at_complete is not None:
        other = with_body(rb"<ETag>[^<]*", b"<ETag>" + at_complete)
        stack.proxy.on(lambda each: each.is_complete, other)
    if at_head:
        stack.proxy.on(asks("HEAD", "two-parts"), with_headers({"ETag": at_head}))
    outcome = probe(records={"enabled": records})
    assert outcome.points["multipart ETag"]["verdict"] == verdict
    assert advice in outcome.advice("multipart ETag")


@pytest.mark.on("s3")
def test_an_etag_is_held_against_the_md5(stack, probe, only):
    only("returned digest")
    assert probe().row("returned digest") == ("the right MD5", "as assumed")
    stack.proxy.on(asks("PUT", "/digest"), with_headers({"ETag": "0" * 32}))
    assert probe().row("returned digest") == ("an ETag that is not the MD5", HARMLESS)


@pytest.mark.on("s3")
def test_which_stated_digests_are_checked(stack, bucket, probe, only):
    async def unchecked(exchange):
        exchange.headers.popall("Content-MD5", None)
        return await exchange.forward()

    only("stated digests")
    stack.proxy.on(asks("PUT", "stated-MD5"), vendor_error("s3", 400, "BadDigest"))
    stack.proxy.on(asks("PUT", "stated-SHA"), unchecked, times=1)
    stack.proxy.on(asks("PUT", "stated-SHA"), vendor_error("s3", 403, "SignatureDoesNotMatch"))
    assert probe().row("stated digests") == ("checked: MD5; not checked: SHA-256", HARMLESS)
    assert probe().row("stated digests") == ("checked: MD5 SHA-256", "as assumed")
    assert left_in(stack, bucket) == []


def backwards(reply):
    rows = ROW.findall(reply.body)
    reply.body = ROW.sub(lambda _: rows.pop(), reply.body)


async def without_marker(exchange):
    target = re.sub(r"start-after=[^&]*", "start-after=", exchange.target)
    return await replace(exchange, target=target).forward()


@pytest.mark.on("s3")
@pytest.mark.parametrize(
    ("action", "seen"),
    [
        (changing(backwards), "not in S3's order"),
        (without_marker, "other keys than those after a marker"),
    ],
)
def test_listings_that_the_gateway_must_sort(stack, probe, only, action, seen):
    only(SORTED)
    stack.proxy.on(lambda each: each.is_listing, action)
    outcome = probe()
    assert (outcome.row(SORTED), outcome.code) == ((seen, "WRONG"), 1)
    assert "Set sorts_listings: false" in outcome.advice(SORTED)
    advised = probe(sorts_listings=False)
    assert (advised.row(SORTED), advised.code) == ((seen, HARMLESS), 0)


@pytest.mark.on("cos")
def test_a_dialect_without_the_setting_is_not_told_to_set_it(stack, probe, only):
    only(SORTED)
    assert probe("ofs-bucket").points[SORTED]["verdict"] == "as assumed"
    stack.reset()
    stack.proxy.on(lambda each: each.is_listing, changing(backwards))
    outcome = probe()
    assert outcome.row(SORTED) == ("not in S3's order", "WRONG")
    assert "sorts_listings" not in outcome.advice(SORTED)


@pytest.mark.on("oss", "jss")
def test_an_empty_last_part_is_named_only_where_it_is_left_out(stack, probe, only):
    only("unlisted part")
    advice = probe("refuse-unlisted-parts").advice("unlisted part")
    assert advice.startswith("A Complete fails unless")
    assert ("empty" in advice) == (stack.dialect == "oss")


@pytest.mark.on("oss")
def test_a_range_with_status_200(stack, probe, only):
    def as_200(reply):
        reply.set_status(200)

    def as_200_and_unannounced(reply):
        reply.set_status(200)
        del reply.headers["Content-Range"]

    only("closed range")
    stack.proxy.on(asks("GET", "/range"), changing(as_200), times=1)
    stack.proxy.on(asks("GET", "/range"), changing(as_200_and_unannounced))
    assert probe().row("closed range") == ("bytes=2-9 for bytes=2-9", "as assumed")
    outcome = probe()
    assert outcome.row("closed range") == ("no usable reply", "FAILED")
    assert "a HEAD did not confirm the size" in outcome.advice("closed range")
    assert "proxy" not in outcome.out


@pytest.mark.on("s3")
def test_uploads_are_found_by_their_whole_key_and_others_are_spared(stack, s3, bucket, probe, only):
    async def only_for_a_whole_key(exchange):
        prefix = parse_qs(exchange.target.partition("?")[2]).get("prefix", [""])[0]
        if prefix.endswith("/"):
            nothing = b"<ListMultipartUploadsResult><Bucket/></ListMultipartUploadsResult>"
            return await answer(200, nothing)(exchange)
        return await exchange.forward()

    only("upload marker")
    s3.create_multipart_upload(Bucket=bucket, Key="theirs")
    before = left_in(stack, bucket)
    stack.proxy.on(asks("POST", "marked?uploads"), lose_reply, times=1)
    stack.proxy.on(asks("GET", "max-uploads"), only_for_a_whole_key)
    assert probe().points["clean-up"]["verdict"] == "as assumed"
    assert (left_in(stack, bucket), before[-1]) == (before, "theirs")


@pytest.mark.on("s3")
def test_what_a_failed_put_left_is_removed_though_it_cannot_be_read(stack, bucket, probe, only):
    only()
    stack.proxy.on(asks("PUT", "/plain"), lose_reply)
    stack.proxy.on(asks("HEAD", "/plain"), with_headers({"ETag": None}))
    outcome = probe()
    assert (outcome.judged(*BAD), left_in(stack, bucket)) == ({"write and read"}, [])


@pytest.mark.on("oss")
def test_a_delete_that_succeeds_and_removes_nothing(stack, bucket, probe, only, monkeypatch):
    only()
    monkeypatch.setattr(scratch, "LISTING_WAIT_SECONDS", 0.1)
    stack.proxy.on(asks("DELETE", "/plain"), answer(204))
    outcome = probe()
    assert (outcome.code, outcome.judged(*BAD)) == (1, {"clean-up"})
    assert "still listed" in outcome.advice("clean-up")
    assert left_in(stack, bucket) == [outcome.report["probe"]["prefix"] + "plain"]

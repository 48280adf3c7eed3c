"""What is kept beside an object's bytes: content headers, metadata and tags."""

from email.header import decode_header
from urllib.parse import quote

import pytest

from tests.support.clients import refusal

CONTENT_HEADERS = {
    "ContentType": "text/html; charset=utf-8",
    "CacheControl": "public, max-age=31536000, stale-while-revalidate=60",
    "ContentDisposition": 'inline; filename="50% of a b.html"',
    "ContentEncoding": "gzip",
    "ContentLanguage": "zh-CN",
}
METADATA = {"Metadata": {"mtime": "1700000000.5", "a.b": "x  y", "s3gw-upload": "m"}}
ATTRIBUTES = {
    "headers": CONTENT_HEADERS | METADATA,
    "metadata": METADATA,
    "underscore": {"Metadata": {"s3cmd_attrs": "uid:0/gid:0"}},
}
PLAIN_HEADERS = {
    *("server", "date", "x-amz-request-id", "etag", "last-modified", "accept-ranges"),
    *("content-type", "content-length"),
}
# A bucket's own settings can add these to any object.
FROM_THE_BUCKET = ("x-amz-version-id", "x-amz-expiration", "x-amz-server-side-encryption")


@pytest.mark.needs("attributes")
@pytest.mark.parametrize("way", ["put", "multipart", "copy"])
@pytest.mark.parametrize("given", ATTRIBUTES.values(), ids=ATTRIBUTES)
def test_attributes_survive(place, given, way):
    if way == "multipart":
        place.upload(**given).put(1, b"not really gzip").complete()
    else:
        place.put("k" if way == "put" else "source", b"not really gzip", **given)
    if way == "copy":
        place.copy("source", "k")
    got = place.get()
    assert got["Body"].read() == b"not really gzip"
    for reply in (got, place.head()):
        for name, value in given.items():
            assert reply.get(name) == value, name


@pytest.mark.needs("attributes")
def test_an_overwrite_drops_the_old_metadata(place):
    place.put(Metadata={"old": "1"})
    place.put()
    assert place.head()["Metadata"] == {}


def test_a_plain_object_shows_nothing_of_the_vendor(place, raw):
    raw.request("PUT", place.path("page.html"), b"x" * 2000)
    answer = raw.request("GET", place.path("page.html"), headers={"Accept-Encoding": "gzip"})
    assert answer.body == b"x" * 2000
    assert answer.headers["Content-Type"] == "binary/octet-stream"
    names = {name.lower() for name in answer.headers}
    assert {name for name in names if not name.startswith(FROM_THE_BUCKET)} == PLAIN_HEADERS


def test_a_new_bucket_adds_no_header(new_bucket, raw):
    new_bucket.put()
    assert {name.lower() for name in raw.request("GET", new_bucket.path()).headers} == PLAIN_HEADERS


@pytest.mark.needs("attributes")
def test_non_ascii_metadata_comes_back_as_s3_encodes_it(place, raw):
    headers = {"x-amz-meta-title": "报告 é", "Content-Disposition": 'attachment; filename="报告"'}
    assert raw.request("PUT", place.path(), b"x", headers).status == 200
    title = raw.request("HEAD", place.path()).headers["x-amz-meta-title"]
    [(value, charset)] = decode_header(title)
    assert value.decode(charset) == "报告 é"


def test_metadata_over_2_kib_is_refused(place):
    assert refusal(place.put, Metadata={"a": "x" * 2048}) == (400, "MetadataTooLarge")


def test_response_overrides(place, raw):
    place.put(ContentType="text/plain")
    got = place.get(**{f"Response{name}": value for name, value in CONTENT_HEADERS.items()})
    assert {name: got[name] for name in CONTENT_HEADERS} == CONTENT_HEADERS
    split = quote("a\r\nSet-Cookie: b", safe="")
    answer = raw.request("GET", f"{place.path()}?response-content-type={split}")
    assert answer.outcome == (400, "InvalidArgument")


@pytest.mark.needs("attributes")
def test_tags_given_with_a_put_come_back_sorted(place):
    place.put(Tagging="b%20c=2%2B2&a=1")
    assert list(place.tags().items()) == [("a", "1"), ("b c", "2+2")]


@pytest.mark.needs("attributes")
def test_a_read_counts_the_tags(place):
    place.put(Tagging="a=1&b=2")
    assert place.get().get("TagCount") == 2


@pytest.mark.needs("attributes")
def test_tags_given_at_create(place):
    place.upload(Tagging="from=create").put(1, b"x").complete()
    assert place.tags() == {"from": "create"}


@pytest.mark.needs("attributes")
def test_tags_are_replaced_and_removed(place, s3):
    place.put(Tagging="a=1", Metadata={"m": "1"})
    s3.put_object_tagging(**place.at(), Tagging={"TagSet": [{"Key": "z", "Value": "9"}]})
    assert place.tags() == {"z": "9"}
    s3.delete_object_tagging(**place.at())
    assert place.tags() == {}
    assert (place.read(), place.head()["Metadata"]) == (b"x", {"m": "1"})


@pytest.mark.needs("attributes")
def test_tags_that_cannot_be(place):
    assert refusal(place.tags, "missing") == (404, "NoSuchKey")
    assert refusal(place.put, Tagging="a=1&a=2") == (400, "InvalidTag")

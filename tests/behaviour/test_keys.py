"""Keys that something on the way might escape, trim or tidy."""

from urllib.parse import quote

import pytest
from botocore.exceptions import ClientError

from tests.support.clients import refusal

AWKWARD = {
    "spaces": "a b/ c ",
    "plus": "a+b",
    "percent": "100% a%2Fb%20",
    "query": "what?x=1&y#z",
    "slashes": "a//b//",
    "chinese": "文档/报告 (1).pdf",
    "punctuation": "a:b;c=d,e@f$g*'!~",
    "markup": '<&">',
    "emoji": "😀",
    "line_breaks": "line\nbreak\r\ttab",
}
each_key = pytest.mark.parametrize("name", AWKWARD.values(), ids=AWKWARD)


@each_key
def test_a_key_is_put_copied_and_deleted(place, name):
    place.put(name, b"put")
    assert place.read(name) == b"put"
    place.copy(name, "copy")
    assert place.read("copy") == b"put"
    [deleted] = place.delete_many([{"Key": place.key(name)}])["Deleted"]
    assert deleted["Key"] == place.key(name)
    assert refusal(place.get, name) == (404, "NoSuchKey")


@each_key
@pytest.mark.needs("fresh_listings")
def test_a_key_is_uploaded_in_parts_and_listed(place, name):
    upload = place.upload(name).put(1, b"multipart")
    assert upload.created["Key"] == upload.complete()["Key"] == place.key(name)
    assert place.names() == [name]
    place.copy(name, "copy")
    assert place.read("copy") == b"multipart"
    place.delete_many([{"Key": place.key(name)}])
    assert place.names() == ["copy"]


@each_key
def test_an_upload_is_aborted_by_its_listed_name(place, s3, name):
    upload = place.upload(name)
    [listed] = place.uploads(name)
    assert (listed["Key"], listed["UploadId"]) == (place.key(name), upload.id)
    s3.abort_multipart_upload(Bucket=place.bucket, Key=listed["Key"], UploadId=listed["UploadId"])
    assert place.uploads(name) == []


@pytest.mark.parametrize(
    "names", [["a+b", "a b", "a%2Bb", "a%20b", "A+b"], ["é", "e\u0301"]], ids=["ascii", "accents"]
)
def test_keys_that_look_alike_stay_apart(place, raw, names):
    for name in names:
        raw.request("PUT", place.path(name), name.encode())
    assert [raw.request("GET", place.path(name)).body.decode() for name in names] == names


def test_a_key_may_also_be_the_folder_of_another(place):
    names = ["a", "a/b"]
    for name in names:
        place.put(name, name.encode())
    assert [place.read(name).decode() for name in names] == names


@pytest.mark.needs("fresh_listings")
def test_a_folder_marker_is_an_object(place):
    place.put("folder/", b"")
    assert place.names() == ["folder/"]
    assert place.head("folder/")["ContentLength"] == 0


@pytest.mark.needs("whole_bucket")  # a prefix grant refuses dot segments
@pytest.mark.parametrize("name", ["a/./b", "a/x/../b", "a//b"], ids=["dot", "dots", "slashes"])
def test_an_untidy_key_never_replaces_the_tidy_one(place, name):
    place.put("a/b", b"tidy")
    try:
        place.put(name, b"untidy")
    except ClientError as error:
        assert error.response["ResponseMetadata"]["HTTPStatusCode"] == 400
    else:
        assert place.read(name) == b"untidy"
    assert place.read("a/b") == b"tidy"


@pytest.mark.needs("fresh_listings")
def test_keys_that_xml_cannot_hold(place, s3, raw):
    name = "bell\x07 \x01\ufffe"
    place.put(name, b"put")
    assert place.names() == [name]
    upload = place.upload(name).put(1, b"x")
    assert len(s3.list_parts(**upload.where)["Parts"]) == 1
    assert upload.complete()["Key"] == place.key("bell%07%20%01%EF%BF%BE")
    assert upload.stored() == b"x"
    unescaped = raw.request("GET", f"/{place.bucket}?prefix={quote(place.prefix, safe='')}").body
    assert f"<Key>{place.prefix}bell&#7; &#1;&#65534;</Key>".encode() in unescaped
    assert not place.delete_many([{"Key": place.key(name)}]).get("Errors")
    assert refusal(upload.stored) == (404, "NoSuchKey")

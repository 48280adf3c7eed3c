"""Paged listings against a simple model of S3."""

from urllib.parse import quote

import pytest

from tests.support.clients import refusal
from tests.support.listings import contents, model, paged

pytestmark = pytest.mark.needs("fresh_listings")

# `-` sorts just before `/`, and `0` just after it.
NAMES = ["a-b", "a/b/c", "a/b/d", "a/b0", "a/c", "a0", "b/c/d", "z"]
ESCAPED = ["a b/1", "a%2Fb/1", "a+b/1", "a+b/2", "c+d", "é", "中/1", "😀"]
# The names, then each query's prefix, delimiter, and the name after which it starts.
CASES = {
    "flat": (NAMES, [("", "", ""), ("a/", "", ""), ("a/b", "", ""), ("none", "", "")]),
    "folders": (NAMES, [("", "/", ""), ("a/", "/", ""), ("a", "/", "")]),
    "after": (NAMES, [("", "", "a/b/c"), ("", "", "a/bb"), ("a/", "/", "a/b0"), ("", "", "zz")]),
    "other_delimiters": (NAMES, [("", "-", ""), ("", "b/", "")]),
    "escaped": (ESCAPED, [("", "", ""), ("", "/", ""), ("a+", "", ""), ("", "", "a+b/1")]),
}
each_case = pytest.mark.parametrize(("names", "queries"), CASES.values(), ids=CASES)


def check_pages(place, rows, queries, listed):
    for prefix, delimiter, after in queries:
        after = after and place.key(after)
        expected = model(rows, place.key(prefix), delimiter, after)
        for size in (1000, 2):
            arguments = place.under(prefix) | ({"Delimiter": delimiter} if delimiter else {})
            found = listed(arguments, after, size)
            assert found == expected, f"{len(found)} rows for {(prefix, delimiter, after, size)}"


@each_case
def test_objects_match_the_model(place, s3, names, queries):
    def by_v1(arguments, after, size):
        def onward(page, last):
            return {"Marker": page.get("NextMarker", last)}

        arguments |= {"Marker": after, "MaxKeys": size}
        return paged(s3.list_objects, arguments, contents, onward, size)

    def by_v2(arguments, after, size):
        def onward(page, last):
            return {"ContinuationToken": page["NextContinuationToken"]}

        arguments |= {"StartAfter": after, "MaxKeys": size}
        return paged(s3.list_objects_v2, arguments, contents, onward, size)

    for name in reversed(names):
        place.put(name)
    for listed in (by_v2, by_v1):
        check_pages(place, [(place.key(name), "") for name in names], queries, listed)


@each_case
@pytest.mark.costly
def test_versions_match_the_model(versioned, s3, names, queries):
    def versions(page):
        return [(each["Key"], each["VersionId"]) for each in page.get("Versions", [])]

    def onward(page, last):
        marker = page.get("NextVersionIdMarker")
        return {"KeyMarker": page["NextKeyMarker"], "VersionIdMarker": marker or ""}

    def listed(arguments, after, size):
        arguments |= {"KeyMarker": after, "MaxKeys": size}
        return paged(s3.list_object_versions, arguments, versions, onward, size)

    rows = []
    for number, name in enumerate(names):
        ids = [versioned.put(name)["VersionId"] for _ in range(1 if number % 3 else 3)]
        rows += [(versioned.key(name), each) for each in reversed(ids)]
    check_pages(versioned, rows, queries, listed)


@each_case
@pytest.mark.costly
def test_uploads_match_the_model(place, s3, names, queries):
    def uploads(page):
        return [(each["Key"], each["UploadId"]) for each in page.get("Uploads", [])]

    def onward(page, last):
        marker = page.get("NextUploadIdMarker")
        return {"KeyMarker": page["NextKeyMarker"], "UploadIdMarker": marker or ""}

    def listed(arguments, after, size):
        arguments |= {"KeyMarker": after, "MaxUploads": size}
        return paged(s3.list_multipart_uploads, arguments, uploads, onward, size)

    rows = [(place.key(name), place.upload(name).id) for name in reversed(names)]
    check_pages(place, sorted(rows), queries, listed)


def test_each_open_upload_of_a_key_is_listed(place):
    begun = [place.upload().id for _ in range(3)]
    assert sorted(each["UploadId"] for each in place.uploads("k")) == sorted(begun)


def test_a_folder_goes_with_its_last_key(place, s3):
    place.put("folder/k")
    place.put("other")
    place.delete("folder/k")
    assert s3.list_objects_v2(**place.under(), Delimiter="/").get("CommonPrefixes") is None


def test_echoed_fields(place, s3, raw):
    place.put("a b+c/d")
    query = f"encoding-type=url&max-keys=5000&prefix={quote(place.key('a b'), safe='')}"
    answer = raw.request("GET", f"/{place.bucket}?{query}")
    fields = [answer.text_of(name) for name in ("Name", "Prefix", "Key", "MaxKeys", "EncodingType")]
    assert fields == [place.bucket, place.key("a%20b"), place.key("a%20b%2Bc/d"), "1000", "url"]
    assert "Owner" not in place.objects()[0]
    assert s3.list_objects_v2(**place.under(), FetchOwner=True)["Contents"][0]["Owner"]["ID"]


def test_odd_arguments(place, s3):
    place.put("a")
    empty = s3.list_objects_v2(**place.under(), MaxKeys=0)
    assert (empty["KeyCount"], empty["IsTruncated"]) == (0, False)
    assert s3.list_objects_v2(**place.under("a" * 2000))["KeyCount"] == 0
    assert s3.list_objects_v2(**place.under(), StartAfter=place.key("A" * 2000))["KeyCount"] == 1
    for bad in ({"MaxKeys": -1}, {"ContinuationToken": "?"}, {"EncodingType": "hex"}):
        assert refusal(s3.list_objects_v2, **place.under(), **bad) == (400, "InvalidArgument")

"""Paged listings against a simple model of S3."""

import random

import pytest
from aiohttp import web

from tests.support.clients import refusal
from tests.support.stack import CLOUDS
from tests.support.uploads import Upload

# Some of these sort right around the records' prefix, or share its beginning.
PIECES = [
    "a",
    "b",
    "ab",
    "/",
    "/",
    "-",
    " ",
    "+",
    "%2F",
    "é",
    "中",
    "😀",
    "!",
    ".s3-",
    ".s3-gatewa",
]
DELIMITERS = ["", "/", "/", "-", "ab", "中", "y/", "s"]


def model(rows, prefix, delimiter, after):
    """S3's listing of (key, id) rows: each is a (name, id), with None as a common prefix's id."""
    listed = []
    for key, row_id in rows:
        if not key.startswith(prefix):
            continue
        cut = key.find(delimiter, len(prefix)) if delimiter else -1
        row = (key, row_id) if cut < 0 else (key[: cut + len(delimiter)], None)
        if row[0] > after and row not in listed:
            listed.append(row)
    return listed


def random_keys(rng, count, dialect=None):
    # moto says that it escapes prefixes and markers, but does not.
    pieces = [each for each in PIECES if dialect != "s3" or each not in ("+", "%2F")]
    keys = {".s3-gateway", ".s3-gateway0", ".s3-gateway.x"}
    while len(keys) < count:
        key = "".join(rng.choices(pieces, k=rng.randint(1, 4)))
        if not key.startswith("/"):
            keys.add(key)
    return sorted(keys)


def random_query(rng, keys):
    def beginning():
        return rng.choice(keys)[: rng.randint(1, 5)] if rng.random() < 0.5 else ""

    return beginning(), rng.choice(DELIMITERS), beginning(), rng.choice([1, 2, 3, 7, 1000])


def paged(call, arguments, rows_of, next_arguments, size):
    rows = []
    while True:
        page = call(**arguments)
        found = rows_of(page) + [(each["Prefix"], None) for each in page.get("CommonPrefixes", [])]
        rows += sorted(found, key=lambda row: row[0])
        assert page.get("KeyCount", len(found)) == len(found)
        if not page["IsTruncated"]:
            assert len(found) <= size
            assert found or not rows, "the page before was not truncated after all"
            return rows
        assert len(found) == size
        arguments = arguments | next_arguments(page, rows[-1][0])


def contents(page):
    return [(each["Key"], "") for each in page.get("Contents", [])]


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.quick_on("oss")
def test_objects_match_the_model(stack, s3, bucket, seed):
    rng = random.Random(seed)
    keys = random_keys(rng, 40, stack.dialect)
    for key in keys:
        if rng.random() < 0.25:
            Upload(s3, bucket, key).put(1, b"x").complete()
        else:
            s3.put_object(Bucket=bucket, Key=key, Metadata={"m": "1"})
    assert len(stack.vendor_keys(bucket)) > len(keys), "the records should be in the way"
    if seed == 2 and stack.emulator:
        stack.emulator.behaviours = {"short-pages"}

    for _ in range(25):
        prefix, delimiter, after, size = query = random_query(rng, keys)
        expected = model([(key, "") for key in keys], prefix, delimiter, after)
        common = {"Bucket": bucket, "Prefix": prefix, "Delimiter": delimiter, "MaxKeys": size}
        v1 = paged(
            s3.list_objects,
            common | {"Marker": after},
            contents,
            lambda page, last: {"Marker": page.get("NextMarker", last)},
            size,
        )
        v2 = paged(
            s3.list_objects_v2,
            common | {"StartAfter": after},
            contents,
            lambda page, last: {"ContinuationToken": page["NextContinuationToken"]},
            size,
        )
        assert v1 == v2 == expected, query


@pytest.mark.on("cos", "oss")
def test_versions_match_the_model(s3, bucket):
    rng = random.Random(3)
    keys = random_keys(rng, 15)
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    rows = []
    for key in keys:
        ids = [Upload(s3, bucket, key).put(1, b"x").complete()["VersionId"]]
        ids += [
            s3.put_object(Bucket=bucket, Key=key)["VersionId"] for _ in range(rng.randint(0, 3))
        ]
        rows += [(key, each) for each in reversed(ids)]
    for _ in range(25):
        prefix, delimiter, after, size = query = random_query(rng, keys)
        arguments = {"Prefix": prefix, "Delimiter": delimiter, "KeyMarker": after, "MaxKeys": size}
        listed = paged(
            s3.list_object_versions,
            {"Bucket": bucket, **arguments},
            lambda page: [(each["Key"], each["VersionId"]) for each in page.get("Versions", [])],
            lambda page, last: {
                "KeyMarker": page["NextKeyMarker"],
                "VersionIdMarker": page.get("NextVersionIdMarker", ""),
            },
            size,
        )
        assert listed == model(rows, prefix, delimiter, after), query


@pytest.mark.on(*CLOUDS)  # moto neither sorts nor pages uploads
def test_uploads_match_the_model(s3, bucket):
    rng = random.Random(4)
    keys = random_keys(rng, 12)
    for key in keys + keys[::3]:
        s3.create_multipart_upload(Bucket=bucket, Key=key)

    def uploads(page):
        return [(each["Key"], each["UploadId"]) for each in page.get("Uploads", [])]

    rows = uploads(s3.list_multipart_uploads(Bucket=bucket))
    assert [key for key, _ in rows] == sorted(keys + keys[::3])
    for _ in range(25):
        prefix, delimiter, after, size = query = random_query(rng, keys)
        arguments = {
            "Prefix": prefix,
            "Delimiter": delimiter,
            "KeyMarker": after,
            "MaxUploads": size,
        }
        listed = paged(
            s3.list_multipart_uploads,
            {"Bucket": bucket, **arguments},
            uploads,
            lambda page, last: {
                "KeyMarker": page["NextKeyMarker"],
                "UploadIdMarker": page.get("NextUploadIdMarker", ""),
            },
            size,
        )
        assert listed == model(rows, prefix, delimiter, after), query


def test_echoed_fields_and_odd_arguments(s3, raw, bucket):
    s3.put_object(Bucket=bucket, Key="a b+c/d")
    answer = raw.request("GET", f"/{bucket}?encoding-type=url&max-keys=5000&prefix=a%20b")
    fields = [answer.text_of(name) for name in ("Name", "Prefix", "Key", "MaxKeys", "EncodingType")]
    assert fields == [bucket, "a%20b", "a%20b%2Bc/d", "1000", "url"]
    empty = s3.list_objects_v2(Bucket=bucket, MaxKeys=0)
    assert (empty["KeyCount"], empty["IsTruncated"]) == (0, False)
    assert "Owner" not in s3.list_objects_v2(Bucket=bucket)["Contents"][0]
    assert s3.list_objects_v2(Bucket=bucket, FetchOwner=True)["Contents"][0]["Owner"]["ID"]
    assert s3.list_objects_v2(Bucket=bucket, Prefix="a" * 2000)["KeyCount"] == 0
    assert s3.list_objects_v2(Bucket=bucket, StartAfter="A" * 2000)["KeyCount"] == 1
    for bad in ({"MaxKeys": -1}, {"ContinuationToken": "?"}, {"EncodingType": "hex"}):
        assert refusal(s3.list_objects_v2, Bucket=bucket, **bad) == (400, "InvalidArgument")


@pytest.mark.on(*CLOUDS)
def test_a_listing_that_does_not_advance_is_an_error(stack, s3, bucket):
    for key in "abcdefgh":
        s3.put_object(Bucket=bucket, Key=key)
    stack.emulator.behaviours = {"short-pages"}
    pages = []

    async def always_the_first_page(exchange):
        pages.append(await exchange.forward())
        return web.Response(body=pages[0].body)

    stack.proxy.on(lambda each: not each.is_record, always_the_first_page)
    assert refusal(s3.list_objects_v2, Bucket=bucket, MaxKeys=6) == (500, "InternalError")

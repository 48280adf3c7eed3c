"""Listings of whole buckets, with the gateway's records in the way."""

import random

import pytest
from aiohttp import web

from tests.support.clients import refusal
from tests.support.listings import contents, model, paged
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


def test_listings_with_the_restore_state(stack, raw, s3, bucket):
    s3.put_object(Bucket=bucket, Key="plain")
    if stack.dialect in ("cos", "oss"):
        s3.put_object(Bucket=bucket, Key="cold", Body=b"x", StorageClass="GLACIER")
        s3.restore_object(Bucket=bucket, Key="cold", RestoreRequest={"Days": 1})
    for call in (s3.list_objects, s3.list_objects_v2, s3.list_object_versions):
        page = call(Bucket=bucket, OptionalObjectAttributes=["RestoreStatus"])
        states = {
            row["Key"]: row.get("RestoreStatus") for row in page.get("Contents") or page["Versions"]
        }
        assert states["plain"] is None
        if "cold" in states:
            assert states["cold"]["IsRestoreInProgress"] is False
            assert ("RestoreExpiryDate" in states["cold"]) == (stack.dialect == "oss")
    assert b"RestoreStatus" not in raw.request("GET", f"/{bucket}").body
    asked = {"x-amz-optional-object-attributes": "RestoreStatus"}
    stack.proxy.reset()
    raw.request("GET", f"/{bucket}", b"", asked)
    assert (asked.items() <= stack.proxy.seen[0].headers.items()) == (stack.dialect == "s3")

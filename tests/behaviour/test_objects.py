"""Puts and gets of whole objects."""

import hashlib
from datetime import timedelta

import pytest

from tests.support.clients import refusal
from tests.support.uploads import random_bytes

SIZES = [0, 1, 65536, 65537, 3_000_000]


@pytest.mark.parametrize("size", SIZES)
def test_put_and_get_agree_on_bytes_and_etag(place, size):
    data = random_bytes(size)
    etag = f'"{hashlib.md5(data).hexdigest()}"'
    assert place.put("k", data)["ETag"] == etag
    got, head = place.get(), place.head()
    assert (got["Body"].read(), got["ETag"], got["ContentLength"]) == (data, etag, size)
    assert (head["ETag"], head["ContentLength"]) == (etag, size)


@pytest.mark.needs("fresh_listings")
@pytest.mark.parametrize("size", SIZES)
def test_a_listing_agrees_with_the_object(place, s3, size):
    place.put("k", random_bytes(size))
    head, [listed] = place.head(), s3.list_objects(**place.under())["Contents"]
    assert (listed["ETag"], listed["Size"]) == (head["ETag"], size)
    assert listed["LastModified"] == head["LastModified"]


def test_a_read_shows_the_last_write(place):
    for data in (b"a long first body", b"second"):
        place.put("k", data)
        assert place.read() == data
    place.delete()
    assert refusal(place.get) == (404, "NoSuchKey")


@pytest.mark.parametrize("method", ["get", "head"])
def test_read_conditions_and_their_precedence(place, method):
    etag = place.upload().put(1, b"data").complete()["ETag"]
    modified = place.head()["LastModified"]
    before = modified - timedelta(hours=1)
    cases = [
        ({"IfMatch": etag}, 200),
        ({"IfMatch": f'"other", {etag.upper()}'}, 200),
        ({"IfMatch": '"other"'}, 412),
        ({"IfNoneMatch": etag}, 304),
        ({"IfNoneMatch": "*"}, 304),
        ({"IfModifiedSince": modified}, 304),
        ({"IfModifiedSince": before}, 200),
        ({"IfUnmodifiedSince": modified}, 200),
        ({"IfUnmodifiedSince": before}, 412),
        ({"IfMatch": etag, "IfUnmodifiedSince": before}, 200),
        ({"IfNoneMatch": etag, "IfModifiedSince": before}, 304),
        ({"IfNoneMatch": '"other"', "IfModifiedSince": modified}, 200),
        ({"IfMatch": '"other"', "IfNoneMatch": etag}, 412),
        ({"IfMatch": '"other"', "Range": "bytes=99-"}, 412),
    ]
    call = getattr(place, method)
    for conditions, status in cases:
        if status == 200:
            assert call(**conditions)["ETag"] == etag
        else:
            assert refusal(call, **conditions)[0] == status, conditions


def test_a_missing_key(place):
    assert refusal(place.get) == (404, "NoSuchKey")
    assert refusal(place.head)[0] == 404
    assert place.delete()["ResponseMetadata"]["HTTPStatusCode"] == 204

"""Conditional writes are kept or refused, and never ignored."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.clients import refusal

FAILED = (412, "PreconditionFailed")


def put(place, body, **condition):
    place.put("k", body, **condition)


def complete(place, body, **condition):
    place.upload().put(1, body).complete(**condition)


def copy(place, body, **condition):
    place.put("source", body)
    place.copy("source", "k", **condition)


each_write = pytest.mark.parametrize("write", [put, complete, copy])


@each_write
@pytest.mark.needs("create_only")
def test_if_none_match_only_creates(place, write):
    write(place, b"first", IfNoneMatch="*")
    assert refusal(write, place, b"second", IfNoneMatch="*") == FAILED
    assert place.read() == b"first"


@each_write
@pytest.mark.needs("if_match")
def test_if_match_replaces_only_what_was_seen(place, write):
    etag = place.put("k", b"first")["ETag"]
    write(place, b"second", IfMatch=etag)
    assert refusal(write, place, b"third", IfMatch=etag) == FAILED
    assert place.read() == b"second"


@pytest.mark.needs("if_match")
def test_if_match_creates_nothing(place):
    assert refusal(place.put, IfMatch=f'"{"0" * 32}"') == (404, "NoSuchKey")
    assert refusal(place.get) == (404, "NoSuchKey")


@pytest.mark.needs("if_match")
def test_if_match_deletes_only_what_was_seen(place):
    etag = place.put()["ETag"]
    assert refusal(place.delete, IfMatch=f'"{"0" * 32}"') == FAILED
    assert place.read() == b"x"
    place.delete(IfMatch=etag)
    assert refusal(place.get) == (404, "NoSuchKey")


@each_write
@pytest.mark.needs("no_if_match")
def test_a_condition_that_nothing_would_keep_is_refused(place, write):
    etag = place.put("k", b"first")["ETag"]
    assert refusal(write, place, b"second", IfMatch=etag) == (501, "NotImplemented")
    assert place.read() == b"first"


@pytest.mark.needs("create_only")
def test_one_of_several_creators_wins(place, raw):
    def create(body):
        return raw.request("PUT", place.path(), body, {"If-None-Match": "*"}).status

    bodies = [b"writer %d" % number for number in range(6)]
    with ThreadPoolExecutor(len(bodies)) as pool:
        statuses = list(pool.map(create, bodies))
    assert statuses.count(200) == 1
    assert set(statuses) <= {200, 409, 412}
    assert place.read() == bodies[statuses.index(200)]

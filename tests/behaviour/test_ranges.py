"""Reads of a part of an object's bytes."""

from tests.support.uploads import random_bytes

DATA = bytes(range(32))
RANGES = {
    "bytes=0-0": (0, 1),
    "bytes=2-9": (2, 10),
    "bytes=30-": (30, 32),
    "bytes=2-64": (2, 32),
    "bytes=-5": (27, 32),
    "bytes=-99": (0, 32),
    "bytes=0-99999999999999999999999": (0, 32),
}


def ask(place, header, method="GET"):
    return place.raw.request(method, place.path(), headers={"Range": header})


def test_a_range_gives_its_bytes(place):
    place.raw.request("PUT", place.path(), DATA)
    for header, (start, stop) in RANGES.items():
        for method, body in (("GET", DATA[start:stop]), ("HEAD", b"")):
            answer = ask(place, header, method)
            assert (answer.status, answer.body) == (206, body), header
            assert answer.headers["Content-Range"] == f"bytes {start}-{stop - 1}/32"
            assert answer.headers["Content-Length"] == str(stop - start)


def test_a_range_that_makes_no_sense_is_ignored(place):
    place.raw.request("PUT", place.path(), DATA)
    for header in ("bytes=9-2", "bytes=0-1,4-5", "lines=1-2", "bytes=x"):
        answer = ask(place, header)
        assert (answer.status, answer.body) == (200, DATA), header


def test_a_range_past_the_end_is_refused(place):
    place.raw.request("PUT", place.path(), DATA)
    for header in ("bytes=32-", "bytes=40-50", "bytes=-0"):
        assert ask(place, header).outcome == (416, "InvalidRange"), header


def test_an_empty_object_has_no_range(place):
    place.raw.request("PUT", place.path())
    for header in ("bytes=0-", "bytes=0-9"):
        answer = ask(place, header)
        assert (*answer.outcome, answer.text_of("ActualObjectSize")) == (416, "InvalidRange", "0")


def test_the_tail_of_an_empty_object(place):
    place.raw.request("PUT", place.path())
    for method in ("GET", "HEAD"):
        got = ask(place, "bytes=-8", method)
        assert (got.status, got.body, got.headers["Content-Range"]) == (200, b"", None)


def test_a_range_across_two_parts(place, min_part):
    upload = place.upload().put(1, random_bytes(min_part)).put(2, random_bytes(90_000))
    upload.complete()
    start, stop = min_part - 70_000, min_part + 70_000
    assert place.read(Range=f"bytes={start}-{stop - 1}") == upload.data[start:stop]
    assert place.read(Range="bytes=-90001") == upload.data[-90_001:]


def test_if_range_gives_the_whole_object_once_it_has_changed(place, raw):
    etag = place.put("k", b"0123456789")["ETag"]
    for validator, expected in ((etag, b"12"), ('"other"', b"0123456789")):
        headers = {"Range": "bytes=1-2", "If-Range": validator}
        assert raw.request("GET", place.path(), headers=headers).body == expected

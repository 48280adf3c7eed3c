"""The shortcuts for a listing's thousand rows give what the plain ways give."""

import time
from email.utils import formatdate, parsedate_to_datetime

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from gateway.dialects import columns
from gateway.dialects.faults import VendorError
from gateway.dialects.xml_replies import number
from gateway.s3.dates import parse_date, xml_date
from gateway.s3.model import bare_etag

DIGEST = "0CC175B9C0F1B6A831C399E269772661"


def columns_of(*pieces):
    """The first piece is the usual spelling."""
    odd = st.lists(st.sampled_from([*pieces, "\n", " ", "é"]), max_size=3).map("".join)
    return st.lists(st.just(pieces[0]) | odd, max_size=4)


def outcome(read):
    try:
        return list(read())
    except VendorError:
        return "refused"


@given(columns_of(f'"{DIGEST}"', DIGEST, DIGEST.lower(), "-3", '"', "&quot;", "&QUOT;", "Z"))
@example([f"&QUOT;{DIGEST}"])
def test_etags(texts):
    assert columns.etags(texts) == list(map(bare_etag, texts))


@given(columns_of("7", "0", "9" * 19, "-", "_", "+", "\u0663"))
def test_numbers(texts):
    assert outcome(lambda: columns.numbers(texts, number)) == outcome(lambda: map(number, texts))


@given(columns_of("2026-01-02T03:04:05.678Z", "2026-02-30T03:04:05", "2026-01-02T03:04:05", "Z"))
def test_dates(texts):
    assert list(columns.dates(texts, parse_date)) == list(map(parse_date, texts))


@given(st.floats(-1e9, 1e10))
def test_dates_are_written_and_read_as_the_standard_library_does(seconds):
    assert xml_date(seconds) == time.strftime("%Y-%m-%dT%H:%M:%S.000Z", time.gmtime(seconds))
    text = formatdate(seconds, usegmt=True)
    assert parse_date(text) == parsedate_to_datetime(text).timestamp()


@pytest.mark.parametrize("text", ["Mon, 30 Feb 2026 00:00:00 GMT", "Mon, 01 Feb 2026 00:61:00 GMT"])
def test_a_date_that_does_not_exist_is_none(text):
    assert parse_date(text) is None

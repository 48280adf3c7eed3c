"""Ranges and conditions, evaluated as S3 evaluates them."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from gateway.s3.dates import parse_date
from gateway.s3.errors import S3Error, invalid_argument, not_implemented
from gateway.s3.model import ObjectInfo, WriteCondition, bare_etag

READ_CONDITIONS = ("if-match", "if-none-match", "if-modified-since", "if-unmodified-since")

_RANGE = re.compile(r"bytes=([0-9]{0,30})-([0-9]{0,30})", re.IGNORECASE)
_BEYOND_ANY_OBJECT = 2**62


class Span(NamedTuple):
    """Bytes `start` up to, but not including, `stop`."""

    start: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start

    def as_range(self) -> "ByteRange":
        return ByteRange(self.start, self.stop - 1)


class ByteRange(NamedTuple):
    """A range as asked for. With no `first`, `last` counts bytes from the end."""

    first: int | None
    last: int | None

    def header(self) -> str:
        return "bytes=" + "-".join("" if end is None else str(end) for end in self)

    def within(self, size: int) -> Span:
        if self.first is None:
            span = Span(max(size - (self.last or 0), 0), size)
        else:
            span = Span(self.first, size if self.last is None else min(self.last + 1, size))
        if span.size <= 0:
            raise S3Error(
                "InvalidRange",
                details={"RangeRequested": self.header(), "ActualObjectSize": str(size)},
                headers={"content-range": f"bytes */{size}"},
            )
        return span


def parse_range(header: str) -> ByteRange | None:
    """None for a malformed or multiple range, for which S3 sends the whole object."""
    match = _RANGE.fullmatch(header)
    if not match or not any(match.groups()):
        return None
    first, last = (min(int(end), _BEYOND_ANY_OBJECT) if end else None for end in match.groups())
    if first is not None and last is not None and first > last:
        return None
    return ByteRange(first, last)


def copy_span(header: str | None, size: int) -> Span:
    if header is None:
        return Span(0, size)
    asked = parse_range(header)
    if asked is None or asked.first is None or asked.last is None:
        raise invalid_argument("x-amz-copy-source-range", "must be bytes=FIRST-LAST")
    if asked.last >= size:
        raise invalid_argument("x-amz-copy-source-range", f"lies outside the source's {size} bytes")
    return asked.within(size)


def _etag_listed(header: str, etag: str) -> bool:
    listed = [bare_etag(each.strip().removeprefix("W/")) for each in header.split(",")]
    return "*" in listed or etag in listed


def _changed_since(header: str | None, info: ObjectInfo) -> bool | None:
    since = parse_date(header[:64]) if header else None
    return None if since is None else int(info.modified) > since


def precondition_failed(condition: str) -> S3Error:
    return S3Error("PreconditionFailed", details={"Condition": condition})


def is_not_modified(headers: Mapping[str, str], info: ObjectInfo, prefix: str = "") -> bool:
    """Raises 412 or tells whether to answer 304. An ETag condition overrides its date twin."""
    if (if_match := headers.get(prefix + "if-match")) is not None:
        if not _etag_listed(if_match, info.etag):
            raise precondition_failed(prefix + "If-Match")
    elif _changed_since(headers.get(prefix + "if-unmodified-since"), info):
        raise precondition_failed(prefix + "If-Unmodified-Since")
    if (if_none_match := headers.get(prefix + "if-none-match")) is not None:
        return _etag_listed(if_none_match, info.etag)
    return _changed_since(headers.get(prefix + "if-modified-since"), info) is False


def range_applies(headers: Mapping[str, str], info: ObjectInfo) -> bool:
    validator = headers.get("if-range")
    if validator is None:
        return True
    return bare_etag(validator) == info.etag or parse_date(validator[:64]) == int(info.modified)


def write_condition(headers: Mapping[str, str]) -> WriteCondition:
    if_match = condition_etag("If-Match", headers.get("if-match"))
    if_none_match = condition_etag("If-None-Match", headers.get("if-none-match"))
    if if_none_match == "*":
        return WriteCondition(create_only=True, if_match=if_match)
    return WriteCondition(if_match=if_match, if_none_match=if_none_match)


def condition_etag(name: str, given: str | None) -> str:
    if given is None:
        return ""
    etag = bare_etag(given.strip().removeprefix("W/"))
    if not etag or not etag.isascii() or not etag.isprintable():
        raise invalid_argument(name, "must be an ETag or *")
    if "," in etag:  # read as one ETag, a list would never match, and so stop nothing
        raise not_implemented(f"A list of ETags in {name} on a write")
    return etag


def judge_write(condition: WriteCondition, etag: str | None) -> None:
    """Raises S3's answer unless the condition holds. `etag` is None if the key has no object."""
    if condition.if_match:
        if etag is None:
            raise S3Error("NoSuchKey")
        if condition.if_match not in ("*", etag):
            raise precondition_failed("If-Match")
    is_excluded = condition.create_only or condition.if_none_match == (etag or None)
    if etag is not None and is_excluded:
        raise precondition_failed("If-None-Match")

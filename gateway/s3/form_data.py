"""A POST upload's body, taken apart as it arrives: the fields, then the bytes of the file."""

import re

from multipart import (
    MultipartError,
    MultipartSegment,
    ParserLimitReached,
    PushMultipartParser,
)

from gateway.s3 import limits
from gateway.s3.errors import S3Error, invalid_argument

# Wider than RFC 2046, whose alphabet and length not every client keeps to.
_BOUNDARY = re.compile(
    r"""(?i);\s*boundary\s*=\s*(?:"([ !#-~]{1,200})"|([!#-:<-~]{1,200}))\s*(?:;|$)"""
)
_VARIABLE = "${filename}"
_ONE_FILE = "must be given exactly once"


class FormDecoder:
    """Feed it the raw body. `fields` is whole once `has_reached_file` is true.

    Only when `finish` returns are the bytes that `feed` gave out the whole file.
    """

    def __init__(self, content_type: str) -> None:
        if content_type.partition(";")[0].strip().lower() != "multipart/form-data":
            condition = "Bucket POST must be of the enclosure-type multipart/form-data"
            raise S3Error("PreconditionFailed", details={"Condition": condition})
        boundary = _BOUNDARY.search(content_type)
        if not boundary:
            raise _malformed("its Content-Type names no boundary")
        self.fields: dict[str, str] = {}  # by lower-case name, with ${filename} filled in
        self.has_reached_file = False
        text = boundary[1] or boundary[2]
        # Latin-1 keeps every byte, so a name needs to be UTF-8 only if it is used.
        self._parser = PushMultipartParser(
            text, max_segment_count=limits.FORM_FIELDS, header_charset="latin-1"
        )
        self._closing_line = _ClosingLine(text)
        self._room = limits.FORM_FIELD_BYTES
        self._header_chars = 0
        self._parts: list[tuple[str, bytearray]] = []
        self._is_in_file = False

    def feed(self, data: bytes) -> list[bytes]:
        """Returns those of the bytes that are the file's."""
        if self.has_reached_file:
            return self._parse(data)
        # Cut at the limit, so that the verdict does not depend on how the bytes arrive.
        allowed, rest = data[: self._room], data[self._room :]
        self._room -= len(allowed)
        pieces = self._parse(allowed)
        if rest and not self.has_reached_file:
            raise S3Error("MaxPostPreDataLengthExceededError")
        return pieces + self._parse(rest)

    def finish(self) -> None:
        try:
            self._parser.close()
        except MultipartError:
            raise _malformed("it ends before its closing boundary") from None
        if not self.has_reached_file:
            raise invalid_argument("file", _ONE_FILE)

    def _parse(self, data: bytes) -> list[bytes]:
        pieces = []
        try:
            for event in self._parser.parse(data) if data else ():
                if isinstance(event, MultipartSegment):
                    self._count_headers(event)
                    self._begin(event.name or "", event.filename or "")
                elif event is None:
                    self._is_in_file = False
                elif self._is_in_file:
                    pieces.append(event)
                elif not self.has_reached_file:  # S3 ignores the fields after the file
                    self._parts[-1][1].extend(event)
        except ParserLimitReached:
            message = (
                f"it has over {limits.FORM_FIELDS} fields, or one with too much in its headers"
            )
            raise _malformed(message) from None
        except MultipartError:
            raise _malformed("a boundary or a field's headers cannot be read") from None
        self._closing_line.check(data)
        return pieces

    def _count_headers(self, segment: MultipartSegment) -> None:
        """Headers are the costly part to parse, also in fields that are then ignored."""
        self._header_chars += sum(len(value) for _, value in segment.headerlist)
        if self._header_chars > limits.FORM_FIELD_BYTES:
            raise _malformed("its fields' headers are too large")

    def _begin(self, name: str, filename: str) -> None:
        if name.lower() == "file":
            if self.has_reached_file:  # to drop a second file would be to lose it in silence
                raise invalid_argument("file", _ONE_FILE)
            self.has_reached_file = self._is_in_file = True
            self.fields = _expanded(_joined(self._parts), filename)
            self._parts.clear()
        elif not self.has_reached_file:
            name = _utf8(name.encode("latin-1"), "A field's name")
            self._parts.append((name.lower(), bytearray()))


class _ClosingLine:
    """The parser stops at the closing dashes. With more on their line, it has cut a file short."""

    def __init__(self, boundary: str) -> None:
        self._start = f"\r\n--{boundary}--".encode()
        self._goes_on = re.compile(re.escape(self._start) + rb"[ \t]*(?:[^ \t\r]|\r[^\n])")
        self._undecided = b""

    def check(self, data: bytes) -> None:
        seen = self._undecided + data
        if self._start in seen:
            if self._goes_on.search(seen):
                raise _malformed("a line starts like its closing boundary, and goes on")
            if seen.removesuffix(b"\r").rstrip(b" \t").endswith(self._start):
                self._undecided = self._start + (b"\r" if seen.endswith(b"\r") else b"")
                return
        self._undecided = seen[-len(self._start) :]


def _utf8(raw: bytes | bytearray, what: str) -> str:
    try:
        return raw.decode()
    except UnicodeError:
        raise invalid_argument(what, "must be UTF-8") from None


def _joined(parts: list[tuple[str, bytearray]]) -> dict[str, str]:
    """As in S3, the values of a repeated field are joined by commas."""
    fields: dict[str, str] = {}
    for name, raw in parts:
        value = _utf8(raw, name[:64])
        if name == "key" and name in fields:
            raise invalid_argument("key", "is given more than once")
        fields[name] = f"{fields[name]},{value}" if name in fields else value
    return fields


def _expanded(fields: dict[str, str], filename: str) -> dict[str, str]:
    uses = sum(value.count(_VARIABLE) for value in fields.values())
    if not uses:
        return fields
    filename = re.split(r"[/\\]", _utf8(filename.encode("latin-1"), "filename"))[-1]
    if uses * len(filename) > limits.FORM_FIELD_BYTES:
        raise S3Error("MaxPostPreDataLengthExceededError")
    return {name: value.replace(_VARIABLE, filename) for name, value in fields.items()}


def _malformed(reason: str) -> S3Error:
    return S3Error("MalformedPOSTRequest", f"The form is not valid multipart/form-data: {reason}.")

"""A POST form's body, taken apart as it arrives: the fields, then the bytes of the file."""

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
        self._parser = PushMultipartParser(
            boundary[1] or boundary[2], max_segment_count=limits.FORM_FIELDS
        )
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
                    self._begin((event.name or "").lower(), event.filename or "")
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
        return pieces

    def _count_headers(self, segment: MultipartSegment) -> None:
        """Headers are the costly part to parse, also in fields that are then ignored."""
        self._header_chars += sum(len(value) for _, value in segment.headerlist)
        if self._header_chars > limits.FORM_FIELD_BYTES:
            raise _malformed("its fields' headers are too large")

    def _begin(self, name: str, filename: str) -> None:
        if name == "file":
            if self.has_reached_file:  # to drop a second file would be to lose it in silence
                raise invalid_argument("file", _ONE_FILE)
            self.has_reached_file = self._is_in_file = True
            self.fields = _expanded(_joined(self._parts), re.split(r"[/\\]", filename)[-1])
            self._parts.clear()
        elif not self.has_reached_file:
            self._parts.append((name, bytearray()))


def _joined(parts: list[tuple[str, bytearray]]) -> dict[str, str]:
    """As in S3, the values of a repeated field are joined by commas."""
    fields: dict[str, str] = {}
    for name, raw in parts:
        try:
            value = raw.decode()
        except UnicodeError:
            raise invalid_argument(name[:64], "must be UTF-8") from None
        if name == "key" and name in fields:
            raise invalid_argument("key", "is given more than once")
        fields[name] = f"{fields[name]},{value}" if name in fields else value
    return fields


def _expanded(fields: dict[str, str], filename: str) -> dict[str, str]:
    uses = sum(value.count(_VARIABLE) for value in fields.values())
    if uses * len(filename) > limits.FORM_FIELD_BYTES:
        raise S3Error("MaxPostPreDataLengthExceededError")
    return {name: value.replace(_VARIABLE, filename) for name, value in fields.items()}


def _malformed(reason: str) -> S3Error:
    return S3Error("MalformedPOSTRequest", f"The form is not valid multipart/form-data: {reason}.")

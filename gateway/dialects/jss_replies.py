"""JSS's JSON, read without trusting its types or the case of its names."""

import json
from typing import Any

from gateway.dialects.faults import ErrorInside, bad_reply
from gateway.dialects.reply_rules import RULES, is_truncated


class Record:
    """One JSON object."""

    __slots__ = ("_fields",)

    def __init__(self, value: object) -> None:
        if not isinstance(value, dict):
            raise bad_reply("the reply is not the JSON that was expected")
        self._fields: dict[str, object] = value

    def has(self, *names: str) -> bool:
        return any(name.lower() in self._fields for name in names)

    def text(self, name: str, *, required: bool = False) -> str:
        value = self._fields.get(name.lower())
        if value is None and not required:
            return ""
        if not isinstance(value, str) or (required and not value) or not _is_text(value):
            raise bad_reply(f"{name} is missing or is not text")
        return value

    def number(self, name: str) -> int:
        value = self._fields.get(name.lower())
        if type(value) is not int or value < 0:
            raise bad_reply(f"{name} is missing or is not a whole number")
        return value

    def has_next(self, *, may_go_on: bool) -> bool:
        """`may_go_on` is the answer if the page does not say."""
        value = self._fields.get("hasnext")
        flag = "" if value is None else str(value)
        return is_truncated(flag, has_marker=False, is_full=may_go_on)

    def rows(self, name: str) -> list["Record"]:
        value = self._fields.get(name.lower()) or []
        if not isinstance(value, list):
            raise bad_reply(f"{name} is not a list")
        return [Record(row) for row in value]


def texts(rows: list[Record], name: str, *, required: bool = False) -> list[str]:
    """`Record.text` of each row, in one go where all are plain."""
    lower = name.lower()
    values: list[Any] = [row._fields.get(lower) for row in rows]
    if set(map(type, values)) == {str} and all(values) and "".join(values).isascii():
        return values
    return [row.text(name, required=required) for row in rows]


def _is_text(value: str) -> bool:
    """JSON escapes can spell half a surrogate pair, which no encoding can write."""
    return value.isascii() or not any("\ud800" <= char <= "\udfff" for char in value)


def _by_lower_name(pairs: list[tuple[str, object]]) -> dict[str, object]:
    fields = {name.lower(): value for name, value in pairs}
    if len(fields) < len(pairs) and any(fields[name.lower()] != value for name, value in pairs):
        raise bad_reply("a field is given twice, with two values")
    return fields


_DECODER = json.JSONDecoder(object_pairs_hook=_by_lower_name)  # `json.loads` would make one a call


def parse(body: bytes) -> Record:
    try:
        return Record(_DECODER.decode(body.decode(json.detect_encoding(body), "surrogatepass")))
    except (ValueError, RecursionError):
        raise bad_reply("the reply is empty, cut short or not JSON") from None


def document(call_name: str, body: bytes) -> Record:
    """A reply that has one of the fields by which its kind is known."""
    record, telltales = parse(body), RULES[call_name].fields
    if record.has("code"):
        raise ErrorInside
    if not record.has(*telltales):
        raise bad_reply(f"the reply is not one to {call_name}")
    return record

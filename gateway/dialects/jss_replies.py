"""JSS's JSON, read without trusting its types or the case of its names."""

import json

from gateway.dialects.faults import ErrorInside, bad_reply


class Record:
    """One JSON object."""

    def __init__(self, value: object) -> None:
        if not isinstance(value, dict):
            raise bad_reply("the reply is not the JSON that was expected")
        self._fields: dict[str, object] = {name.lower(): item for name, item in value.items()}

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

    def flag(self, name: str) -> bool:
        """Anything unclear is refused: taken for false, it would cut a listing short."""
        value = self._fields.get(name.lower())
        if isinstance(value, str) and value.lower() in ("true", "false"):
            return value.lower() == "true"
        if value is not None and not isinstance(value, bool):
            raise bad_reply(f"{name} is not true or false")
        return bool(value)

    def rows(self, name: str) -> list["Record"]:
        value = self._fields.get(name.lower()) or []
        if not isinstance(value, list):
            raise bad_reply(f"{name} is not a list")
        return [Record(row) for row in value]


def _is_text(value: str) -> bool:
    """JSON escapes can spell half a surrogate pair, which no encoding can write."""
    return value.isascii() or not any("\ud800" <= char <= "\udfff" for char in value)


def parse(body: bytes) -> Record:
    try:
        return Record(json.loads(body))
    except (ValueError, RecursionError):
        raise bad_reply("the reply is empty, cut short or not JSON") from None


def result(body: bytes, *telltales: str) -> Record:
    """A reply that has one of the fields by which its kind is known."""
    record = parse(body)
    if record.has("code"):
        raise ErrorInside
    if not record.has(*telltales):
        raise bad_reply(f"the reply lacks {telltales[0]}")
    return record

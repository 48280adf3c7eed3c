"""Lifts the rows of a listing out as text, if all are spelt like the first and need no decoding.

An XML parser would be half of the work of a listing, and a fifth of that of a large Complete.
The first row stays in the document, so that the parser still judges how rows are spelt.
"""

import re
from functools import lru_cache

Columns = dict[str, list[str]]

_FIELDS = ("Key", "LastModified", "Size", "ETag", "StorageClass", "Type")
_OPEN, _CLOSE = b"<Contents>", b"</Contents>"
_LONGEST_FORM = 1024
_LEAF = re.compile(r"<(\w+)>[^<]*</\1>")
_FORM = re.compile(r"(?:[ \t\r\n]|</?(?!Restore|Version)\w+>)*")
_PLAIN = "[ -%'-;=?-~]*+"  # printable ASCII without & < >
_QUOTE = "(?:&quot;|&#34;)?"


def lift(body: bytes) -> tuple[bytes, Columns] | None:
    """The document with only its first row, and the fields of all rows by name."""
    start, end = body.find(_OPEN), body.rfind(_CLOSE) + len(_CLOSE)
    first_end = body.find(_CLOSE, start) + len(_CLOSE)
    if not 0 < start < first_end < end:
        return None
    form = _LEAF.sub(_emptied, body[start:first_end].decode("latin-1"))
    row = _pattern_for(form) if len(form) <= _LONGEST_FORM else None
    if row is None:
        return None
    pieces, step = row.split(body[start:end].decode("latin-1")), row.groups + 1
    if "".join(pieces[::step]).strip(" \t\r\n"):  # something lies between the rows
        return None
    columns = {name: pieces[index::step] for name, index in row.groupindex.items()}
    return (body[:first_end] + body[end:], columns) if all(columns["Key"]) else None


def _emptied(leaf: re.Match[str]) -> str:
    return f"<{leaf[1]}></{leaf[1]}>"  # a template would be expanded at several times the cost


@lru_cache(maxsize=16)
def _pattern_for(form: str) -> re.Pattern[str] | None:
    """`form` is a row without its text."""
    fields = [name for name in _LEAF.findall(form) if name in _FIELDS]
    if not _FORM.fullmatch(form) or sorted(fields) != sorted({*fields, *_FIELDS[:4]}):
        return None

    def leaf(found: re.Match[str]) -> str:
        name = found[1]
        text = _QUOTE + _PLAIN + _QUOTE if name == "ETag" else _PLAIN
        return (
            f"<{name}>(?P<{name}>{text})</{name}>"
            if name in _FIELDS
            else f"<{name}>{text}</{name}>"
        )

    return re.compile(_LEAF.sub(leaf, form))

"""The names of object records: `objects/<key>.<etag>~<generation>~<part count>`.

No name is ever written twice with different content. So removing a record, however late the
vendor carries that out, cannot hit one that a newer write relies on.
"""

import re
import secrets
import time
from collections.abc import Iterable
from hashlib import sha256
from typing import NamedTuple, Self

from gateway.s3.model import Entry

OBJECTS_FOLDER = "objects/"
# What a name needs beside the key: prefixes, a hash, the ETag, the generation and the count.
_NAME_OVERHEAD = 222
_PLAIN_ETAG = re.compile(r"[0-9a-z-]{1,38}")
_ENDING = re.compile(r"~([0-9a-f]{24,32})~([0-9]{1,5})\Z")
_STAMP_DIGITS = 16
# Format 1 had no ending. It padded a record to this size plus the part count.
_FORMAT_1_PADDING = 65536


def stem_for(key: str, etag: str, longest_key: int) -> str:
    encoded, room = key.encode(), longest_key - _NAME_OVERHEAD
    if len(encoded) > room:
        key = f"{encoded[:room].decode(errors='ignore')}~{sha256(encoded).hexdigest()[:32]}"
    if not _PLAIN_ETAG.fullmatch(etag):
        etag = sha256(etag.encode()).hexdigest()[:32]
    return f"{OBJECTS_FOLDER}{key}.{etag}"


def name_for(stem: str, generation: str, part_count: int) -> str:
    return f"{stem}~{generation}~{part_count}"


def generation_at(seconds: float) -> str:
    return f"{int(seconds * 1e6):0{_STAMP_DIGITS}x}{'0' * 8}"


def generation_beside(generation: str) -> str:
    """For a second copy of a record: it has a name of its own, and the same place in the order."""
    return generation[:_STAMP_DIGITS] + secrets.token_hex(4)


class Listed(NamedTuple):
    """An object record, as far as a listing shows it."""

    stem: str
    generation: str
    part_count: int
    entry: Entry

    @classmethod
    def of(cls, entry: Entry) -> Self:
        if ending := _ENDING.search(entry.key):
            return cls(entry.key[: ending.start()], ending[1], int(ending[2]), entry)
        part_count = max(entry.size - _FORMAT_1_PADDING, 0)
        return cls(entry.key, generation_at(entry.modified), part_count, entry)

    @property
    def is_dated(self) -> bool:
        """Its generation is a time, and not an upload's marker. Of these, the newest counts."""
        return len(self.generation) == _STAMP_DIGITS + 8

    @property
    def key_as_named(self) -> str:
        """The object's key, unless that was too long for the name."""
        return self.stem.removeprefix(OBJECTS_FOLDER).rpartition(".")[0]


def is_dated_record(entry: Entry) -> bool:
    """Such a record holds its object's metadata, and readers find it by a listing."""
    return entry.key.startswith(OBJECTS_FOLDER) and Listed.of(entry).is_dated


def superseded_names(entries: Iterable[Entry]) -> set[str]:
    """Of the dated records among these that have a newer one of the same object beside them."""
    dated = sorted(map(Listed.of, filter(is_dated_record, entries)), key=lambda it: it.generation)
    newest = {each.stem: each.entry.key for each in dated}
    return {each.entry.key for each in dated} - set(newest.values())


def generation_after(earlier: Iterable[Listed], *, at_once: bool = False) -> str:
    """Sorts after these even if the clock of the replica that wrote them runs ahead.

    It sorts at the present time, or with `at_once` right behind them.
    """
    stamps = [int(each.generation[:_STAMP_DIGITS], 16) + 1 for each in earlier]
    stamp = max([0 if at_once else time.time_ns() // 1000, *stamps])
    return f"{stamp:0{_STAMP_DIGITS}x}{secrets.token_hex(4)}"

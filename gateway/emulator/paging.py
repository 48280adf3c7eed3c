"""One page of a listing, with keys grouped by a delimiter."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Generic, TypeVar

from .model import Upload, Version

Entry = TypeVar("Entry", Version, Upload)


@dataclass(frozen=True)
class Selection:
    prefix: str
    delimiter: str
    marker: str
    limit: int
    # Whether a group is listed again when the marker lies inside it.
    groups_recur: bool = False


@dataclass
class Page(Generic[Entry]):
    entries: list[Entry]
    prefixes: list[str]
    truncated: bool
    last_name: str  # the last key or prefix
    last_entry: Entry | None  # None if the page ends in a prefix


def paginate(
    scan: Callable[[bytes], Iterator[Entry]],
    selection: Selection,
    follows_marker: Callable[[Entry], bool] | None = None,
) -> Page[Entry]:
    """`scan` yields entries from a key on; `follows_marker` picks among the marker key's own."""
    found: list[Entry | str] = list(
        islice(_walk(scan, selection, follows_marker), selection.limit + 1)
    )
    page: Page[Entry] = Page([], [], len(found) > selection.limit > 0, "", None)
    for item in found[: selection.limit]:
        if isinstance(item, str):
            page.prefixes.append(item)
            page.last_name, page.last_entry = item, None
        else:
            page.entries.append(item)
            page.last_name, page.last_entry = item.key, item
    return page


def _walk(
    scan: Callable[[bytes], Iterator[Entry]],
    selection: Selection,
    follows_marker: Callable[[Entry], bool] | None,
) -> Iterator[Entry | str]:
    prefix, delimiter, marker = selection.prefix, selection.delimiter, selection.marker
    entries = scan(max(prefix, marker).encode())
    while (entry := next(entries, None)) and entry.key.startswith(prefix):
        if entry.key == marker and not (follows_marker and follows_marker(entry)):
            continue
        cut = entry.key.find(delimiter, len(prefix)) if delimiter else -1
        if cut < 0:
            yield entry
            continue
        group = entry.key[: cut + len(delimiter)]
        if group > marker or selection.groups_recur:
            yield group
        entries = scan(group.encode() + b"\xff")  # no UTF-8 text holds this byte

"""Listings in S3's order from a store that has another, or that overlooks markers."""

from dataclasses import replace
from itertools import pairwise
from os.path import commonprefix

from gateway.s3.limits import PAGE_ENTRIES
from gateway.s3.model import START, Entry, ListPage, ListQuery, Position
from gateway.store.backend.paging import Fetch, check_advances, end_of


def is_out_of_order(page: ListPage[Entry], after: Position) -> bool:
    """Not for where `/` or a character beyond ASCII sorts: a marker works in spite of those."""
    keys = [after.key, *[entry.key for entry in page.entries]]
    if keys == sorted(keys):
        return False
    for key, following in pairwise(keys):
        at = len(commonprefix((key, following)))  # noqa: RUF071 (keys are text, not paths)
        differing = key[at : at + 1] + following[at : at + 1]
        if key > following and differing.isascii() and "/" not in differing:
            return True
    return False


def whole(query: ListQuery) -> ListQuery:
    return replace(query, after=START, limit=PAGE_ENTRIES)


async def sorted_here(
    fetch: Fetch, query: ListQuery, first: ListPage[Entry] | None = None
) -> ListPage[Entry]:
    """Reads all under the prefix, and keeps one page. `first` is the answer to `whole(query)`."""
    after, asked, seen = query.after, whole(query), {START}
    rows: dict[Position, Entry | None] = {}  # None for a common prefix
    while True:
        page, first = first or await fetch(asked), None
        for entry in page.entries:
            if (entry.key, entry.id) == after:  # what came of this key so far has been served
                rows = {at: row for at, row in rows.items() if at.key != after.key}
            elif entry.key > after.key or (entry.key == after.key and after.id and entry.id):
                rows[Position(entry.key, entry.id)] = entry
        rows |= {Position(name): None for name in page.prefixes if name > after.key}
        # A key's own versions and uploads keep the store's order.
        ordered = sorted(rows.items(), key=lambda row: row[0].key)
        of_marker = sum(at.key == after.key for at in rows)  # these may yet be dropped
        rows = dict(ordered[: of_marker + query.limit + 1])
        if not page.truncated:
            break
        asked = replace(asked, after=end_of(page) if page.next == START else page.next)
        check_advances(asked.after, seen)
    kept = list(rows.items())[: query.limit]
    entries, prefixes = [row for _, row in kept if row], [at.key for at, row in kept if not row]
    return ListPage(entries, prefixes, len(rows) > len(kept), kept[-1][0] if kept else START)

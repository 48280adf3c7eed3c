"""S3's paging and grouping, built on whatever pages a vendor gives."""

from operator import attrgetter

from gateway.dialects.capabilities import Capabilities
from gateway.dialects.faults import bad_reply
from gateway.names import RESERVED_PREFIX
from gateway.s3.limits import PAGE_ENTRIES
from gateway.s3.model import Entry, ListPage, ListQuery, Position
from gateway.store.backend.paging import Fetch, check_advances, end_of

# Keys that sort later still are read and dropped. The first spares ASCII listings from
# depending on how a vendor orders other characters.
_LATE_CHARACTERS = "~\ufffd"


class ClientPage:
    """One page for a client: grouped by any delimiter, with the records left out."""

    def __init__(self, fetch: Fetch, query: ListQuery, capabilities: Capabilities) -> None:
        self._fetch = fetch
        self._query = query
        self._key_bytes = capabilities.key_bytes
        # Another delimiter could fold records and clients' keys into one common prefix.
        self._vendor_groups = capabilities.groups_by_slash and query.delimiter == "/"
        self._page: ListPage[Entry] = ListPage([])
        self._groups = {self._group_of(query.after.key)}
        self._room = query.limit

    async def read(self) -> ListPage[Entry]:
        query, page = self._query, self._page
        matches_nothing = len(query.prefix.encode()) > self._key_bytes
        if not query.limit or matches_nothing or query.prefix.startswith(RESERVED_PREFIX):
            await self._fetch(ListQuery(limit=1))  # a missing bucket is still an error
            return page
        position = self._past_run(self._within_key_length(query.after))
        seen = {position}
        while not page.truncated:
            fetched = await self._fetch(self._vendor_query(position))
            self._take(fetched, position)
            if not fetched.truncated:
                break
            end = end_of(fetched)
            position = self._past_run(end)
            check_advances(position, seen)
            if not self._room and self._only_new_entries_follow(end):
                page.truncated = True
        if page.truncated and (page.next == query.after or page.next.key < query.after.key):
            raise bad_reply("a truncated listing does not advance")
        if not page.truncated:  # a store that walks folders has `a/b` before `a-`
            page.entries.sort(key=attrgetter("key"))
        return page

    def _within_key_length(self, position: Position) -> Position:
        """No key is longer, so cutting a marker down to that length skips the same keys."""
        key = position.key.encode()[: self._key_bytes].decode(errors="ignore")
        return position if key == position.key else Position(key)

    def _vendor_query(self, position: Position) -> ListQuery:
        # One more than fits shows whether the page is truncated.
        folds_here = self._query.delimiter and not self._vendor_groups
        limit = PAGE_ENTRIES if folds_here else min(self._room + 2, PAGE_ENTRIES)
        return ListQuery(
            self._query.prefix,
            "/" if self._vendor_groups else "",
            position,
            limit,
            with_restore=self._query.with_restore,
        )

    def _take(self, fetched: ListPage[Entry], position: Position) -> None:
        page, entries = self._page, fetched.entries
        is_plain = not fetched.prefixes and not self._query.delimiter and len(entries) <= self._room
        keys = [each.key for each in entries] if is_plain else []
        if keys and position.key not in keys and RESERVED_PREFIX not in "".join(keys):
            page.entries += entries
            page.next = Position(entries[-1].key, entries[-1].id)
            self._room -= len(entries)
            return
        rows: list[tuple[str, Entry | None]] = [(entry.key, entry) for entry in fetched.entries]
        if fetched.prefixes:
            rows += [(prefix, None) for prefix in fetched.prefixes]
            rows.sort(key=lambda row: row[0])
        for name, entry in rows:
            group = self._group_of(name)
            is_other_id = entry and entry.id and position.id not in ("", entry.id)
            is_repeat = name == position.key and not is_other_id
            if name.startswith(RESERVED_PREFIX) or (group in self._groups if group else is_repeat):
                continue
            if not self._room:
                page.truncated = True
                return
            self._room -= 1
            if entry and not group:
                page.entries.append(entry)
                page.next = Position(name, entry.id)
            else:
                self._groups.add(group)
                page.prefixes.append(group or name)
                page.next = Position(group or name)

    def _group_of(self, name: str) -> str:
        prefix, delimiter = self._query.prefix, self._query.delimiter
        index = name.find(delimiter, len(prefix)) if delimiter and name.startswith(prefix) else -1
        return name[: index + len(delimiter)] if index >= 0 else ""

    def _past_run(self, position: Position) -> Position:
        """Jumps over the rest of the records, or of a group that is folded here."""
        if self._vendor_groups:
            return position
        is_record = position.key.startswith(RESERVED_PREFIX)
        run = RESERVED_PREFIX if is_record else self._group_of(position.key)
        for beyond in (run + late for late in _LATE_CHARACTERS if run):
            if beyond > position.key and len(beyond.encode()) <= self._key_bytes:
                return Position(beyond)
        return position

    def _only_new_entries_follow(self, end: Position) -> bool:
        records_follow = RESERVED_PREFIX.startswith(self._query.prefix) and (
            end.key < RESERVED_PREFIX + _LATE_CHARACTERS[0]
        )
        return bool(end.key) and not records_follow and not self._group_of(end.key)

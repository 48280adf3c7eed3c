"""A flat listing of a bucket that groups by `/` unasked, made by walking its folders in order."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import replace

from gateway.s3.model import START, Entry, ListPage, ListQuery, Position
from gateway.store.backend.paging import Fetch, every_page


async def flattened(fetch: Fetch, query: ListQuery) -> ListPage[Entry]:
    page: ListPage[Entry] = ListPage([])
    async with aclosing(_walk(fetch, query)) as entries:
        async for entry in entries:
            if len(page.entries) == query.limit:
                last = page.entries[-1]
                page.truncated, page.next = True, Position(last.key, last.id)
                break
            page.entries.append(entry)
    return page


async def _walk(fetch: Fetch, query: ListQuery) -> AsyncGenerator[Entry]:
    prefix, after = query.prefix, query.after.key
    slash = after.find("/", len(prefix)) if after.startswith(prefix) else -1
    entered = after[: slash + 1]  # the folder that the listing starts in, if any
    if entered:
        async for entry in _walk(fetch, replace(query, prefix=entered)):
            yield entry
    async for page in every_page(fetch, query):
        rows: list[tuple[str, Entry | None]] = [(entry.key, entry) for entry in page.entries]
        rows += [(folder, None) for folder in page.prefixes]
        for name, row in sorted(rows, key=lambda row: row[0]):
            if entered and name.startswith(entered):
                continue
            if row:
                yield row
            elif name != prefix and name > after:
                entered = name
                async for entry in _walk(fetch, replace(query, prefix=name, after=START)):
                    yield entry

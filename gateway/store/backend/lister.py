"""A bucket's objects, versions, uploads and parts, listed in spite of a store's habits."""

from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import partial
from itertools import compress, groupby
from typing import TypeVar

from gateway import logs
from gateway.concurrency import map_bounded
from gateway.dialects.faults import Fault, VendorError, bad_reply
from gateway.dialects.wire import Call
from gateway.s3.limits import PAGE_ENTRIES
from gateway.s3.model import (
    START,
    Entry,
    ListPage,
    ListQuery,
    Part,
    PartPage,
    Position,
    Upload,
)
from gateway.store.backend.backend import Backend
from gateway.store.backend.folders import flattened
from gateway.store.backend.paging import end_of, every_entry
from gateway.store.backend.sorting import is_out_of_order, sorted_here, whole

T = TypeVar("T")
_ListingCall = Callable[[str, ListQuery], Call[ListPage[Entry]]]


def _names(parts: list[Part]) -> set[tuple[int, str]]:
    return {(part.number, part.etag) for part in parts}


class Lister:
    __slots__ = ("backend", "can", "dialect", "name")

    def __init__(self, backend: Backend, name: str) -> None:
        self.backend = backend
        self.dialect = backend.dialect
        self.can = backend.dialect.capabilities
        self.name = backend.dialect.vendor_bucket(name)

    def run(self, call: Call[T]) -> Awaitable[T]:
        """For look-ups and harmless calls. A client's change goes through `commit.sending`."""
        return self.backend.upstream.run(call)

    async def check_exists(self) -> None:
        await self._page(self.dialect.list_objects, ListQuery(limit=1))

    def list_objects(self, query: ListQuery) -> Awaitable[ListPage[Entry]]:
        return self._list(self.dialect.list_objects, query)

    async def list_versions(self, query: ListQuery) -> ListPage[Entry]:
        is_bare_marker = query.after.key and not query.after.id
        if (
            is_bare_marker
            and self.can.may_ignore_parameters
            and await self._skips_a_version(query.prefix)
        ):
            return await sorted_here(partial(self._page, self.dialect.list_versions), query)
        return await self._list(self.dialect.list_versions, query)

    async def _skips_a_version(self, prefix: str) -> bool:
        """After a marker that is no key, as moto does. The gateway makes up such markers."""
        results, name = self.backend.trial_results, "skips_a_version"
        if name not in results:
            top = ListQuery(prefix, limit=1)
            first = (await self._page(self.dialect.list_versions, top)).entries[:1]
            if not first or len(first[0].key) <= max(len(prefix), 1):
                return False
            before = replace(top, after=Position(first[0].key[:-1]))
            again = (await self._page(self.dialect.list_versions, before)).entries[:1]
            if first != (await self._page(self.dialect.list_versions, top)).entries[:1]:
                return False  # the bucket has changed meanwhile
            results[name] = again != first
        return results[name]

    async def list_uploads(self, query: ListQuery) -> ListPage[Entry]:
        if not self.can.may_ignore_parameters:
            return await self._list(self.dialect.list_uploads, query)
        # Few stores sort or page uploads as S3 does, and mostly one page has them all.
        fetch, flat = self._page_of_uploads, replace(query, delimiter="")
        first = await fetch(whole(flat))
        if first.truncated and self.backend.sorts_listings and not is_out_of_order(first, START):
            page = await fetch(query)
            if not is_out_of_order(page, query.after):
                return page
        return await sorted_here(fetch, flat, first)

    async def _page_of_uploads(self, query: ListQuery) -> ListPage[Entry]:
        try:
            page = await self._page(self.dialect.list_uploads, query)
        except VendorError as error:
            if error.code != "NoSuchUpload":  # as rclone says of a bucket that never had one
                raise
            return ListPage([])
        if page.entries and not query.prefix and not await self._has_index_of(page.entries):
            is_here = await map_bounded(self._is_in_this_bucket, page.entries)
            page.next, page.entries = end_of(page), list(compress(page.entries, is_here))
        return page

    async def _has_index_of(self, uploads: list[Entry]) -> bool:
        """MinIO finds none by a part of its key, and without a prefix lists other buckets' too."""
        sample = max(uploads, key=lambda each: len(each.key))
        if not (prefix := sample.key[:-1]):
            return False
        return bool((await self._page_of_uploads(ListQuery(prefix, limit=1))).entries)

    async def _is_in_this_bucket(self, upload: Entry) -> bool:
        try:
            await self.run(self.dialect.list_parts(Upload(self.name, upload.key, upload.id), 0, 1))
        except VendorError as error:
            if error.transient:
                raise
            return error.code != "NoSuchUpload"
        return True

    def _is_in_order(self, page: ListPage[Entry], query: ListQuery) -> bool:
        backend = self.backend
        is_suspect = self.can.may_ignore_parameters and backend.settings.sorts_listings is None
        if is_suspect and backend.sorts_listings and is_out_of_order(page, query.after):
            backend.sorts_listings = False
            advice = "set sorts_listings: false, or a listing in pages can miss keys"
            logs.warning("listing_out_of_order", backend=backend.name, action=advice)
        return backend.sorts_listings

    async def _list(self, call_for: _ListingCall, query: ListQuery) -> ListPage[Entry]:
        fetch = partial(self._page, call_for)
        page = await fetch(query) if self.backend.sorts_listings else None
        if page is None or not self._is_in_order(page, query):
            page = await sorted_here(fetch, query)
        if query.delimiter:
            return page
        # A page that starts inside a folder need not show that the rest of it was skipped.
        starts_inside = "/" in query.after.key[len(query.prefix) :]
        if page.prefixes or (starts_inside and await self._is_hierarchical()):
            self.backend.hierarchical[self.name] = True
            return await flattened(fetch, query)
        return page

    async def _is_hierarchical(self) -> bool:
        known = self.backend.hierarchical
        if self.can.may_be_hierarchical and self.name not in known:
            try:
                known[self.name] = await self.run(self.dialect.is_hierarchical(self.name))
            except VendorError as error:
                if error.code != "AccessDenied":
                    raise
                known[self.name] = True  # walking the folders is right for any bucket
        return known.get(self.name, False)

    async def _page(self, call_for: _ListingCall, query: ListQuery) -> ListPage[Entry]:
        """Names are asked for escaped or plain, and the other way too if they may be misread.

        Where the request to escape may be overlooked, nothing shows whether `+` is a space.
        """
        if query.escaped and not self.can.may_ignore_parameters:
            page = await self.run(call_for(self.name, query))
            if page.names_in_doubt:
                return await self.run(call_for(self.name, replace(query, escaped=False)))
            return page
        escaped, plain = replace(query, escaped=True), replace(query, escaped=False)
        try:
            page = await self.run(call_for(self.name, plain))
        except VendorError as error:
            # Some stores cannot write a control character as XML, or leave an `&` bare.
            if not query.escaped or error.fault not in (Fault.BAD_REPLY, Fault.SERVER):
                raise
            if (page := await self.run(call_for(self.name, escaped))).names_in_doubt:
                raise
            return page
        if query.escaped and page.names_in_doubt:
            other = await self.run(call_for(self.name, escaped))
            return page if other.names_in_doubt else other
        return page

    async def list_parts(self, upload: Upload, after: int, limit: int) -> PartPage:
        """The page may hold more than `limit` parts. NoSuchUpload once the upload has ended."""
        if self.can.may_ignore_parameters:  # their markers and limits have other meanings
            page = await self._every_part(upload)
        else:
            page = await self._page_of_parts(upload, after, limit)
        page.parts = self.newest_copies([part for part in page.parts if part.number > after])
        if page.truncated and not page.parts:
            raise bad_reply("a truncated list of parts does not advance")
        return page

    async def find_part(self, upload: Upload, number: int) -> Part | None:
        parts = (await self._page_of_parts(upload, number - 1, 1)).parts
        if parts and parts[0].number < number:  # the store has overlooked the marker
            parts = await self.all_parts(upload)
        return next(iter(self.newest_copies([it for it in parts if it.number == number])), None)

    def newest_copies(self, parts: list[Part]) -> list[Part]:
        if len({part.number for part in parts}) == len(parts):
            return parts
        newest = []
        for _, group in groupby(parts, key=lambda part: part.number):
            dated = [(self.dialect.read_date(part.modified), part) for part in group]
            *older, (date, part) = sorted(dated, key=lambda pair: pair[0])
            if older and older[-1][0] == date:
                raise bad_reply("a part is listed twice, and neither copy is newer")
            newest.append(part)
        return newest

    async def all_parts(self, upload: Upload) -> list[Part]:
        """Some stores list every copy of a part that was sent again, and merge the one named."""
        return (await self._every_part(upload)).parts

    async def _every_part(self, upload: Upload) -> PartPage:
        parts: list[Part] = []
        while True:
            after = parts[-1].number if parts else 0
            page = await self._page_of_parts(upload, after, PAGE_ENTRIES)
            fresh = [part for part in page.parts if part.number > after]
            repeated = page.parts[: len(page.parts) - len(fresh)]
            if repeated and not _names(repeated) <= _names(parts):
                raise bad_reply("a page of parts contradicts the one before")
            if page.truncated and self.can.may_ignore_parameters:
                # The last number may have further copies, so the next page starts with it.
                fresh = [part for part in fresh if part.number < fresh[-1].number] or fresh
            parts += fresh
            if not page.truncated:
                return PartPage(parts, False, page.storage_class)
            if not parts or parts[-1].number <= after:
                raise bad_reply("a truncated list of parts does not advance")

    async def _page_of_parts(self, upload: Upload, after: int, limit: int) -> PartPage:
        page = await self.run(self.dialect.list_parts(upload, after, limit))
        if not self.can.may_ignore_parameters:
            if not all(part.etag for part in page.parts):  # a cloud may not check them at Complete
                raise bad_reply("a part is listed without its ETag")
        elif not (page.parts or after):
            await self._check_empty_upload_exists(upload)
        elif page.parts and page.parts[0].number == 0:  # rclone counts from the marker
            page.parts = [replace(part, number=part.number + after) for part in page.parts]
        return page

    async def _check_empty_upload_exists(self, upload: Upload) -> None:
        """Some stores list no parts for an upload that has ended, and for any other id."""
        try:
            await self.run(self.dialect.list_parts(upload._replace(id=upload.id + "0"), 0, 1))
            for prefix in (upload.key, ""):  # it may be listed under a tidied key
                async for entry in every_entry(self.list_uploads, ListQuery(prefix)):
                    if entry.id == upload.id:
                        return
        except VendorError as error:
            if error.transient and error.fault is not Fault.BAD_REPLY:
                raise
            return  # nothing speaks against the store's first answer
        raise VendorError("NoSuchUpload")

    async def check_upload_is_open(self, upload: Upload) -> None:
        await self._page_of_parts(upload, 0, 1)

    async def is_open(self, upload: Upload) -> bool:
        try:
            await self.check_upload_is_open(upload)
        except VendorError as error:
            if error.code != "NoSuchUpload":
                raise
            return False
        return True

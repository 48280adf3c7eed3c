"""A backend, and one bucket on it: a dialect joined to the connection that carries its calls."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from gateway import logs
from gateway.config.schema import BackendSettings, RecordSettings
from gateway.dialects import make_dialect
from gateway.dialects.faults import Fault, VendorError, bad_reply
from gateway.dialects.keys import collapsed
from gateway.dialects.wire import Call
from gateway.names import RESERVED_PREFIX
from gateway.s3.errors import S3Error
from gateway.s3.limits import PAGE_ENTRIES
from gateway.s3.model import (
    NO_ENCRYPTION,
    Encryption,
    Entry,
    ListPage,
    ListQuery,
    ObjectInfo,
    ObjectRef,
    Part,
    PartPage,
    Upload,
)
from gateway.store.backend.folders import flattened
from gateway.store.backend.listing_watch import ListingWatch
from gateway.store.backend.memo import Memo
from gateway.store.backend.paging import every_entry
from gateway.store.backend.sorting import is_out_of_order, sorted_here, whole
from gateway.store.locks.manager import Locks
from gateway.upstream import Upstream

T = TypeVar("T")
_ListingCall = Callable[[str, ListQuery], Call[ListPage[Entry]]]
_REMEMBERED_UPLOADS = 1024


@contextmanager
def unless_absent() -> Iterator[None]:
    """As in S3, deleting nothing is a success."""
    try:
        yield
    except VendorError as error:
        if error.code not in ("NoSuchKey", "NoSuchVersion"):
            raise


class Backend:
    def __init__(self, name: str, settings: BackendSettings, slow_seconds: float) -> None:
        self.name = name
        self.settings = settings
        self.dialect = make_dialect(settings)
        self.upstream = Upstream(name, settings, self.dialect, slow_seconds)
        self.slow_seconds = slow_seconds  # the longest that a merge or a vendor's copy may take
        self.hierarchical: dict[str, bool] = {}  # by bucket, as far as it is known
        self.sorts_listings = settings.sorts_listings is not False  # until a listing belies it
        # The buckets, calls and kinds of encryption whose ETags only look like MD5s.
        self.opaque_etags: set[tuple[str, str, str]] = set()
        self.listing_watch = ListingWatch()
        self.upload_records: Memo[Any] = Memo(_REMEMBERED_UPLOADS)
        self.quiet_until: dict[str, float] = {}  # by bucket, for a warning that would recur
        # Where records were written, for credentials that may not list buckets.
        self.buckets_with_records: set[str] = set()

    async def list_buckets(self) -> list[Entry]:
        async def fetch(query: ListQuery) -> ListPage[Entry]:
            return await self.upstream.run(self.dialect.list_buckets(query.after.key))

        return [entry async for entry in every_entry(fetch, ListQuery())]


class Bucket:
    """Calls here see the bucket as the vendor does, records included."""

    __slots__ = ("backend", "can", "dialect", "locks", "name", "records")

    def __init__(
        self,
        backend: Backend,
        name: str,
        locks: Locks | None = None,
        records: RecordSettings | None = None,
    ) -> None:
        """`records` is for looking where another replica keeps them."""
        self.backend = backend
        self.dialect = backend.dialect
        self.can = backend.dialect.capabilities
        self.name = backend.dialect.vendor_bucket(name)
        self.locks = locks
        self.records = records or backend.settings.records

    @property
    def global_name(self) -> str:
        """The same for every backend, route and replica that reaches this bucket."""
        # A cloud's bucket names are unique across its regions and endpoints.
        where = (
            self.backend.settings.dialect if self.dialect.default_endpoint else self.dialect.host
        )
        return f"{where}/{self.name}"

    def lock_name(self, key: str) -> str:
        return f"{self.global_name}/{key}"

    async def run(self, call: Call[T]) -> T:
        """For look-ups and harmless calls. A client's change goes through `commit.sending`."""
        return await self.backend.upstream.run(call)

    def check_key(self, key: str) -> None:
        """Refuses a client's key that the vendor would refuse or alter, or that is a record's."""
        if len(key.encode()) > self.can.key_bytes:
            message = f"On this backend a key has at most {self.can.key_bytes} bytes."
            raise S3Error("KeyTooLongError", message)
        if key.startswith(RESERVED_PREFIX) or collapsed(key).startswith(RESERVED_PREFIX):
            raise S3Error("AccessDenied", f"Keys under {RESERVED_PREFIX} are the gateway's own.")
        self.dialect.check_key(key)

    async def find(self, key: str, encryption: Encryption = NO_ENCRYPTION) -> ObjectInfo | None:
        try:
            return await self.run(self.dialect.head_object(self.name, ObjectRef(key), encryption))
        except VendorError as error:
            if error.code != "NoSuchKey":
                raise
            return None

    async def versioning(self) -> str:
        """Enabled, Suspended, or empty if the bucket never had versions."""
        try:
            return await self.run(self.dialect.get_versioning(self.name))
        except S3Error as error:
            if error.code != "NotImplemented":  # by the dialect, or by the store itself
                raise
            return ""

    async def check_exists(self) -> None:
        await self._page(self.dialect.list_objects, ListQuery(limit=1))

    async def list_objects(self, query: ListQuery) -> ListPage[Entry]:
        return await self._list(self.dialect.list_objects, query)

    async def list_versions(self, query: ListQuery) -> ListPage[Entry]:
        return await self._list(self.dialect.list_versions, query)

    async def list_uploads(self, query: ListQuery) -> ListPage[Entry]:
        if not self.can.may_ignore_parameters:
            return await self._list(self.dialect.list_uploads, query)
        # Few stores sort or page uploads as S3 does, and mostly one page has them all.
        fetch, flat = self._page_of_uploads, replace(query, delimiter="")
        first = await fetch(whole(flat))
        if first.truncated and self.backend.sorts_listings:
            page = await fetch(query)
            if self._is_in_order(first, ListQuery()) and self._is_in_order(page, query):
                return page
        return await sorted_here(fetch, flat, first)

    async def _page_of_uploads(self, query: ListQuery) -> ListPage[Entry]:
        try:
            return await self._page(self.dialect.list_uploads, query)
        except VendorError as error:
            if error.code != "NoSuchUpload":  # as rclone says of a bucket that never had one
                raise
            return ListPage([])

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
        escaped, plain = replace(query, escaped=True), replace(query, escaped=False)
        if query.escaped and not self.can.may_ignore_parameters:
            page = await self.run(call_for(self.name, query))
            return await self.run(call_for(self.name, plain)) if page.names_in_doubt else page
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
        page = await self._page_of_parts(upload, after, limit)
        if page.parts and page.parts[0].number <= after:  # the store has its own idea of a marker
            later = [part for part in await self.all_parts(upload) if part.number > after]
            return PartPage(later, False, page.storage_class)
        return page

    async def all_parts(self, upload: Upload) -> list[Part]:
        parts: list[Part] = []
        while True:
            after = parts[-1].number if parts else 0
            page = await self._page_of_parts(upload, after, PAGE_ENTRIES)
            parts += [part for part in page.parts if part.number > after]
            if not page.truncated:
                return parts
            if not parts or parts[-1].number <= after:
                raise bad_reply("a truncated list of parts does not advance")

    async def _page_of_parts(self, upload: Upload, after: int, limit: int) -> PartPage:
        page = await self.run(self.dialect.list_parts(upload, after, limit))
        if self.can.may_ignore_parameters and not (page.parts or after):
            await self._check_empty_upload_exists(upload)
        return page

    async def _check_empty_upload_exists(self, upload: Upload) -> None:
        """Some stores list no parts for an upload that has ended, and for any other id."""
        try:
            async for entry in every_entry(self.list_uploads, ListQuery(upload.key)):
                if (entry.key, entry.id) == (upload.key, upload.id):
                    return
            await self.run(self.dialect.list_parts(upload._replace(id=upload.id + "0"), 0, 1))
        except VendorError as error:
            if error.transient:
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

    async def remove(self, ref: ObjectRef) -> None:
        """For the gateway's own objects, whose names are never used again."""
        call = self.dialect.delete_object(self.name, ref)
        call.is_harmless = True
        with unless_absent():
            await self.run(call)

    async def check_is_understood(self, read: Call[Any]) -> None:
        """Before a change to a sub-resource. A store that overlooks it would change the object."""
        if self.can.may_ignore_parameters:
            try:
                await self.run(read)
            except VendorError as error:
                if not (error.is_denial or error.code == "NoSuchTagSet"):
                    raise

    def keeps_apart(self, key: str) -> bool:
        """Whether a copy source or a batch delete that names this key reaches no other."""
        return not (self.can.merges_slashes and "//" in key)

    def fits_a_batch(self, key: str) -> bool:
        # The vendor's XML parser might trim or rewrite the others, and so delete another key.
        is_plain = key.isprintable() and key == key.strip()
        return self.can.batch_delete and is_plain and self.keeps_apart(key)

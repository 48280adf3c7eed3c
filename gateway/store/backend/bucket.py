"""A backend, and one bucket on it: a dialect joined to the connection that carries its calls."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from gateway.config.schema import BackendSettings, RecordSettings
from gateway.dialects import make_dialect
from gateway.dialects.faults import VendorError, bad_reply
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
    Upload,
)
from gateway.store.backend.folders import flattened
from gateway.store.backend.listing_watch import ListingWatch
from gateway.store.backend.memo import Memo
from gateway.store.backend.paging import every_entry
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
        return await self._list(self.dialect.list_uploads, query)

    async def _list(self, call_for: _ListingCall, query: ListQuery) -> ListPage[Entry]:
        fetch = partial(self._page, call_for)
        page = await fetch(query)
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
        page = await self.run(call_for(self.name, query))
        if query.escaped and page.may_be_escaped:
            # Some stores escape without saying so, and others ignore the request to escape.
            page = await self.run(call_for(self.name, replace(query, escaped=False)))
        return page

    async def all_parts(self, upload: Upload) -> list[Part]:
        parts: list[Part] = []
        while True:
            after = parts[-1].number if parts else 0
            page = await self.run(self.dialect.list_parts(upload, after, PAGE_ENTRIES))
            parts += page.parts
            if not page.truncated:
                return parts
            if not parts or parts[-1].number <= after:
                raise bad_reply("a truncated list of parts does not advance")

    async def check_upload_is_open(self, upload: Upload) -> None:
        await self.run(self.dialect.list_parts(upload, 0, 1))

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

    def keeps_apart(self, key: str) -> bool:
        """Whether a copy source or a batch delete that names this key reaches no other."""
        return not (self.can.merges_slashes and "//" in key)

    def fits_a_batch(self, key: str) -> bool:
        # The vendor's XML parser might trim or rewrite the others, and so delete another key.
        is_plain = key.isprintable() and key == key.strip()
        return self.can.batch_delete and is_plain and self.keeps_apart(key)

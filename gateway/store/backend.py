"""A backend, and one bucket on it: a dialect joined to the connection that carries its calls."""

from collections.abc import Sequence
from typing import TypeVar

from gateway.concurrency import map_bounded
from gateway.config.schema import BackendSettings
from gateway.dialects import make_dialect
from gateway.dialects.base import Upload
from gateway.dialects.faults import VendorError, bad_reply
from gateway.dialects.keys import collapsed
from gateway.dialects.wire import Call
from gateway.names import RESERVED_PREFIX
from gateway.s3.errors import S3Error
from gateway.s3.limits import DELETE_KEYS, PAGE_ENTRIES
from gateway.s3.model import (
    NO_ENCRYPTION,
    UNCONDITIONAL,
    Deleted,
    Encryption,
    Entry,
    ListPage,
    ListQuery,
    ObjectInfo,
    ObjectRef,
    Part,
    WriteCondition,
)
from gateway.store.paging import every_entry
from gateway.upstream import Upstream

T = TypeVar("T")


class Backend:
    def __init__(self, name: str, settings: BackendSettings, slow_seconds: float) -> None:
        self.name = name
        self.settings = settings
        self.dialect = make_dialect(settings)
        self.upstream = Upstream(name, settings, self.dialect, slow_seconds)
        self.requests_in_flight = 0
        # Where records were written, for a key that may not list buckets.
        self.buckets_with_records: set[str] = set()

    async def list_buckets(self) -> list[Entry]:
        async def fetch(query: ListQuery) -> ListPage[Entry]:
            return await self.upstream.run(self.dialect.list_buckets(query.after.key))

        return [entry async for entry in every_entry(fetch, ListQuery())]


class Bucket:
    """Calls here see the bucket as the vendor does, records included."""

    __slots__ = ("backend", "can", "dialect", "name")

    def __init__(self, backend: Backend, name: str) -> None:
        self.backend = backend
        self.dialect = backend.dialect
        self.can = backend.dialect.capabilities
        self.name = backend.dialect.vendor_bucket(name)

    async def run(self, call: Call[T]) -> T:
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
        return await self.run(self.dialect.get_versioning(self.name)) if self.can.versioning else ""

    async def check_exists(self) -> None:
        await self.list_objects(ListQuery(limit=1))

    async def list_objects(self, query: ListQuery) -> ListPage[Entry]:
        return await self.run(self.dialect.list_objects(self.name, query))

    async def list_versions(self, query: ListQuery) -> ListPage[Entry]:
        return await self.run(self.dialect.list_versions(self.name, query))

    async def list_uploads(self, query: ListQuery) -> ListPage[Entry]:
        return await self.run(self.dialect.list_uploads(self.name, query))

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

    async def delete(self, ref: ObjectRef, condition: WriteCondition = UNCONDITIONAL) -> Deleted:
        try:
            return await self.run(self.dialect.delete_object(self.name, ref, condition))
        except VendorError as error:
            is_vendors_word = error.vendor_code or error.request_id
            if error.code not in ("NoSuchKey", "NoSuchVersion") or condition or not is_vendors_word:
                raise
            return Deleted(ref)

    async def delete_many(self, refs: Sequence[ObjectRef]) -> list[Deleted]:
        """For keys that survive XML as they are."""
        if not self.can.batch_delete:
            return await map_bounded(self.delete, refs)
        outcomes: list[Deleted] = []
        for start in range(0, len(refs), DELETE_KEYS):
            batch = refs[start : start + DELETE_KEYS]
            outcomes += await self.run(self.dialect.delete_objects(self.name, batch))
        return outcomes

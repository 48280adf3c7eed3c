"""One bucket on a backend."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from gateway.config.schema import RecordSettings
from gateway.dialects.faults import VendorError
from gateway.dialects.keys import collapsed
from gateway.dialects.wire import Call
from gateway.names import RESERVED_PREFIX
from gateway.s3.errors import S3Error
from gateway.s3.model import (
    NO_ENCRYPTION,
    Encryption,
    ObjectInfo,
    ObjectRef,
)
from gateway.store.backend.backend import Backend
from gateway.store.backend.lister import Lister
from gateway.store.locks.manager import Locks


@contextmanager
def unless_absent() -> Iterator[None]:
    """As in S3, deleting nothing is a success."""
    try:
        yield
    except VendorError as error:
        if error.code not in ("NoSuchKey", "NoSuchVersion"):
            raise


class Bucket(Lister):
    """Calls here see the bucket as the vendor does, records included."""

    __slots__ = ("global_name", "listings", "locks", "records")

    def __init__(
        self,
        backend: Backend,
        name: str,
        locks: Locks | None = None,
        records: RecordSettings | None = None,
        listings: str | None = None,
    ) -> None:
        """`records` is for looking where another replica keeps them. `listings` is a client's."""
        super().__init__(backend, name)
        self.locks = locks
        self.listings = listings or backend.settings.listings
        self.records = records or backend.settings.records
        # The same for every backend, route and replica that reaches this bucket. A cloud's bucket
        # names are unique across its regions and endpoints.
        where = backend.settings.dialect if self.dialect.default_endpoint else self.dialect.host
        self.global_name = f"{where}/{self.name}"

    def lock_name(self, key: str) -> str:
        return f"{self.global_name}/{key}"

    def check_could_hold(self, key: str) -> None:
        """For a read. A key that the vendor would never take names no object."""
        try:
            self.dialect.check_key(key)
        except S3Error as error:
            raise S3Error("NoSuchKey", error.message) from None
        if not key.strip("/"):  # s3fs asks for it, to learn whether the bucket's root is an object
            raise S3Error("NoSuchKey")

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

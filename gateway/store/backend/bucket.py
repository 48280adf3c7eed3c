"""One bucket on a backend."""

from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Any

from gateway.config.schema import RecordSettings
from gateway.dialects.faults import VendorError
from gateway.dialects.keys import collapsed
from gateway.dialects.wire import Call
from gateway.names import RESERVED_PREFIX
from gateway.s3.errors import S3Error, not_implemented
from gateway.s3.model import (
    NO_ENCRYPTION,
    Attributes,
    Encryption,
    ObjectInfo,
    ObjectRef,
    Upload,
)
from gateway.store.backend.backend import Backend
from gateway.store.backend.lister import Lister
from gateway.store.locks.manager import Locks
from gateway.upstream import caller

# Its digest is wrong, so a store that reads it refuses it.
_FALSE_KEY = Encryption(
    customer_algorithm="AES256", customer_key="A" * 43 + "=", customer_key_md5="A" * 22 + "=="
)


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

    __slots__ = ("locks", "records")

    def __init__(
        self,
        backend: Backend,
        name: str,
        locks: Locks | None = None,
        records: RecordSettings | None = None,
    ) -> None:
        """`records` is for looking where another replica keeps them."""
        super().__init__(backend, name)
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

    async def check_heeds_customer_keys(self, key: str) -> None:
        """Before a write with one. A store that overlooks it would keep the bytes in the clear."""
        backend = self.backend
        if self.can.may_ignore_parameters and backend.heeds_customer_keys is None:
            try:
                async with self.trial_upload(key, _FALSE_KEY) as (_, encryption):
                    backend.heeds_customer_keys = bool(encryption.customer_algorithm)
            except VendorError as error:
                if error.transient:
                    raise
                if error.status == 400:
                    backend.heeds_customer_keys = True
        if backend.heeds_customer_keys is False:
            raise not_implemented("A customer key", "this backend would overlook it")

    @asynccontextmanager
    async def trial_upload(
        self, key: str, encryption: Encryption
    ) -> AsyncIterator[tuple[Upload, Encryption]]:
        """An upload in which to see how the store behaves. No client learns its id."""
        create = self.dialect.create_upload(self.name, key, Attributes(encryption=encryption))
        create.is_harmless = True
        upload_id, granted = await self.run(create)
        upload = Upload(self.name, key, upload_id)
        try:
            yield upload, granted
        finally:
            abort = self.dialect.abort_upload(upload)
            abort.is_harmless = True
            with caller.regardless(), suppress(S3Error):
                await self.run(abort)

    def keeps_apart(self, key: str) -> bool:
        """Whether a copy source or a batch delete that names this key reaches no other."""
        return not (self.can.merges_slashes and "//" in key)

    def fits_a_batch(self, key: str) -> bool:
        # The vendor's XML parser might trim or rewrite the others, and so delete another key.
        is_plain = key.isprintable() and key == key.strip()
        return self.can.batch_delete and is_plain and self.keeps_apart(key)

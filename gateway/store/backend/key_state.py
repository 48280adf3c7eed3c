"""What is under a key at one moment, as a writer needs to know it."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from hashlib import sha256
from typing import Generic, NamedTuple, Self, TypeVar

from gateway.dialects.faults import VendorError
from gateway.s3.model import NO_ENCRYPTION, Encryption, ObjectInfo, ObjectRef
from gateway.store.backend.bucket import Bucket

S = TypeVar("S")
T = TypeVar("T", covariant=True)


class Witness(NamedTuple, Generic[S, T]):
    """How to see whether a call has landed: by a state that was read before it was sent."""

    before: S
    read: Callable[[], Awaitable[S]]
    result_in: Callable[[S], T | None]  # the call's result, if this is the state that it leaves
    sees_token: bool = False  # that state is unique to the request, and so proof without a lock


@dataclass(frozen=True, slots=True, eq=False)
class KeyState:
    info: ObjectInfo | None  # as the vendor shows it, without the object's record
    has_customer_key: bool = False  # an object is there, under a key that is not known here
    delete_marker_id: str = ""

    @classmethod
    async def read(
        cls, bucket: Bucket, ref: ObjectRef, customer_key: Encryption = NO_ENCRYPTION
    ) -> Self:
        for encryption in dict.fromkeys((customer_key, NO_ENCRYPTION)):
            try:
                return cls(
                    await bucket.run(bucket.dialect.head_object(bucket.name, ref, encryption))
                )
            except VendorError as error:
                if error.code in ("NoSuchKey", "NoSuchVersion", "MethodNotAllowed"):
                    return cls(None, delete_marker_id=error.headers.get("x-amz-version-id", ""))
                if error.status != 400 or not bucket.dialect.header_map.takes_customer_keys:
                    raise
        return cls(None, has_customer_key=True)

    def __eq__(self, other: object) -> bool:
        """Whether no write that shows lies between the two. A restore's progress is none."""
        return (
            isinstance(other, KeyState)
            and self.is_unchanged_since(other.fingerprint, other.storage_class)
            and self._other_marks() == other._other_marks()
        )

    def _other_marks(self) -> object:
        return self.delete_marker_id, self.info and self.info.attributes.encryption

    def is_unchanged_since(self, fingerprint: str, storage_class: str | None = None) -> bool:
        """Allows for what changes with no write, and so with no lock.

        Switching versioning on gives an object the version `null`, and a lifecycle rule gives it
        another class. `storage_class` is the one that it had then, if that is known.
        """
        version_id = self.info.version_id if self.info else ""
        spellings = ("", "null") if version_id in ("", "null") else (version_id,)
        old_class = self.storage_class if storage_class is None else storage_class
        return any(self._fingerprint(each, old_class) == fingerprint for each in spellings)

    @property
    def exists(self) -> bool:
        return self.has_customer_key or self.info is not None

    @property
    def storage_class(self) -> str:
        return self.info.attributes.storage_class if self.info else ""

    @property
    def fingerprint(self) -> str:
        """Changes with every write, except one of the same object within the same second.

        Intents hold it, so it must stay as earlier releases compute it.
        """
        return self._fingerprint(self.info.version_id if self.info else "", self.storage_class)

    def _fingerprint(self, version_id: str, storage_class: str) -> str:
        if self.info is None:
            return "sealed" if self.has_customer_key else "absent"
        info, attributes = self.info, self.info.attributes
        facts = info.etag, info.modified, version_id, attributes.marker, storage_class
        headers = sorted(attributes.metadata.items()), sorted(attributes.content_headers.items())
        return sha256(repr((facts, headers)).encode()).hexdigest()[:32]

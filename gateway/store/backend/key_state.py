"""What is under a key at one moment, as a writer needs to know it."""

from dataclasses import dataclass
from hashlib import sha256
from typing import Self

from gateway.dialects.faults import VendorError
from gateway.s3.model import NO_ENCRYPTION, Encryption, ObjectInfo, ObjectRef
from gateway.store.backend.bucket import Bucket


@dataclass(frozen=True, slots=True)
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

    @property
    def exists(self) -> bool:
        return self.has_customer_key or self.info is not None

    @property
    def fingerprint(self) -> str:
        """Changes with every write, except one of the same object within the same second."""
        if self.info is None:
            return "sealed" if self.has_customer_key else "absent"
        info, attributes = self.info, self.info.attributes
        facts = (
            info.etag,
            info.modified,
            info.version_id,
            attributes.marker,
            attributes.storage_class,
        )
        headers = sorted(attributes.metadata.items()), sorted(attributes.content_headers.items())
        return sha256(repr((facts, headers)).encode()).hexdigest()[:32]

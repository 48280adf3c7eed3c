"""The records' stored format. Later releases must read it: see docs/records.md."""

from dataclasses import replace
from typing import Self

from pydantic import BaseModel, ValidationError

from gateway.s3.errors import S3Error
from gateway.s3.model import Attributes, Checksum, Encryption

FORMAT = 1


class Record(BaseModel):
    format: int = FORMAT

    def to_bytes(self) -> bytes:
        return self.model_dump_json().encode()

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        try:
            if Record.model_validate_json(data).format > FORMAT:
                raise S3Error("InternalError", "A record was written by a newer gateway.")
            return cls.model_validate_json(data)
        except ValidationError:
            raise S3Error("InternalError", "One of the gateway's records is damaged.") from None


class StoredEncryption(BaseModel):
    """What replies echo. A customer's key is never stored."""

    algorithm: str = ""
    kms_key_id: str = ""
    kms_context: str = ""
    bucket_key: str = ""
    customer_algorithm: str = ""
    customer_key_md5: str = ""

    @classmethod
    def of(cls, encryption: Encryption) -> Self:
        return cls.model_validate(encryption, from_attributes=True)

    def value(self) -> Encryption:
        return Encryption(**self.model_dump())


class StoredAttributes(BaseModel):
    content_headers: dict[str, str] = {}
    metadata: dict[str, str] = {}
    tags: dict[str, str] = {}
    encryption: StoredEncryption = StoredEncryption()

    @classmethod
    def of(cls, attributes: Attributes) -> Self:
        return cls.model_validate(attributes, from_attributes=True)

    def value(self) -> Attributes:
        return Attributes(
            dict(self.content_headers),
            dict(self.metadata),
            tags=dict(self.tags),
            encryption=self.encryption.value(),
        )


class UploadRecord(Record):
    """What Create leaves for the parts and for Complete. Written once."""

    key: str
    upload_id: str
    marker: str = ""
    acl: str = ""
    storage_class: str = ""
    checksum_algorithm: str = ""
    checksum_type: str = ""
    staged: bool = False
    attributes: StoredAttributes = StoredAttributes()

    def object_attributes(self) -> Attributes:
        kept = self.attributes.value()
        return replace(kept, acl=self.acl, storage_class=self.storage_class, marker=self.marker)


class Predecessor(BaseModel):
    etag: str
    modified: float


class Attempt(Record):
    """A part list that was found valid and may have been sent to the vendor."""

    part_list: str
    part_count: int
    size: int
    layout: str  # `<size>:<etag>` for each part sent, with blanks between
    started: float
    expected_etag: str | None = None
    checksum: Checksum | None = None
    predecessor: Predecessor | None = None
    twin_maker: str | None = None  # the upload behind a predecessor with the expected ETag


class Result(Record):
    """The answer that a successful Complete gave, for its repeats."""

    part_list: str
    etag: str
    version_id: str = ""
    encryption: StoredEncryption = StoredEncryption()


class ObjectRecord(Record):
    """What the vendor dropped from the object with this key and ETag."""

    key: str
    etag: str
    written: float
    part_count: int = 0
    upload_id: str = ""
    attributes: StoredAttributes = StoredAttributes()

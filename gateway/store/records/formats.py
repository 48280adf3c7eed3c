"""The records' stored format. Later releases must read it: see docs/records.md."""

from base64 import b64decode, b64encode
from collections.abc import Iterable
from dataclasses import replace
from itertools import groupby
from typing import Self

from pydantic import BaseModel, ConfigDict, ValidationError

from gateway.s3.checksums import DIGEST_BYTES
from gateway.s3.errors import S3Error
from gateway.s3.model import NO_ENCRYPTION, Attributes, Checksum, Encryption, Tags, Written


class Record(BaseModel):
    """Each kind of record has its own format number: the default of this field."""

    format: int = 1

    def to_bytes(self) -> bytes:
        return self.model_dump_json().encode()

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        try:
            if Record.model_validate_json(data).format > cls.model_fields["format"].default:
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
        fields = vars(self)
        return Encryption(**fields) if any(fields.values()) else NO_ENCRYPTION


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
    client: str = ""  # who began it; empty in the records of earlier releases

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
    layout: str  # `<size>:<etag>` for each listed part, with spaces between
    started: float
    expected_etag: str | None = None
    checksum: Checksum | None = None
    predecessor: Predecessor | None = None
    twin_maker: str | None = None  # the upload behind a predecessor with the expected ETag
    generation: str = ""  # of the object's record, where the vendor keeps no marker
    part_digests: str = ""  # the digests of the listed parts, joined, in base64
    receipts: list[str] = []  # their names, where there are no `part_digests` to outlast them
    has_upload_record: bool = False  # if that is missing now, the upload has been aborted
    before: str = ""  # for an upload of empty parts: the key's fingerprint when it was ended

    def part_sizes(self) -> list[int]:
        return [int(each.partition(":")[0]) for each in self.layout.split()]

    def digests(self, algorithm: str) -> list[bytes]:
        """Of the parts. None are known for another algorithm than the upload's."""
        is_known = self.checksum and self.checksum.algorithm == algorithm
        return _split_digests(self.part_digests, algorithm) if is_known else []


def _split_digests(joined: str, algorithm: str) -> list[bytes]:
    data, size = b64decode(joined), DIGEST_BYTES[algorithm]
    return [data[start : start + size] for start in range(0, len(data), size)]


class Claim(Record):
    """Names the list of empty parts whose Complete ended the upload."""

    part_list: str


class Result(Record):
    """The answer that a successful Complete gave, for its repeats."""

    part_list: str
    etag: str
    version_id: str = ""
    encryption: StoredEncryption = StoredEncryption()

    @classmethod
    def of(cls, attempt: Attempt, written: Written) -> Self:
        encryption = StoredEncryption.of(written.encryption)
        return cls(
            part_list=attempt.part_list,
            etag=written.etag,
            version_id=written.version_id,
            encryption=encryption,
        )

    def written(self) -> Written:
        return Written(self.etag, self.version_id, self.encryption.value())


class ObjectRecord(Record):
    """What the vendor does not keep about the object with this key and ETag."""

    model_config = ConfigDict(frozen=True)  # requests share it through the cache

    format: int = 2
    key: str
    etag: str
    written: float
    part_count: int = 0
    upload_id: str = ""
    attributes: StoredAttributes = StoredAttributes()
    # The rest is new in format 2.
    version_id: str = ""
    etag_is_digest: bool = False
    part_runs: list[tuple[int, int]] = []  # a size, and how many parts in a row have it
    part_digests: str = ""
    # In its place for the newer algorithms, with which an earlier release would fail each read.
    newer_part_digests: str = ""
    checksum: Checksum | None = None

    @staticmethod
    def runs_of(sizes: Iterable[int]) -> list[tuple[int, int]]:
        return [(size, len(list(run))) for size, run in groupby(sizes)]

    def without_attributes(self) -> Self:
        return self.model_copy(update={"attributes": StoredAttributes()})

    def with_tags(self, tags: Tags) -> Self:
        """In today's format."""
        attributes = self.attributes.model_copy(update={"tags": tags})
        current = ObjectRecord.model_fields["format"].default
        return self.model_copy(update={"format": current, "attributes": attributes})

    def part_sizes(self) -> list[int]:
        return [size for size, count in self.part_runs for _ in range(count)]

    def contradicts(self, object_size: int) -> bool:
        """Whether it has parts, and they add up to another size."""
        runs = self.part_runs
        return bool(runs) and sum(size * count for size, count in runs) != object_size

    def part_checksums(self) -> list[Checksum]:
        if not self.checksum:
            return []
        algorithm = self.checksum.algorithm
        digests = _split_digests(self.part_digests or self.newer_part_digests, algorithm)
        return [Checksum(algorithm, b64encode(each).decode()) for each in digests]

"""The values that travel between the client's side and the vendor's.

They are always in S3's terms: ETags are bare and lower case, times are Unix seconds.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

Buffer = bytes | memoryview
Tags = dict[str, str]
T = TypeVar("T")

CONTENT_HEADERS = (
    "content-type",
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "expires",
)
DEFAULT_CONTENT_TYPE = "binary/octet-stream"
UNKNOWN_DATE = 0.0  # of an upload or a bucket that a store lists without one

_HEX_ETAG = re.compile(r"[0-9A-Fa-f]{32}(-\d+)?")


def bare_etag(text: str) -> str:
    """An ETag without quotes, however they were escaped. Opaque ETags keep their case."""
    if "&" in text:
        text = text.replace("&quot;", "").replace("&#34;", "")
    text = text.strip(' \t\r\n"\\')
    return text if text.islower() or not _HEX_ETAG.fullmatch(text) else text.lower()


def etag_md5(etag: str) -> bytes | None:
    """What an ETag is if it is an MD5. That it has the form of one does not prove it."""
    return bytes.fromhex(etag) if len(etag) == 32 and _HEX_ETAG.fullmatch(etag) else None


def etag_part_count(etag: str) -> int | None:
    match = _HEX_ETAG.fullmatch(etag)
    return int(match[1][1:]) if match and match[1] else None


@dataclass(frozen=True, slots=True)
class Encryption:
    algorithm: str = ""
    kms_key_id: str = ""
    kms_context: str = ""
    bucket_key: str = ""
    customer_algorithm: str = ""
    customer_key: str = field(default="", repr=False)
    customer_key_md5: str = ""

    def __bool__(self) -> bool:
        return bool(self.algorithm or self.customer_algorithm)

    @property
    def is_keyed(self) -> bool:
        """Under a KMS or customer key, an ETag has the form of an MD5 and is none."""
        return bool(self.customer_algorithm) or "kms" in self.algorithm

    def customer_part(self) -> "Encryption":
        """What must be given again to read the object."""
        return self if self.customer_algorithm else NO_ENCRYPTION


NO_ENCRYPTION = Encryption()


class Checksum(NamedTuple):
    algorithm: str
    value: str  # base64, with `-<parts>` when composite


@dataclass(slots=True)
class Attributes:
    """What a write sets on an object besides its bytes."""

    content_headers: dict[str, str] = field(default_factory=dict)
    metadata: dict[str, str] = field(default_factory=dict)
    storage_class: str = ""
    acl: str = ""
    tags: Tags = field(default_factory=dict)
    encryption: Encryption = NO_ENCRYPTION
    marker: str = ""  # names the upload or put that made the object; never shown to clients


@dataclass(slots=True)
class ObjectInfo:
    size: int
    etag: str
    modified: float
    attributes: Attributes
    version_id: str = ""
    tag_count: int = 0
    restore: str = ""
    expiration: str = ""
    crc64: int | None = None  # the vendor's, of the whole object
    is_plain: bool = True  # False for a link or an appended object, which a vendor may not copy
    checksum: Checksum | None = None
    # The rest is known only from the object's record.
    etag_is_digest: bool = False  # of the bytes, or of the parts' digests by the vendor's formula
    part_sizes: Sequence[int] = ()
    part_checksums: Sequence[Checksum] = ()
    contradicts_record: bool = False  # whose parts add up to another size, and are left out

    @property
    def likely_md5(self) -> bytes | None:
        return None if self.attributes.encryption.is_keyed else etag_md5(self.etag)


class ObjectRef(NamedTuple):
    key: str
    version_id: str = ""


class Upload(NamedTuple):
    bucket: str
    key: str
    id: str


@dataclass(frozen=True, slots=True)
class WriteCondition:
    create_only: bool = False
    if_match: str = ""  # an ETag, or * for any
    if_none_match: str = ""  # an ETag; * is `create_only`

    def __bool__(self) -> bool:
        return self.create_only or bool(self.if_match or self.if_none_match)


UNCONDITIONAL = WriteCondition()


@dataclass(slots=True)
class Written:
    """The outcome of a put, a part, a copy or a Complete."""

    etag: str
    version_id: str = ""
    encryption: Encryption = NO_ENCRYPTION
    crc64: int | None = None
    modified: float | None = None
    checksum: Checksum | None = None

    @classmethod
    def of(cls, info: ObjectInfo) -> "Written":
        return cls(
            info.etag, info.version_id, info.attributes.encryption, info.crc64, info.modified
        )


@dataclass(slots=True)
class Part:
    number: int
    etag: str
    size: int = 0
    modified: str = ""  # as the vendor wrote it; only ListParts pays for parsing it
    checksum: Checksum | None = None


@dataclass(slots=True)
class PartPage:
    parts: list[Part]
    truncated: bool
    storage_class: str = ""


class RestoreState(NamedTuple):
    is_running: bool
    expires: float | None = None


@dataclass(slots=True)
class Entry:
    """A row of a listing: an object, a version, a delete marker or an upload."""

    key: str
    modified: float
    id: str = ""  # of the version or the upload
    size: int = 0
    etag: str = ""
    storage_class: str = ""
    is_latest: bool = True
    is_delete_marker: bool = False
    restore: RestoreState | None = None


class Position(NamedTuple):
    """A listing resumes after this key, or after this version or upload of it."""

    key: str = ""
    id: str = ""


START = Position()


@dataclass(frozen=True, slots=True)
class ListQuery:
    prefix: str = ""
    delimiter: str = ""
    after: Position = START
    limit: int = 1000
    names_only: bool = False  # for plain ASCII keys, when nothing else about them matters
    with_restore: bool = False
    escaped: bool = True  # asks for `encoding-type=url`


@dataclass(slots=True)
class ListPage(Generic[T]):
    entries: list[T]
    prefixes: list[str] = field(default_factory=list)
    truncated: bool = False
    next: Position = START
    names_in_doubt: bool = False  # they may come out otherwise with escaping switched on or off


@dataclass(frozen=True, slots=True)
class Deleted:
    target: ObjectRef
    is_delete_marker: bool = False
    marker_version_id: str = ""
    error_code: str = ""
    error_message: str = ""
    found_nothing: bool = False  # by the vendor's word; most do not say
    is_unexplained: bool = False  # a bulk delete has failed it, for no reason that is understood

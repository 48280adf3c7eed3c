"""A call to a vendor, its signed form and its reply."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Generic, NamedTuple, TypeVar

T = TypeVar("T", covariant=True)


class Reply(NamedTuple):
    status: int
    headers: Mapping[str, str]  # lower-case names
    body: bytes = b""


class Repeat(Enum):
    """Whether a call may be sent again when its outcome is unknown."""

    NEVER = auto()
    # A late one could undo what the client did next, so it is sent only while the client waits.
    WHILE_WANTED = auto()
    FREELY = auto()  # it changes nothing, or nothing that a later request could have changed


# A call that is not listed is never repeated. That holds for all that change a key: for those,
# the commit path decides.
_REPEATS = {
    **dict.fromkeys(
        (
            *("ListBuckets", "ListObjects", "ListObjectVersions", "ListMultipartUploads"),
            *("ListParts", "HeadObject", "GetObject", "GetObjectAcl", "GetObjectTagging"),
            *("GetBucketAcl", "GetBucketVersioning", "HeadBucket"),
        ),
        Repeat.FREELY,
    ),
    **dict.fromkeys(
        (
            *("CreateBucket", "DeleteBucket", "PutBucketAcl", "PutBucketVersioning"),
            *("PutObjectAcl", "PutObjectTagging", "DeleteObjectTagging", "RestoreObject"),
            *("CreateMultipartUpload", "UploadPart", "UploadPartCopy", "AbortMultipartUpload"),
        ),
        Repeat.WHILE_WANTED,
    ),
}


class Window(NamedTuple):
    """The time that a lock's lease leaves for a call, by `gateway.clock`."""

    send_by: float
    ends: float


@dataclass(slots=True)
class Call(Generic[T]):
    """What to send, and how to read a 2xx reply to it."""

    name: str
    method: str
    read: Callable[[Reply], T]
    bucket: str = ""
    key: str = ""
    query: dict[str, str] = field(default_factory=dict)
    headers: dict[str, str] = field(default_factory=dict)  # lower-case names
    body: bytes = b""
    slow: bool = False  # the vendor may be silent for minutes
    repeat: Repeat | None = None  # in place of the rule for its name
    window: Window | None = None
    expires: int | None = None  # the window's end by the vendor's clock, for the signature

    @property
    def repeat_rule(self) -> Repeat:
        return self.repeat or _REPEATS.get(self.name, Repeat.NEVER)


class SignedRequest(NamedTuple):
    method: str
    target: str
    headers: dict[str, str]

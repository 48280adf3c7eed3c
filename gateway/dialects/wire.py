"""A call to a vendor, its signed form and its reply."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

T = TypeVar("T", covariant=True)


class Reply(NamedTuple):
    status: int
    headers: Mapping[str, str]  # lower-case names
    body: bytes = b""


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
    replayable: bool = True
    slow: bool = False  # the vendor may be silent for minutes


class SignedRequest(NamedTuple):
    method: str
    target: str
    headers: dict[str, str]

"""A call to a vendor, its signed form and its reply."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, Protocol, TypeVar

T = TypeVar("T", covariant=True)


class Head(Protocol):
    @property
    def status(self) -> int: ...
    @property
    def headers(self) -> Mapping[str, str]: ...


class Reply(NamedTuple):
    status: int
    headers: Mapping[str, str]  # lower-case names
    body: bytes = b""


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
    # It changes nothing that a client could notice, however late or often it lands.
    is_harmless: bool = False
    expires: int | None = None  # when its signature is to run out, by the vendor's clock
    # Is told the version id in the head of a 200, which may come minutes before the outcome.
    on_version: Callable[[str], None] | None = None

    @property
    def is_change(self) -> bool:
        """Any other call is sent again freely, and even after its client has gone."""
        return self.method not in ("GET", "HEAD") and not self.is_harmless


class SignedRequest(NamedTuple):
    method: str
    target: str
    headers: dict[str, str]

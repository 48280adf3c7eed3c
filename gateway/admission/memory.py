"""What one request is charged for memory."""

from collections.abc import Callable, Hashable
from contextvars import ContextVar
from typing import Literal

from gateway import metrics
from gateway.admission.shares import SharedLimit, shed
from gateway.s3.limits import KIB, MIB

# The sizes were measured with TLS to the vendor and a receiver that has stalled. They include the
# sockets' buffers, until the kernel enlarges those.
REQUEST_BYTES = 80 * KIB  # its objects, and its connection to the vendor
_DOWNLOAD_BYTES = 1280 * KIB
_UPLOAD_BYTES = 512 * KIB
_TLS_UPLOAD_BYTES = 512 * KIB  # more, from a client that uses TLS
_LARGE_READS_BYTES = 3 * MIB  # more, for an upload that is read in large portions
# The same for a body that is held. Its two sides do not run at once, so its bytes never back up.
_HELD_UPLOAD_BYTES = 320 * KIB
_HELD_LARGE_READS_BYTES = 1 * MIB
_COPY_BYTES = _DOWNLOAD_BYTES + _UPLOAD_BYTES
FIRST_SHARE_BYTES = 3 * MIB  # enough for any one transfer
# A document, its copy, and the values and the new document that are made of it.
_DOCUMENT_FACTOR = 4
# Requests that grow by no more than this have a share of their own, so that a client's transfers
# cannot starve its small requests.
_SMALL_BYTES = 256 * KIB
_STEP_BYTES = 512 * KIB

Tenant = tuple[str, str]  # an access key, and a backend's name, which is empty for ListBuckets
Use = Literal[
    "upload",
    "large reads",
    "download",
    "body",
    "calls",
    "reply",
    "receiving",
    "sending",
    "pipeline",
]


class Memory(SharedLimit):
    __slots__ = ("_shown", "on_change")

    def __init__(self) -> None:
        super().__init__()
        self._shown = 0
        self.on_change: Callable[[], None] = lambda: None

    def add(self, holder: Hashable, amount: int) -> None:
        """Others learn of it in steps, so that a small request does not pay for that."""
        used = self.used = self.used + amount
        self._held[holder] += amount
        change = used - self._shown
        if abs(change) > _STEP_BYTES or (change and not used):
            self._shown = used
            metrics.memory_reserved.inc(change)
            self.on_change()

    def move(self, amount: int, holder: Hashable, to: Hashable) -> None:
        self._held[holder] -= amount
        self._held[to] += amount


class Allowance:
    """One request's memory, by use. Whatever is called `reserve` raises SlowDown at the limit."""

    __slots__ = (
        "_has_tls",
        "_holder",
        "_memory",
        "_small_until",
        "_tls_growth",
        "_uses",
        "has_ended",
        "has_place",
        "is_held",
        "is_read",
        "tenant",
        "total",
    )

    def __init__(
        self, memory: Memory, tenant: Tenant, tls_growth: int | None, *, is_read: bool
    ) -> None:
        """`tls_growth` is what a large answer can yet add to a TLS connection. None without TLS."""
        self.is_read = is_read  # a write is never refused for the size of a reply to it
        self.has_ended = False  # a task that it has started may go on
        self.has_place = True  # among its backend's requests
        self.is_held = False  # its body is received whole before any of it is sent
        self.total = self._small_until = 0
        self._memory = memory
        self._has_tls, self._tls_growth = tls_growth is not None, tls_growth or 0
        self.tenant = tenant
        self._holder = tenant, "small"
        self._uses: dict[Use, int] = {}

    def begin(self, size: int) -> None:
        """Reserves what every request starts with, which counts as small."""
        if not self._memory.allows(self._holder, size):
            raise shed("memory")
        self.total, self._small_until = size, size + _SMALL_BYTES
        self._memory.add(self._holder, size)

    def reserve_upload(self, received: int) -> None:
        most = _UPLOAD_BYTES + (_TLS_UPLOAD_BYTES if self._has_tls else 0)
        size = min(4 * received, _HELD_UPLOAD_BYTES if self.is_held else most)
        if size != self._uses.get("upload"):  # it soon stops growing
            self.reserve("upload", size)

    def can_spare_large_reads(self, size: int) -> bool:
        if self._has_tls and size < _LARGE_READS_BYTES:
            return False  # the connection would keep the buffers, for little gain
        most = _HELD_LARGE_READS_BYTES if self.is_held else _LARGE_READS_BYTES
        return self.can_spare("large reads", min(2 * size, most))

    def has_room_for_download(self) -> bool:
        return self._memory.allows(
            (self.tenant, "large"), self.total + _DOWNLOAD_BYTES + self._tls_growth
        )

    def reserve_download(self, size: int) -> None:
        self.reserve("download", min(2 * size, _DOWNLOAD_BYTES) + min(2 * size, self._tls_growth))

    def reserve_copy(self, size: int) -> None:
        self.reserve("download", min(2 * size, _COPY_BYTES))

    def reserve_document(self, use: Use, received: int) -> None:
        self.reserve(use, received * _DOCUMENT_FACTOR)

    def held_for(self, use: Use) -> int:
        return self._uses.get(use, 0)

    def reserve(self, use: Use, size: int) -> None:
        if not self.can_afford(use, size):
            raise shed("memory")

    def can_afford(self, use: Use, size: int) -> bool:
        """Takes that much if its holder's share allows it."""
        more = size - self._uses.get(use, 0)
        if more > 0 and not self.has_ended:
            self._classify(self.total + more)
            if not self._memory.allows(self._holder, more, self.total):
                self._classify(self.total)
                return False
            self._add(use, more)
        return True

    def can_spare(self, use: Use, size: int) -> bool:
        """Takes that much if it is plentiful."""
        more = size - self._uses.get(use, 0)
        if more <= 0:
            return True
        if self.has_ended or more > self._memory.spare((self.tenant, "large")):
            return False
        self.hold(use, size)
        return True

    def take_all_spare(self, use: Use) -> int:
        """How much it then has for that use."""
        self.hold(use, self.held_for(use) + self._memory.spare((self.tenant, "large")))
        return self.held_for(use)

    def hold(self, use: Use, size: int) -> None:
        """For memory that is in use already, or no longer."""
        if not self.has_ended:
            more = size - self._uses.get(use, 0)
            self._classify(self.total + more)
            self._add(use, more)

    def end(self) -> None:
        self.has_ended = True
        self._memory.add(self._holder, -self.total)

    def _classify(self, total: int) -> None:
        kind = "large" if total > self._small_until else "small"
        if kind != self._holder[1]:
            holder, self._holder = self._holder, (self.tenant, kind)
            self._memory.move(self.total, holder, self._holder)

    def _add(self, use: Use, more: int) -> None:
        self._uses[use] = self._uses.get(use, 0) + more
        self.total += more
        self._memory.add(self._holder, more)


# None for the gateway's own work, such as the sweep.
current_allowance: ContextVar[Allowance | None] = ContextVar("allowance", default=None)

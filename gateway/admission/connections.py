"""The bound on client connections, and on the memory of those that serve no admitted request.

A new connection is never turned away while an idle one can be closed for it. Those that have never
signed a request go first.
"""

from collections import OrderedDict
from collections.abc import Callable

from gateway import clock, metrics
from gateway.admission.memory import Memory

_UNSIGNED = ""
# What connections may hold when requests have taken all of `limits.memory_mb`.
_LEAST_BYTES = 32 * 10**6
# A new connection needs a moment to send its first request.
_GRACE_SECONDS = 2


class Seat:
    """One connection's place."""

    __slots__ = ("client", "evict", "size", "unclaimed")

    def __init__(self, size: int, evict: Callable[[], None]) -> None:
        self.client = _UNSIGNED  # who has signed its latest request
        self.evict: Callable[[], None] | None = evict  # None once it is closed
        self.size = size  # its memory while it is idle
        self.unclaimed = 0  # memory for bytes that no admitted request answers for


class Connections:
    def __init__(self, memory: Memory) -> None:
        self.limit = 0
        self.count = 0
        self._memory = memory
        memory.on_change = self.trim
        self._idle_bytes = self._unclaimed_bytes = 0
        # By client, since when each has been idle. The oldest is first, here and below.
        self._idle: dict[str, OrderedDict[Seat, float]] = {_UNSIGNED: OrderedDict()}
        self._with_unclaimed: OrderedDict[Seat, None] = OrderedDict()

    @property
    def charged_bytes(self) -> int:
        return self._idle_bytes + self._unclaimed_bytes

    def open(self, size: int, evict: Callable[[], None]) -> Seat:
        while self.count >= self.limit and self.evict_one("connections"):
            pass
        seat = Seat(size, evict)
        self.count += 1
        metrics.connections.inc()
        self.rest(seat, size)
        return seat

    def close(self, seat: Seat) -> None:
        if seat.evict:
            self.serve(seat, seat.client)
            self.charge(seat, 0)
            seat.evict = None
            self.count -= 1
            metrics.connections.dec()

    def serve(self, seat: Seat, client: str) -> None:
        """Until `rest`, it is not idle, and its request's allowance covers it."""
        if (idle := self._idle.get(seat.client)) and idle.pop(seat, None) is not None:
            self._idle_bytes -= seat.size
        seat.client = client

    def rest(self, seat: Seat, size: int) -> None:
        if seat.evict:
            if (idle := self._idle.get(seat.client)) is None:
                idle = self._idle[seat.client] = OrderedDict()
            idle[seat], seat.size = clock.now(), size
            self._idle_bytes += size
            if self._idle_bytes + self._unclaimed_bytes > _LEAST_BYTES:
                self.trim()

    def charge(self, seat: Seat, unclaimed: int) -> None:
        if seat.evict:
            self._unclaimed_bytes += unclaimed - seat.unclaimed
            seat.unclaimed = unclaimed
            if unclaimed:
                self._with_unclaimed[seat] = None
                self.trim()
            else:
                self._with_unclaimed.pop(seat, None)

    def trim(self) -> None:
        """Connections may use what requests leave free, up to half of the limit."""
        memory = self._memory
        most = _LEAST_BYTES + max(min(memory.limit // 2, memory.limit - memory.used), 0)
        while self.charged_bytes > most:
            if self._unclaimed_bytes > most // 4:
                self._evict(next(iter(self._with_unclaimed)), "memory")
            else:
                self.evict_one("memory")

    def evict_one(self, limit: str) -> bool:
        """False if none is idle."""
        unsigned, idle = self._idle[_UNSIGNED], max(self._idle.values(), key=len)
        if unsigned and clock.now() - next(iter(unsigned.values())) > _GRACE_SECONDS:
            idle = unsigned
        if idle:
            self._evict(next(iter(idle)), limit)
            return True
        return False

    def _evict(self, seat: Seat, limit: str) -> None:
        metrics.connections_evicted(limit).inc()
        evict = seat.evict
        assert evict
        self.close(seat)
        evict()

"""Reading a fast, large body in large pieces, since each read costs much the same CPU.

The socket's low-water mark keeps the reader asleep until that many bytes have come. It is lowered
when the body slows down, and well before its end, so that no byte waits for long.
"""

import asyncio

from gateway import clock
from gateway.s3.limits import KIB, MIB
from gateway.transports import set_low_water
from gateway.upstream import caller

_PIECE_BYTES = 256 * KIB  # the most that a transport reads at once
_END_BYTES = 3 * _PIECE_BYTES  # TLS may have taken some of what is missing from the socket already
_FAST_BYTES, _FAST_SECONDS = 1 * MIB, 0.05
SMALLEST_BODY_BYTES = _FAST_BYTES + _END_BYTES


class LowWater:
    """For one body. It must be lowered before its connection is used again."""

    __slots__ = ("_received", "_since", "_timer", "_transport")

    def __init__(self, transport: asyncio.BaseTransport) -> None:
        self._transport = transport
        self._received, self._since = 0, clock.now()
        self._timer: asyncio.TimerHandle | None = None  # while the mark is raised

    def note(self, received: int, missing: int) -> None:
        self._received += received
        if missing < _END_BYTES:
            self.lower()
        elif self._received >= _FAST_BYTES and not self._timer:
            if clock.now() - self._since < _FAST_SECONDS:
                set_low_water(self._transport, _PIECE_BYTES)
                self._watch()
            self._received, self._since = 0, clock.now()

    def lower(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None
            set_low_water(self._transport, 1)

    def _watch(self) -> None:
        self._received, self._since = 0, clock.now()
        with caller.left_out():
            self._timer = asyncio.get_running_loop().call_later(_FAST_SECONDS, self._check)

    def _check(self) -> None:
        if self._received >= _FAST_BYTES:
            self._watch()
        else:
            self.lower()

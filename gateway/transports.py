"""What client and vendor connections both need from their transports."""

import asyncio
import fcntl
import sys
import termios
import types
from collections.abc import Generator

_CHECKS = 4
# Twice asyncio's own. More is cheaper still, but a held-up transfer keeps several reads.
_LARGE_READ_BYTES = 512 * 1024
_LARGE_TLS_READ_BYTES = 256 * 1024  # asyncio's own
# For connections that move no large body, whose number nothing limits.
SMALL_READ_BYTES = 32 * 1024


@types.coroutine
def next_round() -> Generator[None, None, None]:
    """To await before a small write, so that those of one round of the event loop leave together.

    A write that has to wake its reader is costly, and leaves the processor's caches cold.
    """
    yield


def enlarge_reads(transport: asyncio.BaseTransport) -> None:
    _set_read_size(transport, _LARGE_READ_BYTES, _LARGE_TLS_READ_BYTES)


def shrink_reads(transport: asyncio.BaseTransport) -> None:
    _set_read_size(transport, SMALL_READ_BYTES, SMALL_READ_BYTES)


def _set_read_size(transport: asyncio.BaseTransport, plain: int, under_tls: int) -> None:
    """asyncio has no public call for this. Where these names change, only the tuning is lost."""
    if hasattr(transport, "max_size"):
        transport.max_size = plain
    elif tls := getattr(transport, "_ssl_protocol", None):
        tls.max_size = under_tls


def bytes_in_kernel(transport: asyncio.BaseTransport, queue: int) -> int:
    """Unacknowledged ones for TIOCOUTQ, unread ones for FIONREAD. 0 if the system does not say."""
    try:
        count = fcntl.ioctl(transport.get_extra_info("socket").fileno(), queue, bytes(4))
    except (OSError, ValueError, AttributeError):
        return 0
    return int.from_bytes(count, sys.byteorder)


class StallGuard:
    """Tells a peer that has stopped reading from one that reads slowly.

    While started, it aborts the transport once `seconds` pass with no byte taken.
    """

    def __init__(self, transport: asyncio.WriteTransport, seconds: float) -> None:
        self._transport = transport
        self._interval = seconds / _CHECKS
        self._timer: asyncio.TimerHandle | None = None
        self.tripped = False

    def start(self) -> None:
        self.stop()
        self._schedule(None, 0)

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None

    def _schedule(self, backlog: tuple[int, int] | None, idle_checks: int) -> None:
        loop = asyncio.get_running_loop()
        self._timer = loop.call_later(self._interval, self._check, backlog, idle_checks)

    def _check(self, earlier: tuple[int, int] | None, idle_checks: int) -> None:
        backlog = self._backlog()
        idle_checks = idle_checks + 1 if backlog == earlier else 0
        if idle_checks < _CHECKS:
            self._schedule(backlog, idle_checks)
        else:
            self.tripped = True
            self._transport.abort()

    def _backlog(self) -> tuple[int, int]:
        # The kernel's queue counts too: it can take minutes to drain before it accepts more.
        queued = bytes_in_kernel(self._transport, termios.TIOCOUTQ)
        return self._transport.get_write_buffer_size(), queued

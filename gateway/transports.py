"""What client and vendor connections both need from their transports."""

import asyncio
import fcntl
import resource
import socket
import struct
import sys
import termios
import types
from collections.abc import Generator
from contextlib import suppress

_CHECKS = 4
# Twice asyncio's own. More is cheaper still, but a held-up transfer keeps several reads.
_LARGE_READ_BYTES = 512 * 1024
_LARGE_TLS_READ_BYTES = 256 * 1024  # asyncio's own
# For connections that move no large body.
SMALL_READ_BYTES = 32 * 1024
RECEIVE_BUFFER_BYTES = 128 * 1024  # as Linux makes it for a new socket
UNSENT_BYTES = 128 * 1024
UNSENT_QUEUE = 0x894B  # Linux's SIOCOUTQNSD
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)


@types.coroutine
def next_round() -> Generator[None, None, None]:
    """To await before a small write, so that those of one round of the event loop leave together.

    A write that has to wake its reader is costly, and leaves the processor's caches cold.
    """
    yield


def most_open_files() -> int:
    files, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return sys.maxsize if files == resource.RLIM_INFINITY else files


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
        tls._set_read_buffer_limits(under_tls)


def bytes_in_kernel(transport: asyncio.BaseTransport, queue: int) -> int:
    """Those in UNSENT_QUEUE, unacknowledged ones for TIOCOUTQ, or unread ones for FIONREAD.

    0 if the system does not say.
    """
    try:
        count = fcntl.ioctl(transport.get_extra_info("socket").fileno(), queue, bytes(4))
    except (OSError, ValueError, AttributeError):
        return 0
    return int.from_bytes(count, sys.byteorder)


def limit_unsent_bytes(opened: socket.socket, most: int = UNSENT_BYTES) -> None:
    """The kernel would queue megabytes for a peer that does not read.

    Unlike a small send buffer, this does not limit the bytes in flight to a distant one.
    """
    with suppress(OSError, AttributeError):
        opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, most)


def receive_buffer_size(transport: asyncio.BaseTransport) -> int:
    return _option(transport, socket.SO_RCVBUF)


def cap_buffer(transport: asyncio.BaseTransport, option: int, size: int) -> None:
    """For good: the kernel no longer adapts it to the connection's speed."""
    _set_option(transport, option, size // 2)  # Linux doubles it


def set_low_water(transport: asyncio.BaseTransport, size: int) -> None:
    """The socket is readable only once it holds that much, is full, or has been closed."""
    _set_option(transport, socket.SO_RCVLOWAT, size)


def has_failed(transport: asyncio.BaseTransport) -> bool:
    """For a transport that no longer reads, and so would not notice a reset."""
    return bool(_option(transport, socket.SO_ERROR))


def abort_and_discard(transport: asyncio.WriteTransport) -> None:
    """After a plain `abort`, the kernel keeps what the peer has not taken for minutes."""
    if bytes_in_kernel(transport, UNSENT_QUEUE):
        _set_option(transport, socket.SO_LINGER, _RESET_ON_CLOSE)
    transport.abort()


def _option(transport: asyncio.BaseTransport, option: int) -> int:
    try:
        return int(transport.get_extra_info("socket").getsockopt(socket.SOL_SOCKET, option))
    except (OSError, AttributeError):
        return 0


def _set_option(transport: asyncio.BaseTransport, option: int, value: int | bytes) -> None:
    with suppress(OSError, AttributeError):
        transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, option, value)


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
            abort_and_discard(self._transport)

    def _backlog(self) -> tuple[int, int]:
        # The kernel's queue counts too: it can take minutes to drain before it accepts more.
        queued = bytes_in_kernel(self._transport, termios.TIOCOUTQ)
        return self._transport.get_write_buffer_size(), queued

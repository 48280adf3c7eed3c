"""What one client connection is charged, from its opening through each of its requests.

While it serves an admitted request, that request's allowance covers it. At other times it is idle,
and may be evicted. Bytes that no admitted request answers for are *unclaimed*: an unfinished head,
a refused body, pipelined requests.
"""

import asyncio
import socket
import termios
from collections.abc import Callable

from gateway import clock
from gateway.admission.memory import REQUEST_BYTES, Allowance, Tenant
from gateway.admission.policy import Admission
from gateway.s3.errors import S3Error
from gateway.s3.limits import HEADER_COUNT, KIB, MIB, PUT_BYTES
from gateway.transports import (
    RECEIVE_BUFFER_BYTES,
    bytes_in_kernel,
    cap_buffer,
    receive_buffer_size,
)

# The sizes are measured ones.
_PLAIN_BYTES = 16 * KIB
_TLS_BYTES = 96 * KIB
# TLS keeps the buffers that a transfer has enlarged.
_TLS_WRITE_BYTES, _TLS_READ_BYTES = 512 * KIB, 640 * KIB
# A byte is held as read and as parsed, and more like it may wait in the socket.
_FACTOR = 6
_LINE_BYTES = 256  # the objects for one header
# Reading stops at these: a body's buffers are full, or those of two pipelined requests.
_BODY_BYTES = 256 * KIB
_PIPELINE_BYTES = 1 * MIB
# A capped socket stays slow, so its client is asked to open another once the rush may be over.
_CAPPED_SECONDS = 60


class Account:
    __slots__ = (
        "_admission",
        "_awaits_verdict",
        "_retires_at",
        "_seat",
        "_tls_read",
        "_tls_written",
        "is_secure",
        "memory",
        "unclaimed",
    )

    def __init__(self, admission: Admission, evict: Callable[[], None], *, is_secure: bool) -> None:
        self.memory: Allowance | None = None  # of an admitted request, until its answer has left
        self._awaits_verdict = False
        self._admission = admission
        self.is_secure = is_secure
        self._retires_at: float | None = None
        self.unclaimed = self._tls_read = self._tls_written = 0
        self._seat = admission.connections.open(_TLS_BYTES if is_secure else _PLAIN_BYTES, evict)

    @property
    def is_open(self) -> bool:
        return self._seat.evict is not None

    @property
    def should_retire(self) -> bool:
        return self._retires_at is not None and clock.now() > self._retires_at

    def close(self) -> None:
        self._admission.connections.close(self._seat)

    def await_verdict(self) -> None:
        """A request has just woken its handler, whose first step admits it if it is good.

        If it were charged before that step, a burst of good ones would be evicted.
        """
        self._awaits_verdict = True
        asyncio.get_running_loop().call_soon(self.charge_unclaimed)

    def note_unclaimed(self, data: bytes, wire: asyncio.Transport, *, has_head: bool) -> None:
        if has_head and self.unclaimed < _PIPELINE_BYTES:
            self.unclaimed = min(
                self.unclaimed + _cost(len(data), data.count(b"\n")), _PIPELINE_BYTES
            )
        else:
            self.unclaimed = max(self.unclaimed, self._with_body(len(data)))
        if not self._awaits_verdict:
            self.charge_unclaimed()
            if self.unclaimed >= _BODY_BYTES:
                self._cap_receive_buffer(wire)

    def note_backed_up(self, wire: asyncio.Transport) -> None:
        """Reading has stopped behind a request that waits its turn, so the socket fills."""
        self._cap_receive_buffer(wire)
        waiting = max(bytes_in_kernel(wire, termios.FIONREAD), RECEIVE_BUFFER_BYTES)
        self.unclaimed = max(self.unclaimed, _BODY_BYTES + waiting)
        if not self._awaits_verdict:
            self.charge_unclaimed()

    def charge_unclaimed(self) -> None:
        self._awaits_verdict = False
        unclaimed = self.unclaimed
        if unclaimed and self.memory and self.memory.can_afford("pipeline", unclaimed):
            unclaimed = 0  # so that a request under way is not evicted
        if unclaimed != self._seat.unclaimed:
            self._admission.connections.charge(self._seat, unclaimed)

    def forgive_all_but(self, left: int) -> None:
        self.unclaimed = min(left, _PIPELINE_BYTES)
        self.charge_unclaimed()

    def note_capped_buffer(self) -> None:
        self._retires_at = self._retires_at or clock.now() + _CAPPED_SECONDS

    def admit(
        self, tenant: Tenant, clients_limit: int | None, missing: int, *, is_read: bool
    ) -> Allowance:
        """`missing` bytes of the body are yet to come. Raises SlowDown."""
        admission, seat = self._admission, self._seat
        tls_growth = _TLS_WRITE_BYTES - self._tls_written if self.is_secure else None
        memory = Allowance(admission.memory, tenant, tls_growth, is_read=is_read)
        admission.connections.serve(seat, tenant[0])
        try:
            # Half of what unclaimed bytes cost, since these are read as they come.
            received = min((self.unclaimed + _FACTOR * missing) // 2, _BODY_BYTES)
            size = REQUEST_BYTES + seat.size + received
            admission.admit(memory, size, clients_limit)
        except S3Error:
            admission.connections.rest(seat, seat.size)
            raise
        self.memory = memory
        return memory

    def finish(self, answer_size: int, *, has_unread_body: bool) -> None:
        """After each request."""
        if memory := self.memory:
            self.memory, size = None, self._seat.size
            self._admission.finish(memory)
            if self.is_secure:
                self._tls_written = max(self._tls_written, min(2 * answer_size, _TLS_WRITE_BYTES))
                if memory.held_for("large reads"):
                    self._tls_read = _TLS_READ_BYTES
                size = _TLS_BYTES + self._tls_written + self._tls_read
            self._admission.connections.rest(self._seat, size)
        if has_unread_body:  # it is read on, and discarded
            self.unclaimed = max(self.unclaimed, self._with_body(PUT_BYTES))
        if self.unclaimed:
            self.charge_unclaimed()

    def _cap_receive_buffer(self, wire: asyncio.Transport) -> None:
        if receive_buffer_size(wire) > RECEIVE_BUFFER_BYTES:
            cap_buffer(wire, socket.SO_RCVBUF, RECEIVE_BUFFER_BYTES)
            self.note_capped_buffer()

    def _with_body(self, size: int) -> int:
        return min(self.unclaimed + _FACTOR * size, _BODY_BYTES)


def head_cost(size: int, lines: int) -> int:
    """Nothing for an ordinary head, since what every connection is charged covers that."""
    return 0 if size <= 2 * KIB and lines <= 32 else _cost(size, lines)


def _cost(size: int, lines: int) -> int:
    return _FACTOR * size + _LINE_BYTES * min(lines, HEADER_COUNT)

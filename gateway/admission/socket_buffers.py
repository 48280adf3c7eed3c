"""The kernel's buffers for a transfer. They may grow while memory can be spared, and are charged.

A fixed size would need no counting, but would slow every transfer over a long distance.
"""

import asyncio
import socket
import termios

from gateway import clock
from gateway.admission.memory import Allowance
from gateway.s3.limits import MIB, PUT_BYTES
from gateway.transports import (
    RECEIVE_BUFFER_BYTES,
    UNSENT_BYTES,
    bytes_in_kernel,
    cap_buffer,
    limit_unsent_bytes,
    receive_buffer_size,
)

_SEND_QUEUE_BYTES = 2 * UNSENT_BYTES  # the write that reaches the limit goes past it
# A peer that takes this much in this time is sent to with less CPU if more may wait for it.
_FAST_BYTES, _FAST_SECONDS = 2 * MIB, 0.05
_DEEP_QUEUE_BYTES = 4 * MIB


def fit_receive_buffer(
    memory: Allowance, transport: asyncio.BaseTransport, missing: int | None = None
) -> bool:
    """To call after each read. False if the buffer had to be capped."""
    size = min(receive_buffer_size(transport), missing or PUT_BYTES)
    if memory.can_spare("receiving", size - RECEIVE_BUFFER_BYTES):
        return True
    # No lower than it must be. The peer has been promised room, and what no longer fits is
    # dropped, and sent again only after 200 ms or more.
    most = RECEIVE_BUFFER_BYTES + memory.take_all_spare("receiving")
    cap_buffer(transport, socket.SO_RCVBUF, most)
    return False


class SendQueue:
    """It holds what is yet to be sent, and what a distant peer has yet to acknowledge."""

    __slots__ = ("_is_deep", "_memory", "_room", "_since", "_transport", "_written")

    def __init__(self, memory: Allowance, transport: asyncio.WriteTransport) -> None:
        self._memory = memory
        self._transport = transport
        self._is_deep = False
        self._room = 0  # until this much more is written, the queue cannot outgrow its charge
        self._written, self._since = 0, clock.now()

    def fit(self, written: int) -> bool:
        """To call after each write. False if the queue had to be capped."""
        memory, transport = self._memory, self._transport
        self._written += written
        if self._written >= _FAST_BYTES and not self._is_deep:
            is_fast = clock.now() - self._since < _FAST_SECONDS
            self._written, self._since = 0, clock.now()
            if is_fast and memory.can_spare("sending", _DEEP_QUEUE_BYTES):
                self._is_deep = True
                self._let_wait(_DEEP_QUEUE_BYTES)
        self._room -= written
        if self._room > 0:
            return True
        size = bytes_in_kernel(transport, termios.TIOCOUTQ)
        if memory.can_spare("sending", size - _SEND_QUEUE_BYTES):
            self._room = memory.held_for("sending") - size - transport.get_write_buffer_size()
            return True
        cap_buffer(transport, socket.SO_SNDBUF, _SEND_QUEUE_BYTES + memory.held_for("sending"))
        return False

    def close(self) -> None:
        if self._is_deep:
            self._let_wait(UNSENT_BYTES)

    def _let_wait(self, most: int) -> None:
        if not self._transport.is_closing():
            limit_unsent_bytes(self._transport.get_extra_info("socket"), most)

"""Connections in memory that behave as TCP's do: in order, with a delay, and with back-pressure."""

import asyncio
import contextvars
from collections import deque

_READ_BYTES = 64 * 1024
_SOCKET_BUFFER_BYTES = 512 * 1024
_END, _RESET = object(), object()


def connect(near_protocol, near_process, far_protocol, far_process, latency):
    """Joins two protocols, and returns the transport of the first."""
    near = MemoryTransport(near_protocol, near_process, latency)
    far = MemoryTransport(far_protocol, far_process, latency)
    near.peer, far.peer = far, near
    far.tell(far_protocol.connection_made, far)
    near_protocol.connection_made(near)
    return near


class MemoryTransport(asyncio.Transport):
    """One end. As with a kernel, things arrive here even while the owning process is stopped."""

    def __init__(self, protocol, process, latency):
        super().__init__({"peername": ("192.0.2.1", 1)})
        self.peer = None
        self.has_seen_end = self.has_seen_reset = False
        self._protocol, self._process, self._latency = protocol, process, latency
        self._loop = asyncio.get_running_loop()
        self._context, self._wire = process.context.copy(), contextvars.Context()
        self._arrived = deque()
        self._unread_bytes = 0  # of those written here
        self._is_closing = self._is_reading_paused = self._is_writing_paused = False
        process.transports[self] = None

    def tell(self, callback, *args):
        self._loop.call_soon(callback, *args, context=self._context)

    def write(self, data):
        if self._is_closing or not data:
            return
        self._unread_bytes += len(data)
        self._send(bytes(data))
        if self.get_write_buffer_size() and not self._is_writing_paused:
            self._is_writing_paused = True
            self._protocol.pause_writing()

    def close(self):
        self._shut(_END, None)

    def abort(self):
        self._shut(_RESET, None)

    def is_closing(self):
        return self._is_closing

    def get_write_buffer_size(self):
        return max(self._unread_bytes - _SOCKET_BUFFER_BYTES, 0)

    def set_write_buffer_limits(self, high=None, low=None):
        """The writer is paused as soon as the socket's own buffer is full."""

    def pause_reading(self):
        self._is_reading_paused = True

    def resume_reading(self):
        if self._is_reading_paused:
            self._is_reading_paused = False
            self.tell(self._read)

    def _shut(self, signal, error):
        if not self._is_closing:
            self._is_closing = True
            del self._process.transports[self]
            if signal:
                self._send(_RESET if self._arrived else signal)
            self.tell(self._protocol.connection_lost, error)

    def _send(self, item):
        if self._latency:
            self._loop.call_later(self._latency, self.peer._arrive, item, context=self._wire)
        else:
            self.peer._arrive(item)

    def _arrive(self, item):
        if self._is_closing:
            if isinstance(item, bytes):
                self._send(_RESET)
            return
        self.has_seen_end |= item is _END
        self.has_seen_reset |= item is _RESET
        self._arrived.append(item)
        self.tell(self._read)

    def _read(self):
        if self._is_closing or not self._arrived:
            return
        if self._is_reading_paused and not self.has_seen_reset:
            return
        item = self._arrived.popleft()
        if item is _RESET or self._is_reading_paused:
            self._shut(None, ConnectionResetError())
        elif item is _END:
            if not self._protocol.eof_received():
                self.close()
        else:
            if len(item) > _READ_BYTES:
                self._arrived.appendleft(memoryview(item)[_READ_BYTES:])
                item = item[:_READ_BYTES]
            self.peer._note_read(len(item))
            self._protocol.data_received(bytes(item))
        if self._arrived:
            self.tell(self._read)

    def _note_read(self, size):
        self._unread_bytes -= size
        if self._is_writing_paused and not self.get_write_buffer_size():
            self.tell(self._resume_writing)

    def _resume_writing(self):
        if self._is_writing_paused and not (self._is_closing or self.get_write_buffer_size()):
            self._is_writing_paused = False
            self._protocol.resume_writing()

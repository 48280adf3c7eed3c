"""Whether a client still waits for its answer."""

import asyncio
import fcntl
import select
import termios
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, cast

from aiohttp import web

from gateway import clock
from gateway.s3.model import Buffer
from gateway.server.connection import READ_METHODS, Connection

_START_OF_ANY_ANSWER = b"HTTP/1."
_STOPPED_SENDING = getattr(select, "POLLRDHUP", 0)
_PROBE_SECONDS = 1.0  # how long a probe may take, and how long its result holds
_LOOK_SECONDS = 0.005
# A vendor may pause this long in a download whose client may or may not have left.
_SILENCE_SECONDS = 2.0


class _AlreadyBegun:
    """A transport that leaves out the first bytes of the answer, which probes have sent."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport = transport
        self._to_skip = 0

    def send_early(self, data: bytes) -> None:
        self._to_skip += len(data)
        self._transport.write(data)

    def write(self, data: Buffer) -> None:
        skipped, self._to_skip = self._to_skip, 0
        self._transport.write(data[skipped:])

    def writelines(self, pieces: Iterable[Buffer]) -> None:
        self.write(b"".join(pieces))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)


class DisconnectProbe:
    """A client that has closed its connection and one that has only stopped sending look alike.

    One byte of the answer tells them apart: the first resets the connection, the second takes it.
    """

    __slots__ = (
        "_begun",
        "_connection",
        "_probe",
        "_probed",
        "_probes",
        "_request",
        "has_ended_request",
    )

    def __init__(self, request: web.BaseRequest, connection: Connection) -> None:
        self._request = request
        self._connection = connection
        self._begun: _AlreadyBegun | None = None
        self._probe: asyncio.Task[bool] | None = None
        self._probes = 0
        self._probed = 0.0
        self.has_ended_request = False

    def end_request_if_client_leaves(self) -> None:
        """For a request that changes nothing, and so may be cancelled at any point."""
        self._connection.when_client_leaves(self._watch)

    def _watch(self) -> None:
        if not self._request.transport:
            self._end_request()
        elif not self._request.writer.output_size and not self._request.secure:
            self._send_early()
            self._look(_LOOK_SECONDS, None)
        else:
            self._look(_LOOK_SECONDS, 0)

    def _look(self, pause: float, sent: int | None) -> None:
        """Within a body no byte can be spared for a probe, but the vendor's next ones serve.

        If the client stopped sending there, `sent` is how far the answer was at the last look.
        """
        request, connection = self._request, self._connection
        if connection.on_leaving != self._watch:  # the request is over
            return
        has_moved = sent != request.writer.output_size or connection.writing_paused
        if self._socket_events() & ~_STOPPED_SENDING or not (has_moved or pause < _SILENCE_SECONDS):
            self._end_request()
        else:
            pause = min(2 * pause, _SILENCE_SECONDS)
            sent = None if sent is None else request.writer.output_size
            asyncio.get_running_loop().call_later(pause, self._look, pause, sent)

    def _end_request(self) -> None:
        self._connection.on_leaving = None
        self.has_ended_request = True
        self._request.task.cancel()

    async def is_waiting(self) -> bool:
        if self._request.method in READ_METHODS:  # a space would be part of its body
            return not self.has_ended_request
        events = self._socket_events()
        if events & ~_STOPPED_SENDING:
            return False
        if not events and not self._connection.has_stopped_sending:
            return True
        if not self._probe or (self._probe.done() and clock.now() > self._probed + _PROBE_SECONDS):
            self._probe = asyncio.create_task(self._takes_a_byte())
        return await asyncio.shield(self._probe)

    def is_present(self) -> bool:
        """False also for a client that has only stopped sending. It uses up no probe."""
        connection = self._connection
        return not (self._socket_events() or connection.has_stopped_sending)

    def _socket_events(self) -> int:
        """Asked of the kernel, because the event loop may not have come round to the news."""
        transport = self._request.transport
        if transport is None or transport.is_closing():
            return select.POLLHUP
        socket = transport.get_extra_info("socket")
        if socket is None or socket.fileno() < 0:
            return select.POLLHUP
        poll = select.poll()
        poll.register(socket, _STOPPED_SENDING)
        return next((events for _, events in poll.poll(0)), 0)

    async def _takes_a_byte(self) -> bool:
        if not await self._send_a_byte():
            return False
        deadline = clock.now() + _PROBE_SECONDS
        while clock.now() < deadline:
            await asyncio.sleep(_LOOK_SECONDS)
            is_taken = not self._has_unacknowledged_bytes()
            if self._socket_events() & ~_STOPPED_SENDING:
                return False
            if is_taken:
                self._probed = clock.now()
                return True
        return False

    async def _send_a_byte(self) -> bool:
        request = self._request
        if not request.transport or request.secure:
            return False
        if request.writer.output_size:  # the answer has begun, and is kept alive by whitespace
            with suppress(ConnectionError):
                await request.writer.write(b" ")
                return True
            return False
        return self._send_early()

    def _send_early(self) -> bool:
        """False once the bytes that every answer begins with are used up."""
        request, byte = self._request, _START_OF_ANY_ANSWER[self._probes : self._probes + 1]
        if self._begun is None:
            assert request.transport
            self._begun = _AlreadyBegun(request.transport)
            request.protocol.transport = cast(asyncio.Transport, self._begun)
        self._begun.send_early(byte)
        self._probes += 1
        return bool(byte)

    def _has_unacknowledged_bytes(self) -> bool:
        if transport := self._request.transport:
            with suppress(OSError, ValueError):
                descriptor = transport.get_extra_info("socket").fileno()
                return any(fcntl.ioctl(descriptor, termios.TIOCOUTQ, bytes(4)))
        return False

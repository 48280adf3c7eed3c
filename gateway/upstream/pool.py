"""One HTTP exchange on a pooled connection.

A general HTTP client would add headers after signing, repeat a PUT by itself, and cost a third
of a small request's CPU.
"""

import asyncio
from collections import OrderedDict, defaultdict
from collections.abc import Callable
from functools import partial
from weakref import WeakValueDictionary

from gateway.config.schema import BackendSettings
from gateway.dialects.faults import Fault, fault_error
from gateway.dialects.wire import SignedRequest
from gateway.transports import most_open_files, next_round
from gateway.upstream.body import LastLook, StreamedBody
from gateway.upstream.connection import Connection
from gateway.upstream.dial_limiter import DialLimiter
from gateway.upstream.dialer import Dialer
from gateway.upstream.response import Response

_MAX_DISCARDS = 8
_MOST_IDLE = 256
_MOST_IDLE_GROWN = 32  # each holds about 600 KB, ten times what another does


class Pool:
    """Only its idle connections are limited. Requests are bounded at the door, and a second limit
    could leave a write waiting for a connection that only it can free."""

    def __init__(self, settings: BackendSettings, scheme: str) -> None:
        self._dialer = Dialer(settings, scheme)
        self._open: set[Connection] = set()
        self._idle: dict[str, dict[Connection, None]] = {}  # by host, the latest used last
        # By host, for as long as some call uses it.
        self._dial_limiters = WeakValueDictionary[str, DialLimiter]()
        # The idle ones again, by whether they are grown. The longest idle is first.
        self._queues: dict[bool, OrderedDict[Connection, None]] = defaultdict(OrderedDict)
        # Clients choose the buckets, and so the hosts. Most files are left to those in use.
        most = min(most_open_files() // 32, _MOST_IDLE)
        self._most_idle = {False: most, True: min(most, _MOST_IDLE_GROWN)}
        self._is_closed = False

    async def close(self) -> None:
        self._is_closed = True
        for connection in list(self._open):
            connection.break_off(ConnectionAbortedError())
        await asyncio.sleep(0)  # transports close their sockets in the next round

    async def exchange(
        self,
        request: SignedRequest,
        body: bytes | StreamedBody,
        silence_seconds: float,
        last_look: LastLook | None = None,
        on_send: Callable[[], None] = lambda: None,
    ) -> Response:
        head, host = _head_of(request), request.headers["host"]
        await next_round()  # before the last look, which the write must follow at once
        connection = None if last_look else self._take_idle(host)
        connection = connection or await self._take(host, last_look)
        on_send()
        response = connection.begin(silence_seconds, has_no_body=request.method == "HEAD")
        try:
            if isinstance(body, bytes):
                connection.transport.write(head + body)
                connection.expect_within(silence_seconds)
                await response.await_head()
            else:
                await _stream(body, head, connection, response, silence_seconds)
        except BaseException:
            response.is_reusable = False
            response.release()
            raise
        if body and 400 <= response.status < 500:
            response.is_reusable = False  # MinIO closes on a body that it has not read, unannounced
        return response

    def _take_idle(self, host: str) -> Connection | None:
        idle = self._idle.get(host)
        while idle:
            connection, _ = idle.popitem()
            self._queues[connection.is_grown].pop(connection, None)
            if not connection.transport.is_closing():
                connection.expect_within(None)
                return connection
        return None

    async def _take(self, host: str, last_look: LastLook | None) -> Connection:
        for _ in range(_MAX_DISCARDS):
            connection = self._take_idle(host) or await self._wait_or_connect(host)
            try:
                if last_look:
                    await last_look()
            except BaseException:
                connection.finish(is_reusable=True)
                raise
            if not connection.transport.is_closing():
                return connection
        raise fault_error(Fault.CONNECT, "connections close or answer before they are asked")

    async def _wait_or_connect(self, host: str) -> Connection:
        limiter = self._dial_limiters.setdefault(host, DialLimiter())
        return await limiter.connection(
            partial(self._take_idle, host), partial(self._connect, host)
        )

    async def _connect(self, host: str) -> Connection:
        connection = await self._dialer.connect(
            host, partial(Connection, host, self._keep, self._forget)
        )
        if not connection.transport.is_closing():
            self._open.add(connection)
        return connection

    def _keep(self, connection: Connection) -> None:
        if self._is_closed:
            connection.transport.abort()
        else:
            self._idle.setdefault(connection.host, {})[connection] = None
            queue = self._queues[connection.is_grown]
            queue[connection] = None
            if len(queue) > self._most_idle[connection.is_grown]:
                queue.popitem(last=False)[0].transport.abort()
            if self._dial_limiters and (limiter := self._dial_limiters.get(connection.host)):
                limiter.wake_one()

    def _forget(self, connection: Connection) -> None:
        self._open.discard(connection)
        self._queues[connection.is_grown].pop(connection, None)
        idle = self._idle.get(connection.host, {})
        idle.pop(connection, None)
        if not idle:
            self._idle.pop(connection.host, None)


async def _stream(
    body: StreamedBody,
    head: bytes,
    connection: Connection,
    response: Response,
    silence_seconds: float,
) -> None:
    connection.is_grown = True
    body.start_watching(connection)
    # Beside the read, because a vendor may refuse a body before it has all of it.
    sending = asyncio.create_task(body.write(head, connection, silence_seconds))
    try:
        await response.await_head()
    finally:
        if sending.cancel():
            await asyncio.wait([sending])
    if not body.started:
        raise fault_error(Fault.CONNECT, "the connection answered before it was asked")
    if body.is_answered_early:
        response.is_reusable = False


def _head_of(request: SignedRequest) -> bytes:
    lines = "\r\n".join(map(": ".join, request.headers.items()))
    head = f"{request.method} {request.target} HTTP/1.1\r\n{lines}\r\n\r\n"
    breaks = len(request.headers) + 2
    if head.count("\n") != breaks or head.count("\r") != breaks or "\0" in head:
        raise ValueError("a line break in a request's head")
    return head.encode("utf-8", "surrogateescape")

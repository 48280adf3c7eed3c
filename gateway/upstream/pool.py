"""One HTTP exchange on a pooled connection.

This uses aiohttp's connector and parser without its ClientSession. The session would add
headers after signing, repeat a PUT by itself, and cost a fifth of a small request's CPU.
"""

import asyncio
from functools import lru_cache, partial
from typing import Any, cast

import aiohttp
from aiohttp.client_proto import ResponseHandler
from aiohttp.connector import Connection
from aiohttp.http import StreamWriter
from yarl import URL

from gateway import tls
from gateway.config.schema import BackendSettings
from gateway.dialects.faults import Fault, bad_reply, fault_error
from gateway.dialects.wire import SignedRequest
from gateway.s3.limits import KIB, MIB
from gateway.transports import enlarge_reads
from gateway.upstream.body import LastLook, StreamedBody
from gateway.upstream.network import NETWORK_ERRORS, network_error
from gateway.upstream.proxies import ProxyChoice
from gateway.upstream.tunnel import TunnelConnector

MAX_REPLY_BYTES = 32 * MIB
POOL_IDLE_SECONDS = 15
_MAX_DISCARDS = 8


class Response:
    """A reply's head, and its body still to be read. It must be released."""

    __slots__ = ("_connection", "content", "headers", "status")

    def __init__(
        self,
        connection: Connection,
        status: int,
        headers: dict[str, str],
        content: aiohttp.StreamReader,
    ) -> None:
        self._connection = connection
        self.status = status
        self.headers = headers
        self.content = content

    async def read_all(self) -> bytes:
        body = bytearray()
        try:
            while data := await self.content.readany():
                body += data
                if len(body) > MAX_REPLY_BYTES:
                    raise bad_reply("the reply is too large")
        except NETWORK_ERRORS as error:
            raise network_error(error) from None
        return bytes(body)

    def release(self) -> None:
        transport = self._connection.transport
        if transport and (transport.get_write_buffer_size() or not self.content.is_eof()):
            _break_off(self._connection)
        else:
            self._connection.release()


def _break_off(connection: Connection) -> None:
    if connection.transport:
        connection.transport.abort()  # closing would wait for unsent bytes
    connection.close()


def _time_out(protocol: ResponseHandler) -> None:
    protocol.set_exception(TimeoutError())


class Pool:
    def __init__(self, settings: BackendSettings, scheme: str) -> None:
        self._scheme = scheme
        self._connect_to = settings.connect_to
        self._connect_timeout = aiohttp.ClientTimeout(connect=settings.connect_timeout_seconds)
        self._loop = asyncio.get_running_loop()
        self._destination = lru_cache(maxsize=256)(self._describe_destination)
        proxy = ProxyChoice(settings, scheme)
        connector = partial(TunnelConnector, proxy) if proxy.url else aiohttp.TCPConnector
        # No limit of its own: requests are bounded at the door, and a second limit could
        # leave a write waiting for a connection that only it can free.
        self._connector = connector(
            limit=0,
            keepalive_timeout=POOL_IDLE_SECONDS,
            ssl=tls.upstream_context(settings.ca_file) if settings.ca_file else True,
        )

    async def close(self) -> None:
        await self._connector.close()

    async def exchange(
        self,
        request: SignedRequest,
        body: bytes | StreamedBody,
        silence_seconds: float,
        last_look: LastLook | None = None,
    ) -> Response:
        connection, protocol = await self._connect(request.headers["host"])
        if last_look:
            try:
                await last_look()
            except BaseException:
                connection.release()
                raise
        protocol.set_response_params(
            skip_payload=request.method == "HEAD",
            read_until_eof=True,
            auto_decompress=False,
            max_field_size=32 * KIB,
            max_headers=1024,
        )
        writer, sending, timer = StreamWriter(protocol, self._loop), None, None
        try:
            request_line = f"{request.method} {request.target} HTTP/1.1"
            await writer.write_headers(request_line, cast(Any, request.headers))
            if isinstance(body, bytes):
                await writer.write(body, drain=False)
                timer = self._loop.call_later(silence_seconds, _time_out, protocol)
            else:
                protocol.read_timeout = silence_seconds
                # Beside the read, because a vendor may refuse a body before it has all of it.
                sending = self._loop.create_task(body.write(writer, protocol))
            message, content = await protocol.read()
            while 100 <= message.code < 200:
                if sending and sending.done():
                    protocol.start_timeout()  # an interim reply stops it
                message, content = await protocol.read()
        except BaseException as error:
            _break_off(connection)
            if isinstance(error, NETWORK_ERRORS):
                raise network_error(error) from None
            raise
        finally:
            if timer:
                timer.cancel()
            if sending and sending.cancel():
                await asyncio.wait([sending])
        if isinstance(body, StreamedBody) and not body.is_sent:
            protocol.force_close()
        if not content.is_eof() and protocol.transport:
            enlarge_reads(protocol.transport)
            protocol.read_timeout = silence_seconds
            # Resuming after a pause would start the clock again, even with the reply all here.
            content.on_eof(lambda: setattr(protocol, "read_timeout", None))
            if protocol.transport.is_reading():  # if paused, resuming starts the clock
                protocol.start_timeout()
        headers = {name.lower(): value for name, value in message.headers.items()}
        return Response(connection, message.code, headers, content)

    async def _connect(self, host: str) -> tuple[Connection, ResponseHandler]:
        destination = self._destination(host)
        for _ in range(_MAX_DISCARDS):
            try:
                connection = await self._connector.connect(destination, [], self._connect_timeout)
            except TimeoutError:
                raise fault_error(Fault.CONNECT, "TimeoutError") from None
            except NETWORK_ERRORS as error:
                raise network_error(error) from None
            assert connection.protocol is not None
            if not connection.protocol.should_close:
                return connection, connection.protocol
            _break_off(connection)  # it spoke while idle, which is no answer to what comes next
        raise fault_error(Fault.CONNECT, "connections answer before they are asked")

    def _describe_destination(self, host: str) -> aiohttp.ClientRequest:
        renamed = self._connect_to and self._scheme == "https"
        return aiohttp.ClientRequest(
            "GET",
            URL(f"{self._scheme}://{self._connect_to or host}"),
            loop=self._loop,
            server_hostname=URL(f"//{host}").raw_host if renamed else None,
        )

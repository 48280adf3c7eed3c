"""Connections through an HTTP proxy.

Each is a CONNECT tunnel, even to a plain HTTP endpoint. A proxy that is handed requests may
tidy their paths, send a write twice, or answer with a page that passes for the vendor's.
"""

import asyncio
import base64
import re
from typing import Any, cast

import aiohttp
from aiohttp.client_proto import ResponseHandler
from yarl import URL

from gateway.config.values import Address
from gateway.dialects.faults import Fault, VendorError
from gateway.s3.limits import KIB
from gateway.upstream.proxies import ProxyChoice

_MAX_HEAD_BYTES = 32 * KIB
_STATUS_LINE = re.compile(rb"HTTP/1\.[01] ([0-9]{3})[ \r\n]")
_END_OF_HEAD = re.compile(rb"\r?\n\r?\n")
_WRONG_LOGIN = "wants another user name or password for"
_REFUSALS = {401: _WRONG_LOGIN, 407: _WRONG_LOGIN, 403: "does not allow"}


class ProxyError(VendorError):
    """No tunnel came about, so the vendor saw nothing."""

    def __init__(self, proxy: URL, what: str) -> None:
        message = "The gateway could not reach its backend through its proxy."
        cause = f"the proxy {proxy.host_subcomponent}:{proxy.port} {what}"
        super().__init__("ServiceUnavailable", message, fault=Fault.CONNECT, cause=cause)


class _Handshake(asyncio.Protocol):
    """Collects the proxy's answer to CONNECT."""

    def __init__(self) -> None:
        self.received = b""
        self.ended = asyncio.Event()

    def data_received(self, data: bytes) -> None:
        self.received += data
        if _END_OF_HEAD.search(self.received) or len(self.received) > _MAX_HEAD_BYTES:
            self.ended.set()

    def connection_lost(self, exc: Exception | None) -> None:
        self.ended.set()

    def fault(self, target: Address) -> str | None:
        if not (status_line := _STATUS_LINE.match(self.received)):
            return "gave no HTTP answer"
        status = int(status_line[1])
        if not 200 <= status < 300:
            meaning = _REFUSALS.get(status, "did not open")
            return f"{meaning} a tunnel to {target} (status {status})"
        end = _END_OF_HEAD.search(self.received)
        # A vendor never speaks first, so more bytes would be read as its reply.
        return None if end and end.end() == len(self.received) else "gave a malformed answer"


def _connect_request(proxy: URL, target: Address) -> bytes:
    lines = [f"CONNECT {target} HTTP/1.1", f"Host: {target}"]
    if proxy.user or proxy.password:
        login = base64.b64encode(f"{proxy.user or ''}:{proxy.password or ''}".encode())
        lines.append(f"Proxy-Authorization: Basic {login.decode()}")
    return "\r\n".join([*lines, "", ""]).encode()


class TunnelConnector(aiohttp.TCPConnector):
    """aiohttp's own support for proxies tunnels only TLS."""

    def __init__(self, choice: ProxyChoice, **options: Any) -> None:
        super().__init__(**options)
        self._choice = choice

    async def connect(
        self, req: aiohttp.ClientRequest, traces: list[Any], timeout: aiohttp.ClientTimeout
    ) -> aiohttp.connector.Connection:
        try:
            return await super().connect(req, traces, timeout)
        except TimeoutError:
            if proxy := self._proxy_for(req):
                raise ProxyError(proxy, f"gave no tunnel to {_target(req)} in time") from None
            raise

    def _proxy_for(self, req: aiohttp.ClientRequest) -> URL | None:
        return self._choice.url if self._choice.applies_to(*_target(req)) else None

    async def _create_connection(
        self, req: aiohttp.ClientRequest, traces: list[Any], timeout: aiohttp.ClientTimeout
    ) -> ResponseHandler:
        if not (proxy := self._proxy_for(req)):
            return await super()._create_connection(req, traces, timeout)
        transport = await self._open_tunnel(proxy, _target(req))
        if req.is_ssl():
            return (await self._start_tls_connection(transport, req, timeout))[1]
        protocol = self._factory()
        transport.set_protocol(protocol)
        protocol.connection_made(transport)
        return protocol

    async def _open_tunnel(self, proxy: URL, target: Address) -> asyncio.Transport:
        try:
            transport, handshake = await self._loop.create_connection(
                _Handshake, cast(str, proxy.raw_host), cast(int, proxy.port)
            )
        except (OSError, UnicodeError) as error:
            raise ProxyError(proxy, f"cannot be reached ({type(error).__name__})") from None
        try:
            transport.write(_connect_request(proxy, target))
            await handshake.ended.wait()
            if fault := handshake.fault(target):
                raise ProxyError(proxy, fault)
            if transport.is_closing():
                raise ProxyError(proxy, f"closed the tunnel to {target} at once")
        except BaseException:
            transport.abort()
            raise
        return transport


def _target(req: aiohttp.ClientRequest) -> Address:
    return Address(req.url.raw_host or "", req.url.port or 0)

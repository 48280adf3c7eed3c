"""New connections to a vendor: the name's look-up, TCP, the proxy's tunnel and TLS."""

import asyncio
import socket
import ssl
from collections.abc import Callable
from functools import cache
from typing import Any

import aiohappyeyeballs
from yarl import URL

from gateway import tls
from gateway.config.schema import BackendSettings
from gateway.config.values import Address
from gateway.dialects.faults import Fault, VendorError, fault_error
from gateway.transports import limit_unsent_bytes
from gateway.upstream import caller
from gateway.upstream.attach import attach
from gateway.upstream.connection import Connection
from gateway.upstream.proxies import ProxyChoice
from gateway.upstream.shortage import shortage_behind, shortage_error
from gateway.upstream.tunnel import ProxyError, open_tunnel

_REMEMBER_SECONDS = 10
_NEXT_ADDRESS_SECONDS = 0.25
# The peer left during the handshake, which says nothing against the settings.
_HUNG_UP = ssl.SSLZeroReturnError, ssl.SSLEOFError, ssl.SSLSyscallError
_system_trust = cache(ssl.create_default_context)


class Dialer:
    def __init__(self, settings: BackendSettings, scheme: str) -> None:
        self._scheme = scheme
        self._connect_to = settings.connect_to
        self._seconds = settings.connect_timeout_seconds
        self._proxy = ProxyChoice(settings, scheme)
        self._trust = tls.upstream_context(settings.ca_file) if settings.ca_file else None
        self._loop = asyncio.get_running_loop()
        self._lookups: dict[Address, asyncio.Task[list[Any]]] = {}

    async def connect(self, host: str, make: Callable[[], Connection]) -> Connection:
        """`host` is the request's Host header, and what the certificate must name."""
        url = URL(f"{self._scheme}://{self._connect_to or host}")
        target = Address(url.raw_host or "", url.port or 0)
        proxy = self._proxy.url if self._proxy.applies_to(*target) else None
        try:
            async with asyncio.timeout(self._seconds):
                opened = await (self._tunnel(proxy, target) if proxy else self._socket(target))
                return await self._attach(opened, host, make)
        except (OSError, UnicodeError, MemoryError) as error:
            if proxy and isinstance(error, TimeoutError):
                raise ProxyError(proxy, f"gave no tunnel to {target} in time") from None
            raise _as_fault(error) from None

    async def _attach(
        self, opened: socket.socket, host: str, make: Callable[[], Connection]
    ) -> Connection:
        context = name = None
        if self._scheme == "https":
            context = self._trust or _system_trust()
            name = (URL(f"//{host}").raw_host or "").rstrip(".")
        opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        limit_unsent_bytes(opened)
        with caller.left_out():
            return await attach(opened, make, context, name)

    async def _tunnel(self, proxy: URL, target: Address) -> socket.socket:
        try:
            opened = await self._socket(Address(proxy.raw_host or "", proxy.port or 0))
        except (OSError, UnicodeError) as error:
            if shortage_behind(error):
                raise
            raise ProxyError(proxy, f"cannot be reached ({type(error).__name__})") from None
        try:
            await open_tunnel(opened, proxy, target)
        except BaseException:
            opened.close()
            raise
        return opened

    async def _socket(self, address: Address) -> socket.socket:
        found = await asyncio.shield(self._lookups.get(address) or self._look_up(address))
        found.append(found.pop(0))  # spreads connections over the name's addresses
        return await aiohappyeyeballs.start_connection(
            list(found), happy_eyeballs_delay=_NEXT_ADDRESS_SECONDS
        )

    def _look_up(self, address: Address) -> asyncio.Task[list[Any]]:
        """A burst of new connections shares one look-up, which takes a thread."""

        def forget_later(lookup: asyncio.Task[list[Any]]) -> None:
            has_failed = lookup.cancelled() or lookup.exception()
            if has_failed:
                del self._lookups[address]
            else:
                self._loop.call_later(_REMEMBER_SECONDS, self._lookups.pop, address)

        lookup = self._lookups[address] = asyncio.create_task(
            self._loop.getaddrinfo(*address, type=socket.SOCK_STREAM)
        )
        lookup.add_done_callback(forget_later)
        return lookup


def _as_fault(error: Exception) -> VendorError:
    if shortage := shortage_behind(error):
        return shortage_error(shortage)
    if isinstance(error, ssl.SSLCertVerificationError):
        return fault_error(Fault.TLS, getattr(error, "verify_message", "a bad certificate"))
    if isinstance(error, ssl.SSLError) and not isinstance(error, _HUNG_UP):
        return fault_error(Fault.TLS, "the handshake failed")
    is_about_name = isinstance(error, socket.gaierror | UnicodeError)
    return fault_error(Fault.DNS if is_about_name else Fault.CONNECT, type(error).__name__)

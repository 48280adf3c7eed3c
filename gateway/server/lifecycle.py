"""Starting one serving process, and stopping it without failing a request."""

import asyncio
import signal
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from gateway import logs, metrics, tls
from gateway.catalog import Catalog
from gateway.config.schema import Address, Settings
from gateway.records.sweep import sweep_forever
from gateway.server.admin import serving_admin
from gateway.server.connection import S3Server
from gateway.server.front import Front

_BACKLOG = 4096
# A request may already be on the wire when the listener closes.
_LAST_REQUESTS_SECONDS = 0.25


class ListenError(Exception):
    pass


def bind(address: Address) -> socket.socket:
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        return socket.create_server(address, family=family, backlog=_BACKLOG)
    except OSError as error:
        cause = str(error.strerror).partition(" (while")[0]
        raise ListenError(f"cannot listen on {address}: {cause}") from None


def address_of(listener: socket.socket) -> Address:
    return Address(*listener.getsockname()[:2])


def stop_signal() -> asyncio.Event:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


@asynccontextmanager
async def serving_s3(
    settings: Settings, listener: socket.socket, *, sweeps: bool = True
) -> AsyncIterator[Front]:
    """Leaving the block drains: work in flight ends first, up to the deadline."""
    catalog = Catalog(settings)
    front = Front(settings, catalog)
    server = S3Server(front.handle, settings.limits)
    context = tls.listener_context(settings.tls) if settings.tls else None
    accepting = await asyncio.get_running_loop().create_server(
        server, sock=listener, ssl=context, backlog=_BACKLOG
    )
    sweepers = []
    for backend in catalog.backends.values():
        metrics.announce_backend(backend.name)
        if sweeps and backend.settings.records.enabled:
            sweep = sweep_forever(catalog, backend, settings.complete.timeout_seconds)
            sweepers.append(asyncio.create_task(sweep))
    try:
        yield front
    finally:
        front.draining = True
        accepting.close()
        for sweeper in sweepers:
            sweeper.cancel()
        await _drain(front, server, settings.shutdown.drain_seconds)
        await catalog.close()


async def _drain(front: Front, server: S3Server, seconds: float) -> None:
    try:
        async with asyncio.timeout(seconds):
            if server.connections:
                await asyncio.sleep(_LAST_REQUESTS_SECONDS)
            await front.wait_until_idle()
            # A finished handler's last bytes may still be on their way to a slow reader.
            while any(each.writing_paused for each in server.connections):
                await asyncio.sleep(0.05)
    except TimeoutError:
        logs.warning("drain_deadline_passed", seconds=seconds)
    server.pre_shutdown()
    await server.shutdown(timeout=0.1)


async def serve(
    settings: Settings, listener: socket.socket, admin: socket.socket | None, *, sweeps: bool = True
) -> None:
    stop = stop_signal()
    async with (
        serving_admin(admin, lambda: not stop.is_set()),
        serving_s3(settings, listener, sweeps=sweeps) as front,
    ):
        await stop.wait()
        logs.info("stopping")
        # Load balancers keep sending until they have seen the process turn unready.
        front.draining = True
        await asyncio.sleep(settings.shutdown.delay_seconds)

"""Starting one serving process, and stopping it without failing a request."""

import asyncio
import errno
import signal
import socket
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager, suppress
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, cast
from weakref import WeakSet

from gateway import logs, metrics, tls
from gateway.config.schema import Settings
from gateway.config.values import Address
from gateway.cycles import drop_tracebacks
from gateway.operations.damaged_downloads import DamagedDownloads
from gateway.server.accounting import log_long_requests
from gateway.server.admin import serving_admin
from gateway.server.connection import Connection, S3Server
from gateway.server.front import Front
from gateway.server.process import keep_giving_memory_back
from gateway.server.reloading import LiveSettings, reload_on_hangup
from gateway.server.reporting import Reporter
from gateway.server.status import report_on
from gateway.transports import limit_unsent_bytes

_BACKLOG = 4096
# A request may already be on the wire when the listener closes.
_LAST_REQUESTS_SECONDS = 0.25
_LAST_HANDSHAKES_SECONDS = 1
_WATCH_SECONDS = 1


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


class _Acceptor:
    """In place of asyncio's server, whose first worker to wake takes every waiting connection."""

    def __init__(self, listener: socket.socket, server: S3Server, settings: Settings) -> None:
        self._listener = listener
        self._server = server
        self._connections = server.admission.connections
        self._tls = tls.RenewingContext(settings.tls) if settings.tls else None
        self._handshake_seconds = settings.limits.stall_seconds if settings.tls else None
        self._loop = asyncio.get_running_loop()
        self._tls_wires: WeakSet[asyncio.WriteTransport] = WeakSet()
        self.opening: set[asyncio.Task[None]] = set()
        listener.setblocking(False)
        self._watch()

    def close(self) -> None:
        self._accept(_BACKLOG)  # closing would reset those that wait
        self._loop.remove_reader(self._listener)
        self._listener.close()

    def has_unsent_bytes(self) -> bool:
        owes = any(cast(Connection, each).owes_answers for each in self._server.connections)
        return owes or any(wire.get_write_buffer_size() for wire in self._tls_wires)

    def _watch(self) -> None:
        if self._listener.fileno() >= 0:
            self._loop.add_reader(self._listener, self._accept_share)

    def _accept_share(self) -> None:
        # A busy loop comes round less often, so it must take more to keep up.
        self._accept(1 + self._connections.count // 16)

    def _accept(self, most: int) -> None:
        for _ in range(most):
            try:
                connection, _ = self._listener.accept()
            except BlockingIOError:
                return
            except ConnectionError:
                continue
            except OSError as error:  # out of files or memory
                if error.errno == errno.EMFILE and self._connections.evict_one("connections"):
                    return  # its file is free in the next round
                logs.error("accept_failed", cause=error.strerror)
                self._loop.remove_reader(self._listener)
                self._loop.call_later(1, self._watch)
                return
            task = self._loop.create_task(self._open(connection))
            self.opening.add(task)
            task.add_done_callback(self.opening.discard)

    async def _open(self, connection: socket.socket) -> None:
        limit_unsent_bytes(connection)
        protocol = self._server(connection, is_secure=bool(self._tls))
        try:
            transport, _ = await self._loop.connect_accepted_socket(
                lambda: protocol,
                connection,
                ssl=self._tls.current() if self._tls else None,
                ssl_handshake_timeout=self._handshake_seconds,
            )
        except OSError as error:
            drop_tracebacks(error)
            protocol.handshake_failed()
        else:
            # Below TLS is one more buffer, which no public call shows.
            if wire := getattr(getattr(transport, "_ssl_protocol", None), "_transport", None):
                self._tls_wires.add(wire)


@asynccontextmanager
async def serving_s3(
    settings: Settings,
    listener: socket.socket,
    *,
    sweeps: bool = True,
    damaged: DamagedDownloads | None = None,
) -> AsyncIterator[LiveSettings]:
    """Leaving the block drains: work in flight ends first, up to the deadline."""
    metrics.announce_process(version("s3-dialect-gateway"))
    live = LiveSettings(settings, is_first_worker=sweeps, damaged=damaged)
    front = live.front
    server = S3Server(front.handle, lambda: front.service.settings.limits, front.admission)
    acceptor = _Acceptor(listener, server, settings)
    watching = asyncio.create_task(_watch_for_long_requests(front))
    try:
        yield live
    finally:
        front.draining = True
        acceptor.close()
        live.stop_sweeping()
        deadline = asyncio.get_running_loop().time() + settings.shutdown.drain_seconds
        try:
            async with asyncio.timeout_at(deadline):
                await _wait_until_quiet(front, server, acceptor)
        except TimeoutError:
            logs.warning("drain_deadline_passed", seconds=settings.shutdown.drain_seconds)
            await front.break_off()
        watching.cancel()
        for handshake in acceptor.opening:
            handshake.cancel()
        server.pre_shutdown()
        await server.shutdown(timeout=0.1)
        with suppress(TimeoutError):
            async with asyncio.timeout_at(deadline):
                await live.finish_chores()
        await live.close()


async def _watch_for_long_requests(front: Front) -> None:
    while True:
        await asyncio.sleep(_WATCH_SECONDS)
        log_long_requests(front.requests())


async def _wait_until_quiet(front: Front, server: S3Server, acceptor: _Acceptor) -> None:
    while True:
        if acceptor.opening:
            await asyncio.wait(acceptor.opening, timeout=_LAST_HANDSHAKES_SECONDS)
        await front.wait_until_idle()
        requests = server.requests_count
        # A finished handler's last bytes may still be on their way to a slow reader.
        while acceptor.has_unsent_bytes():
            await asyncio.sleep(0.05)
        if server.connections:
            await asyncio.sleep(_LAST_REQUESTS_SECONDS)
        if server.requests_count == requests and not acceptor.has_unsent_bytes():
            return


async def serve(
    settings: Settings,
    listener: socket.socket,
    be_watched: Callable[[Front, Callable[[], bool]], AbstractAsyncContextManager[None]],
    follow_settings: Callable[[LiveSettings], Coroutine[Any, Any, None]],
    *,
    sweeps: bool = True,
    damaged: DamagedDownloads | None = None,
) -> None:
    """`follow_settings` runs for as long as the process serves.

    `be_watched` is given a test of readiness, and lasts through the drain as well.
    """
    stop = stop_signal()
    async with (
        AsyncExitStack() as outlasting,
        serving_s3(settings, listener, sweeps=sweeps, damaged=damaged) as live,
    ):
        await outlasting.enter_async_context(be_watched(live.front, lambda: not stop.is_set()))
        following = asyncio.create_task(follow_settings(live))
        tidying = asyncio.create_task(keep_giving_memory_back(live.front.admission.charged_bytes))
        await stop.wait()
        tidying.cancel()
        logs.info("stopping")
        # Load balancers keep sending until they have seen the process turn unready.
        live.front.draining = True
        await asyncio.sleep(settings.shutdown.delay_seconds)
        following.cancel()


def serving_own_admin(
    listener: socket.socket | None, front: Front, is_ready: Callable[[], bool]
) -> AbstractAsyncContextManager[None]:
    """For a process without workers."""
    reporter = Reporter(partial(report_on, front))
    return serving_admin(listener, is_ready, lambda: [reporter])


async def serve_alone(
    path: Path | None, settings: Settings, listener: socket.socket, admin: socket.socket | None
) -> None:
    await serve(
        settings,
        listener,
        partial(serving_own_admin, admin),
        lambda live: reload_on_hangup(path, settings, live.apply),
    )

"""Several serving processes on one listener, under a parent that serves the admin port."""

import asyncio
import multiprocessing
import os
import pickle
import signal
import socket
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing import resource_tracker
from pathlib import Path

from prometheus_client import multiprocess

from gateway import logs, metrics
from gateway.config.schema import Settings
from gateway.config.values import SettingError
from gateway.operations.damaged_downloads import DamagedDownloads
from gateway.server.admin import serving_admin
from gateway.server.lifecycle import serve, stop_signal
from gateway.server.process import prepare_process
from gateway.server.reloading import LiveSettings, reload_on_hangup

_CHECK_SECONDS = 0.2
_SHORTEST_LIFE_SECONDS = 2
# What a worker gets for exiting, past its own deadline.
_EXIT_SECONDS = 3
_SIZE_BYTES = 4


def _work(
    settings: Settings,
    listener: socket.socket,
    damaged: DamagedDownloads,
    sweeps: bool,
    is_stale: bool,
    parent: socket.socket,
) -> None:
    """`parent` carries a byte to say that the worker serves, and new settings the other way."""

    async def follow_parent(live: LiveSettings) -> None:
        with suppress(ConnectionError, asyncio.IncompleteReadError):
            reader, writer = await asyncio.open_connection(sock=parent)
            writer.write(b"+")
            while True:
                size = int.from_bytes(await reader.readexactly(_SIZE_BYTES))
                await live.apply(pickle.loads(await reader.readexactly(size)))
        signal.raise_signal(signal.SIGTERM)  # the parent has died

    prepare_process(settings)
    metrics.settings_stale.set(is_stale)
    try:
        asyncio.run(serve(settings, listener, None, follow_parent, sweeps=sweeps, damaged=damaged))
    except SettingError as error:  # a key or certificate file has gone since the parent read it
        logs.error("worker_cannot_start", cause=str(error))
        raise SystemExit(2) from None


@contextmanager
def _interrupts_blocked() -> Iterator[None]:
    """Workers inherit the block, so Ctrl-C and SIGHUP reach them only through the parent."""
    resource_tracker.ensure_running()  # its own start would lift the block
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, signal.SIGHUP])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


class _Worker:
    def __init__(
        self,
        settings: Settings,
        listener: socket.socket,
        damaged: DamagedDownloads,
        *,
        sweeps: bool,
        is_stale: bool,
    ) -> None:
        self._link, theirs = socket.socketpair()
        self._link.setblocking(False)
        spawning = multiprocessing.get_context("spawn")
        self.process = spawning.Process(
            target=_work, args=(settings, listener, damaged, sweeps, is_stale, theirs)
        )
        with theirs, _interrupts_blocked():
            self.process.start()
        self.started = time.monotonic()
        self._unsent = b""

    def tell(self, settings: Settings | None) -> None:
        message = pickle.dumps(settings)
        self._unsent += len(message).to_bytes(_SIZE_BYTES) + message
        self.flush()

    def flush(self) -> None:
        """Never waits, since a worker that hangs must not hold up the others."""
        with suppress(OSError):
            if self._unsent:
                self._unsent = self._unsent[self._link.send(self._unsent) :]

    def is_serving(self) -> bool:
        try:
            return self.process.is_alive() and bool(self._link.recv(1, socket.MSG_PEEK))
        except OSError:
            return False

    def bury(self, metrics_folder: str) -> None:
        logs.error("worker_died", pid=self.process.pid, exit_code=self.process.exitcode)
        multiprocess.mark_process_dead(self.process.pid, metrics_folder)  # type: ignore[no-untyped-call]
        self._link.close()


async def supervise(
    path: Path, settings: Settings, listener: socket.socket, admin: socket.socket | None
) -> None:
    stop = stop_signal()
    is_stale = False  # the last reload has failed
    damaged = DamagedDownloads.shared()

    def start(*, sweeps: bool) -> _Worker:
        return _Worker(settings, listener, damaged, sweeps=sweeps, is_stale=is_stale)

    async def apply(new: Settings | None) -> bool:
        nonlocal settings, is_stale
        settings, is_stale = new or settings, new is None
        for worker in workers:
            worker.tell(new)
        return new is not None

    def is_ready() -> bool:
        return not stop.is_set() and any(worker.is_serving() for worker in workers)

    # Workers read this when they import prometheus_client, and keep their samples there.
    with tempfile.TemporaryDirectory(prefix="s3-gateway-") as folder:
        os.environ[metrics.SHARED_FOLDER_VARIABLE] = folder
        workers = [start(sweeps=index == 0) for index in range(settings.workers)]
        reloading = asyncio.create_task(reload_on_hangup(path, settings, apply))
        async with serving_admin(admin, is_ready):
            while not stop.is_set():
                for index, worker in enumerate(workers):
                    worker.flush()
                    # One that cannot start must not be tried again in a tight loop.
                    is_due = time.monotonic() - worker.started >= _SHORTEST_LIFE_SECONDS
                    if is_due and not worker.process.is_alive():
                        worker.bury(folder)
                        workers[index] = start(sweeps=index == 0)
                with suppress(TimeoutError):
                    await asyncio.wait_for(stop.wait(), _CHECK_SECONDS)
            reloading.cancel()
            listener.close()
            shutdown = settings.shutdown
            await _stop(workers, shutdown.delay_seconds + shutdown.drain_seconds + _EXIT_SECONDS)


async def _stop(workers: list[_Worker], seconds: float) -> None:
    processes = [worker.process for worker in workers]
    for process in processes:
        process.terminate()
    deadline = time.monotonic() + seconds
    while any(process.is_alive() for process in processes) and time.monotonic() < deadline:
        await asyncio.sleep(_CHECK_SECONDS)
    for process in processes:
        if process.is_alive():
            logs.error("worker_killed", pid=process.pid)
            process.kill()
            process.join()

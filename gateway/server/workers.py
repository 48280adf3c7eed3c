"""Several serving processes on one listener, under a parent that serves the admin port."""

import asyncio
import multiprocessing
import os
import signal
import socket
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from multiprocessing import resource_tracker

from prometheus_client import multiprocess

from gateway import logs
from gateway.config.schema import Settings
from gateway.config.values import SettingError
from gateway.metrics import SHARED_FOLDER_VARIABLE
from gateway.server.admin import serving_admin
from gateway.server.lifecycle import serve, stop_signal
from gateway.server.process import prepare_process

_CHECK_SECONDS = 0.2
_SHORTEST_LIFE_SECONDS = 2
# What a worker gets for exiting, past its own deadline.
_EXIT_SECONDS = 3


def _work(settings: Settings, listener: socket.socket, sweeps: bool, parent: socket.socket) -> None:
    """`parent` carries one byte to say that the worker serves, and closes if the parent dies."""

    async def serve_while_parent_lives() -> None:
        loop = asyncio.get_running_loop()

        def orphaned() -> None:
            loop.remove_reader(parent)
            signal.raise_signal(signal.SIGTERM)

        def report_ready() -> None:
            loop.add_reader(parent, orphaned)
            with suppress(ConnectionError):
                parent.send(b"+")

        await serve(settings, listener, None, sweeps=sweeps, on_ready=report_ready)

    prepare_process(settings)
    try:
        asyncio.run(serve_while_parent_lives())
    except SettingError as error:  # a key or certificate file has gone since the parent read it
        logs.error("worker_cannot_start", cause=str(error))
        raise SystemExit(2) from None


@contextmanager
def _interrupts_blocked() -> Iterator[None]:
    """Workers inherit the block, so Ctrl-C reaches them only as the parent's SIGTERM."""
    resource_tracker.ensure_running()  # its own start would lift the block
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


class _Worker:
    def __init__(self, settings: Settings, listener: socket.socket, *, sweeps: bool) -> None:
        self._link, theirs = socket.socketpair()
        self._link.setblocking(False)
        spawning = multiprocessing.get_context("spawn")
        self.process = spawning.Process(target=_work, args=(settings, listener, sweeps, theirs))
        with theirs, _interrupts_blocked():
            self.process.start()
        self.started = time.monotonic()

    def is_serving(self) -> bool:
        try:
            return self.process.is_alive() and bool(self._link.recv(1, socket.MSG_PEEK))
        except BlockingIOError:
            return False

    def bury(self, metrics_folder: str) -> None:
        logs.error("worker_died", pid=self.process.pid, exit_code=self.process.exitcode)
        multiprocess.mark_process_dead(self.process.pid, metrics_folder)  # type: ignore[no-untyped-call]
        self._link.close()


async def supervise(
    settings: Settings, listener: socket.socket, admin: socket.socket | None
) -> None:
    stop = stop_signal()
    start = partial(_Worker, settings, listener)

    def is_ready() -> bool:
        return not stop.is_set() and any(worker.is_serving() for worker in workers)

    # Workers read this when they import prometheus_client, and keep their samples there.
    with tempfile.TemporaryDirectory(prefix="s3-gateway-") as folder:
        os.environ[SHARED_FOLDER_VARIABLE] = folder
        workers = [start(sweeps=index == 0) for index in range(settings.workers)]
        async with serving_admin(admin, is_ready):
            while not stop.is_set():
                for index, worker in enumerate(workers):
                    # One that cannot start must not be tried again in a tight loop.
                    is_due = time.monotonic() - worker.started >= _SHORTEST_LIFE_SECONDS
                    if is_due and not worker.process.is_alive():
                        worker.bury(folder)
                        workers[index] = start(sweeps=index == 0)
                with suppress(TimeoutError):
                    await asyncio.wait_for(stop.wait(), _CHECK_SECONDS)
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

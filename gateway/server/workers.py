"""Several serving processes on one listener, under a parent that serves the admin port."""

import asyncio
import multiprocessing
import os
import signal
import socket
import tempfile
from multiprocessing.process import BaseProcess
from multiprocessing.synchronize import Event

from prometheus_client import multiprocess

from gateway import logs
from gateway.config.schema import Settings
from gateway.metrics import SHARED_FOLDER_VARIABLE
from gateway.server.admin import serving_admin
from gateway.server.lifecycle import serve, stop_signal
from gateway.server.process import prepare_process

_CHECK_SECONDS = 0.2


def _work(settings: Settings, listener: socket.socket, sweeps: bool, ready: Event) -> None:
    async def serve_while_parent_lives() -> None:
        parent, loop = multiprocessing.parent_process(), asyncio.get_running_loop()
        assert parent

        def orphaned() -> None:
            loop.remove_reader(parent.sentinel)
            signal.raise_signal(signal.SIGTERM)

        loop.add_reader(parent.sentinel, orphaned)
        loop.call_soon(ready.set)
        await serve(settings, listener, None, sweeps=sweeps)

    prepare_process(settings)
    asyncio.run(serve_while_parent_lives())


async def supervise(
    settings: Settings, listener: socket.socket, admin: socket.socket | None
) -> None:
    stop = stop_signal()
    spawning = multiprocessing.get_context("spawn")
    ready = spawning.Event()

    def start(index: int) -> BaseProcess:
        worker = spawning.Process(target=_work, args=(settings, listener, index == 0, ready))
        worker.start()
        return worker

    # Workers read this when they import prometheus_client, and keep their samples there.
    with tempfile.TemporaryDirectory(prefix="s3-gateway-") as folder:
        os.environ[SHARED_FOLDER_VARIABLE] = folder
        workers = [start(index) for index in range(settings.workers)]
        async with serving_admin(admin, lambda: ready.is_set() and not stop.is_set()):
            while not stop.is_set():
                for index, worker in enumerate(workers):
                    if not worker.is_alive():
                        logs.error("worker_died", pid=worker.pid, exit_code=worker.exitcode)
                        multiprocess.mark_process_dead(worker.pid, folder)  # type: ignore[no-untyped-call]
                        workers[index] = start(index)
                await asyncio.sleep(_CHECK_SECONDS)
            listener.close()
            for worker in workers:
                worker.terminate()
            while any(worker.is_alive() for worker in workers):
                await asyncio.sleep(_CHECK_SECONDS)

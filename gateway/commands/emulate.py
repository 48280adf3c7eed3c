"""Serving one emulator, for the `emulate` and `demo` commands."""

import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web

from gateway.emulator import EmulatorSettings, Observer, create_app
from gateway.server.lifecycle import address_of, stop_signal


@asynccontextmanager
async def serving_emulator(
    settings: EmulatorSettings, listener: socket.socket, observer: Observer | None = None
) -> AsyncIterator[None]:
    runner = web.AppRunner(create_app(settings, observer), access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        await web.SockSite(runner, listener, backlog=4096).start()
        yield
    finally:
        await runner.cleanup()


async def run_emulator(settings: EmulatorSettings, listener: socket.socket) -> None:
    stop = stop_signal()
    async with serving_emulator(settings, listener):
        buckets = f"<bucket>.{settings.served_domain}"
        print(f"{settings.vendor} emulator on {address_of(listener)}, as {buckets}", flush=True)
        await stop.wait()

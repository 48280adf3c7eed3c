"""The admin port: /metrics, /healthz and /readyz."""

import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from aiohttp import web

from gateway import metrics
from gateway.series import Totals

_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"


@asynccontextmanager
async def serving_admin(
    listener: socket.socket | None, is_ready: Callable[[], bool], workers: Totals | None = None
) -> AsyncIterator[None]:
    """Readiness is the process's own. A vendor's outage would take every replica out at once."""

    async def scrape(request: web.Request) -> web.Response:
        body = metrics.exposition(workers)
        return web.Response(body=body, headers={"Content-Type": _METRICS_TYPE})

    async def health(request: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readiness(request: web.Request) -> web.Response:
        return web.Response(text="ready\n") if is_ready() else web.Response(status=503)

    app = web.Application()
    app.add_routes(
        [web.get("/metrics", scrape), web.get("/healthz", health), web.get("/readyz", readiness)]
    )
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1, keepalive_timeout=75)
    await runner.setup()
    try:
        if listener:
            await web.SockSite(runner, listener).start()
        yield
    finally:
        await runner.cleanup()

"""An emulator behind TLS, with a delay before each answer and a log of what it served."""

import asyncio
import sys
import time
from pathlib import Path
from typing import NamedTuple

from aiohttp import web
from aiohttp.typedefs import Handler

from bench import certificates
from bench.certificates import ACCESS_KEY, SECRET_KEY
from gateway.emulator import EmulatorSettings, create_app

LOG_PATH = "/served-since-last-asked"  # `?delay=` sets the seconds for requests from now on


class Served(NamedTuple):
    started: float
    ended: float
    rows: int  # of objects or parts, in a listing


class Watch:
    def __init__(self) -> None:
        self._delay = 0.0
        self._log: list[Served] = []

    @web.middleware
    async def around(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.path == LOG_PATH:
            self._delay = float(request.query["delay"])
            log, self._log = self._log, []
            return web.json_response(log)
        started = time.monotonic()
        await asyncio.sleep(self._delay)
        # The gateway can act on a download's head while its body is still being sent.
        answered, reply = time.monotonic(), await handler(request)
        body = getattr(reply, "body", None) or b""
        rows = body.count(b"<Contents>") + body.count(b"<Part>")
        self._log.append(Served(started, answered if reply.prepared else time.monotonic(), rows))
        return reply


def main(port: str, folder: str, cloud: str = "oss") -> None:
    app = create_app(
        EmulatorSettings(cloud, Path(folder, f"{cloud}-{port}"), ACCESS_KEY, SECRET_KEY)
    )
    app.middlewares.append(Watch().around)
    tls = certificates.server_context(Path(folder))
    web.run_app(app, host="127.0.0.1", port=int(port), ssl_context=tls, access_log=None)


if __name__ == "__main__":
    main(*sys.argv[1:])

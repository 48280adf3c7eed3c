"""Runs the gateway with a fast path taken out: `python -m bench.without NAME serve ...`."""

import runpy
import sys
from collections.abc import Callable

from aiohttp import web
from aiohttp.abc import AbstractStreamWriter

from gateway.dialects import plain_rows
from gateway.server import accounting, responder, small_answer
from gateway.transports import next_round
from gateway.upstream import pool


class _Batched(web.Response):
    async def prepare(self, request: web.BaseRequest) -> AbstractStreamWriter | None:
        await next_round()
        return await super().prepare(request)


def _aiohttps_answer(
    request: web.BaseRequest,
    status: int,
    headers: dict[str, str],
    body: bytes,
    *,
    closes_connection: bool,
) -> web.Response:
    response = _Batched(status=status, headers=headers, body=body or None)
    if closes_connection:
        response.force_close()
    return response


async def _at_once() -> None:
    return


_REPLACEMENTS: dict[str, list[tuple[object, str, Callable[..., object] | int]]] = {
    "plain_rows": [(plain_rows, "lift", lambda body: None)],
    "small_answer": [(responder, "SmallAnswer", _aiohttps_answer)],
    "batched_log": [(accounting, "BUSY_REQUESTS", sys.maxsize)],
    "batched_writes": [(module, "next_round", _at_once) for module in (pool, small_answer)],
}

if __name__ == "__main__":
    for owner, name, replacement in _REPLACEMENTS[sys.argv.pop(1)]:
        getattr(owner, name)  # it fails if the fast path has moved
        setattr(owner, name, replacement)
    runpy.run_module("gateway", run_name="__main__")

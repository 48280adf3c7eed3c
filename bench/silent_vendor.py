"""A vendor that accepts every connection and request, and never answers."""

import asyncio
import sys

from aiohttp import web

from bench.vendor import serve


async def never_answer(request: web.BaseRequest) -> web.Response:
    return await asyncio.Future()


if __name__ == "__main__":
    asyncio.run(serve(never_answer, *sys.argv[1:]))

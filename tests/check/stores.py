"""Proxy rules that turn moto, which checks no signature, into S3-like stores of several kinds."""

import asyncio
from collections import defaultdict
from dataclasses import replace

from multidict import CIMultiDict

from tests.support.proxy import vendor_error

CONDITIONS = ("If-Match", "If-None-Match")
_TURNS = defaultdict(asyncio.Lock)  # by target: moto crashes if two writes of one key overlap


def is_conditional(exchange):
    return any(name in exchange.headers for name in CONDITIONS)


async def ignore_condition(exchange):
    for name in CONDITIONS:
        exchange.headers.popall(name, None)
    async with _TURNS[exchange.target]:
        return await exchange.forward()


async def condition_holds(exchange):
    path, headers = exchange.target.partition("?")[0], CIMultiDict(exchange.headers)
    for name in (*CONDITIONS, "Content-Length", "Content-MD5"):
        headers.popall(name, None)
    head = await replace(exchange, method="HEAD", target=path, headers=headers, body=b"").forward()
    if "If-Match" in exchange.headers:
        return head.headers.get("ETag") == exchange.headers["If-Match"]
    return head.status == 404


def keep_conditions(proxy):
    """moto itself ignores some conditions, and judges none atomically."""
    one_at_a_time = asyncio.Lock()

    async def judge(exchange):
        async with one_at_a_time:
            if await condition_holds(exchange):
                return await ignore_condition(exchange)
            return await vendor_error("s3", 412, "PreconditionFailed")(exchange)

    proxy.on(is_conditional, judge)

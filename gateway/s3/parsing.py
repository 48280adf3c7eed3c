"""Parsing a client's XML body without holding up other requests."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from gateway.s3.limits import KIB

T = TypeVar("T")

_INLINE_BYTES = 32 * KIB
# One thread, so that only one large tree is in memory and name look-ups never queue behind it.
_THREAD = ThreadPoolExecutor(max_workers=1, thread_name_prefix="xml")


async def parse_body(parse: Callable[[bytes], T], body: bytes) -> T:
    """`parse(body)`, off the event loop if the body is large. It must return no XML element."""
    if len(body) <= _INLINE_BYTES:
        return parse(body)
    return await asyncio.get_running_loop().run_in_executor(_THREAD, parse, body)

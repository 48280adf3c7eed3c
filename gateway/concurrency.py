"""Many small vendor calls, a few at a time."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")

PARALLEL_CALLS = 16


async def map_bounded(
    work: Callable[[T], Awaitable[R]], items: Sequence[T], at_once: int = PARALLEL_CALLS
) -> list[R]:
    """Results in order. The first failure stops the rest and is raised as it is."""
    results: dict[int, R] = {}
    pending = enumerate(items)

    async def worker() -> None:
        for index, item in pending:
            results[index] = await work(item)

    try:
        async with asyncio.TaskGroup() as group:
            for _ in range(min(at_once, len(items))):
                group.create_task(worker())
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None
    return [results[index] for index in range(len(items))]


async def together(*calls: Awaitable[Any]) -> list[Any]:
    """All run to their end. Of several failures, the one that is listed first is raised."""
    results = await asyncio.gather(*calls, return_exceptions=True)
    for result in results:
        if isinstance(result, BaseException):
            raise result
    return results

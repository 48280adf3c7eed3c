"""Many small vendor calls, a few at a time."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, TypeVar

from gateway.admission.memory import REQUEST_BYTES, current_allowance
from gateway.cycles import drop_tracebacks

T = TypeVar("T")
R = TypeVar("R")

PARALLEL_CALLS = 16
_CALLS_WHEN_SHORT = 2  # of memory, which each call needs for its connection


async def map_bounded(
    work: Callable[[T], Awaitable[R]], items: Sequence[T], at_once: int = PARALLEL_CALLS
) -> list[R]:
    """Results in order. The first failure stops the rest and is raised as it is."""
    results: dict[int, R] = {}
    failures: list[Exception] = []
    pending, workers, memory = enumerate(items), min(at_once, len(items)), current_allowance.get()
    if memory and not memory.can_spare("calls", (workers - 1) * REQUEST_BYTES):
        workers = min(workers, _CALLS_WHEN_SHORT)

    async def worker() -> None:
        for index, item in pending:
            results[index] = await work(item)

    try:
        async with asyncio.TaskGroup() as group:
            for _ in range(workers):
                group.create_task(worker())
    except ExceptionGroup as raised:
        drop_tracebacks(raised)
        failures = list(raised.exceptions)
    finally:
        if memory:
            memory.hold("calls", 0)
    if failures:
        raise failures.pop(0)  # kept here, it would form a cycle with this frame
    return [results[index] for index in range(len(items))]


async def together(*calls: Awaitable[Any]) -> list[Any]:
    """All run to their end. Of several failures, the one that is listed first is raised."""
    results = await asyncio.gather(*calls, return_exceptions=True)
    if failures := [each for each in results if isinstance(each, BaseException)]:
        results.clear()
        raise failures.pop(0)
    return results

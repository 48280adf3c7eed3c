"""Removing spent records after the answer has gone out. What is dropped, the sweep takes."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from contextvars import copy_context
from dataclasses import replace

from gateway import logs
from gateway.admission.memory import current_allowance
from gateway.concurrency import PARALLEL_CALLS
from gateway.s3.errors import S3Error
from gateway.s3.limits import KIB
from gateway.upstream import Retries
from gateway.upstream.budget import current_retries
from gateway.upstream.caller import current_caller

TIDY_SECONDS = 5
_CHORE_BYTES = 6 * KIB  # its task, and what that refers to
_NAME_BYTES = 300  # beside its characters


class Chores:
    def __init__(self, charge: Callable[[int], None]) -> None:
        """It takes none until `most_bytes` is set. `charge` hears each change in its bytes."""
        self._sizes: dict[asyncio.Task[None], int] = {}
        self.most_bytes = self._bytes = 0
        self._charge = charge
        self._turns = asyncio.Semaphore(PARALLEL_CALLS)

    def add(
        self, work: Callable[[], Awaitable[object]], names: Iterable[str], delay: float = 0
    ) -> None:
        """`names` are those of the records that `work` holds in memory."""
        size = _CHORE_BYTES + sum(_NAME_BYTES + len(name.encode()) for name in names)
        if self._bytes + size > self.most_bytes:
            return
        context = copy_context()
        context.run(_leave_the_request)
        task = asyncio.create_task(self._run(work, delay), context=context)
        task.add_done_callback(self._end)
        self._sizes[task] = size
        self._bytes += size
        self._charge(size)

    async def wait_until_done(self) -> None:
        while self._sizes:
            await asyncio.wait(list(self._sizes))

    async def cancel(self) -> None:
        for task in self._sizes:
            task.cancel()
        await self.wait_until_done()

    async def _run(self, work: Callable[[], Awaitable[object]], delay: float) -> None:
        await asyncio.sleep(delay)
        try:
            with suppress(S3Error, TimeoutError):
                async with self._turns, asyncio.timeout(TIDY_SECONDS):
                    await work()
        except Exception as bug:
            logs.unexpected(bug)

    def _end(self, task: asyncio.Task[None]) -> None:
        size = self._sizes.pop(task)
        self._bytes -= size
        self._charge(-size)


def _leave_the_request() -> None:
    """A chore's calls are billed to the request's client, but must not keep the request alive."""
    current_caller.set(None)
    current_allowance.set(None)
    current_retries.set(Retries.BUDGETED)
    trace = logs.current_trace.get()
    logs.current_trace.set(trace and replace(trace))

"""The client on whose behalf calls are made.

A client that has left may already have retried and written something newer. So nothing that
changes its data is sent after it has gone, whether for the first time or again.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Protocol

from gateway.s3.errors import S3Error


class Caller(Protocol):
    async def is_waiting(self) -> bool: ...


class CallerGone(S3Error):
    def __init__(self) -> None:
        super().__init__("RequestTimeout", "The connection closed before the write was sent.")


# None for the gateway's own work, such as the sweep.
current_caller: ContextVar[Caller | None] = ContextVar("caller", default=None)


async def is_waiting() -> bool:
    caller = current_caller.get()
    return caller is None or await caller.is_waiting()


async def check_caller_waits() -> None:
    if not await is_waiting():
        raise CallerGone


@contextmanager
def acting_for(caller: Caller | None) -> Iterator[None]:
    token = current_caller.set(caller)
    try:
        yield
    finally:
        current_caller.reset(token)


def regardless() -> AbstractContextManager[None]:
    """For clean-up that has its own way of sparing newer data."""
    return acting_for(None)

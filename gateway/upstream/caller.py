"""The client on whose behalf calls are made.

A client that has left may already have retried and written something newer. So nothing that
changes its data is sent after it has gone, whether for the first time or again.
"""

import math
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import Protocol

from gateway.s3.errors import S3Error
from gateway.upstream.scoped import Scoped


class Caller(Protocol):
    async def is_waiting(self) -> bool: ...
    def is_present(self) -> bool:
        """May be asked often. False also if the client has only stopped sending."""

    def seconds_to_status(self) -> float:
        """Until a slow reply has to begin as a 200. Infinite if it has, or for any other reply."""


class CallerGone(S3Error):
    def __init__(self) -> None:
        super().__init__("RequestTimeout", "The connection closed before the write was sent.")


# None for the gateway's own work, such as the sweep.
current_caller: ContextVar[Caller | None] = ContextVar("caller", default=None)


async def is_waiting() -> bool:
    caller = current_caller.get()
    return caller is None or await caller.is_waiting()


def is_present() -> bool:
    caller = current_caller.get()
    return caller is None or caller.is_present()


async def check_caller_waits() -> None:
    if (caller := current_caller.get()) is not None and not await caller.is_waiting():
        raise CallerGone


def seconds_to_status() -> float:
    caller = current_caller.get()
    return caller.seconds_to_status() if caller else math.inf


def has_time_to_retry(seconds_tried: float, pause: float) -> bool:
    """False if another such failure might come too late to be the reply's real status.

    The client's own retry has a whole hold before it.
    """
    return pause + 2 * seconds_tried < seconds_to_status()


def acting_for(caller: Caller | None) -> AbstractContextManager[None]:
    return Scoped(current_caller, caller)


def regardless() -> AbstractContextManager[None]:
    """For clean-up that has its own way of sparing newer data."""
    return acting_for(None)


def left_out() -> AbstractContextManager[None]:
    """For a pooled connection's callbacks, whose copy of the context would keep a request alive."""
    return acting_for(None)

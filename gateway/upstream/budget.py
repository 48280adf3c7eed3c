"""The calls that are sent again to one bucket share a budget, as an AWS SDK's retries do.

A first try is free. A retry costs one token, which ten successes or one second earn back.
"""

import asyncio
import math
import random
from contextvars import ContextVar
from enum import Enum, auto

from gateway import clock, metrics
from gateway.upstream.scoped import Scoped

TOKENS = 100
MOST_BUCKETS = 1024
_PER_SECOND = 1
_PER_SUCCESS = 0.1
# More than it has cost, so that a queue of patient calls drains ever faster once the vendor heals.
_PER_PATIENT_RETRY = 2
_CHECK_SECONDS = 0.2


class Retries(Enum):
    """How the budget bears on a call that has failed."""

    BUDGETED = auto()
    FREE = auto()  # it finishes or undoes what has landed, and data would suffer without it
    NONE = auto()  # it can wait for another day, and leaves the budget to clients
    PATIENT = auto()  # it waits for a token, and is sent until it is answered or cancelled


current_retries = ContextVar("retries", default=Retries.BUDGETED)


def retrying(manner: Retries) -> Scoped[Retries]:
    return Scoped(current_retries, manner)


class RetryBudget:
    """Of one backend's buckets, by the vendor's names for them."""

    def __init__(self, backend: str) -> None:
        self._backend = backend
        # When time alone will have filled each budget. A bucket that is not here has a full one.
        self._full_at: dict[str, float] = {}

    def is_spent(self, bucket: str) -> bool:
        return self._full_at.get(bucket, 0) - clock.now() > (TOKENS - 1) / _PER_SECOND

    def allows_retry(self, bucket: str) -> bool:
        """Takes the token, so it is the last thing to ask."""
        if (manner := current_retries.get()) in (Retries.FREE, Retries.NONE):
            return manner is Retries.FREE
        if self._take(bucket):
            return True
        metrics.retries_withheld(self._backend).inc()
        return False

    async def await_token(self, bucket: str) -> None:
        if not self._take(bucket):
            await self.while_spent(bucket, math.inf)
            self._take(bucket)

    async def while_spent(self, bucket: str, until: float) -> None:
        while self.is_spent(bucket) and (left := until - clock.now()) > 0:
            await asyncio.sleep(min(_CHECK_SECONDS * random.uniform(0.5, 1.5), left + 0.001))

    def note_success(self, bucket: str, failures_before: int) -> None:
        if bucket in self._full_at:
            has_waited = failures_before and current_retries.get() is Retries.PATIENT
            earned = _PER_PATIENT_RETRY if has_waited else _PER_SUCCESS
            self._full_at[bucket] -= earned / _PER_SECOND
            if self._full_at[bucket] <= clock.now():
                del self._full_at[bucket]

    def _take(self, bucket: str) -> bool:
        is_granted = not self.is_spent(bucket)
        full_at = max(self._full_at.pop(bucket, 0), clock.now())
        self._full_at[bucket] = full_at + is_granted / _PER_SECOND
        if len(self._full_at) > MOST_BUCKETS:
            del self._full_at[next(iter(self._full_at))]  # the one that asked longest ago
        return is_granted

"""The rule by which holders share something scarce.

The more a holder has, the more must stay free if it is to get more. So one alone gets about four
fifths, busy holders drift towards equal shares as their requests end, and nothing has to be taken
away from anyone. Network switches share their packet buffers in much this way, as "dynamic
thresholds". Here the threshold grows with the square root, which leaves more for late holders.

On top of that, a small first share is kept back for each other holder that the settings allow.
"""

import math
from collections import defaultdict
from collections.abc import Hashable

from gateway import metrics
from gateway.s3.errors import S3Error

_MOST_KEPT_BACK = 1 / 8
_HEADROOM = 1 / 6


class SharedLimit:
    """Its counts outlast a reload."""

    __slots__ = ("_first_share", "_held", "_kept_back", "limit", "used")

    def __init__(self) -> None:
        self.limit = self.used = self._first_share = self._kept_back = 0
        self._held: defaultdict[Hashable, int] = defaultdict(int)  # the settings name them all

    def configure(self, limit: int, *, first_share: int, rivals: int) -> None:
        """`rivals` is how many other holders there can be. With none, the one may take all."""
        self.limit, self._first_share = limit, first_share
        self._kept_back = min(rivals * first_share, math.ceil(limit * _MOST_KEPT_BACK))

    @property
    def most_for_one_request(self) -> int:
        return self.limit - self._kept_back

    def held_by(self, holder: Hashable) -> int:
        return self._held.get(holder, 0)

    def allows(self, holder: Hashable, more: int, has: int = 0) -> bool:
        """Whether a request, which `has` some of its holder's share already, may take `more`."""
        free = self.limit - self.used - more
        if 2 * free >= self.limit:
            return True
        held = self.held_by(holder)
        if held + more <= self._first_share or not self._kept_back:
            return free >= 0
        return free >= self._kept_back + _HEADROOM * math.sqrt((held - has) * self.limit)

    def spare(self, holder: Hashable) -> int:
        """For what only makes a request faster: twice what its holder then has must stay free."""
        return max((self.limit - self._kept_back - self.used - 2 * self.held_by(holder)) // 3, 0)

    def add(self, holder: Hashable, amount: int) -> None:
        """A negative amount is given back."""
        self.used += amount
        self._held[holder] += amount


def shed(limit: str) -> S3Error:
    metrics.requests_shed(limit).inc()
    return S3Error("SlowDown")

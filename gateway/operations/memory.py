"""A bound on the memory that all transfers and XML bodies of one process hold together."""

import asyncio
import gc

from gateway import metrics
from gateway.s3.errors import S3Error
from gateway.s3.limits import KIB, MIB

# What the buffers on both sides were measured to hold, once the receiver has stalled.
_DOWNLOAD_BYTES = 2 * MIB
_UPLOAD_BYTES = 4 * MIB
# What a vendor's reply can bring in before its size is known.
UNKNOWN_REPLY_BYTES = 512 * KIB
# Up to this a request is bounded by `max_requests` alone, so that small ones are always served.
_FREE_BYTES = 128 * KIB
# A body, its copy, and the values and the vendor's request that are made of it.
_XML_FACTOR = 4
# Large transfers leave the rest to requests that may turn out small.
_LARGE_SHARE = 0.9
# A put that could wait on disk is held in memory only within this share.
_HELD_SHARE = 0.5
_HELD_BUFFER_BYTES = 1 * MIB  # beside the body, with TLS on both sides
# The buffers of a put that waits on disk. They still find room once large transfers have none.
_SPILLED_BYTES = 768 * KIB
_SPILLED_SHARE = 0.95


class MemoryBudget:
    def __init__(self) -> None:
        self.limit = 0
        self.reserved = 0
        self._left_by_failures = 0

    def note_failure(self, size: int) -> None:
        """An exception ties a request's buffers into cycles, and Python collects those by count."""
        self._left_by_failures += size
        if self._left_by_failures > self.limit * (1 - _LARGE_SHARE):
            self._left_by_failures = 0
            asyncio.get_running_loop().call_soon(gc.collect)


class Allowance:
    """One request's share of the budget. Each reservation replaces the last."""

    __slots__ = ("_budget", "_reserved", "has_room_for_large_reads")

    def __init__(self, budget: MemoryBudget) -> None:
        self._budget = budget
        self._reserved = 0
        self.has_room_for_large_reads = True

    def reserve_download(self, size: int) -> None:
        self.reserve(min(2 * size, _DOWNLOAD_BYTES))

    def reserve_upload(self, size: int) -> None:
        self.reserve(min(2 * size, _UPLOAD_BYTES))

    def reserve_held_put(self, size: int, *, can_spill: bool) -> bool:
        """False if its body has to wait on disk."""
        needed = size + min(3 * size, _HELD_BUFFER_BYTES)
        if needed <= _SPILLED_BYTES:
            self._reserve(needed, _SPILLED_SHARE)
        elif self._fits(needed, _HELD_SHARE) or not can_spill:
            self.reserve(needed)
        else:
            self._reserve(_SPILLED_BYTES, _SPILLED_SHARE)
            self.has_room_for_large_reads = False
            return False
        return True

    def reserve_xml(self, size: int) -> None:
        self.reserve(size * _XML_FACTOR)

    def reserve(self, size: int) -> None:
        """Raises SlowDown if that much is not free."""
        self._reserve(size, _LARGE_SHARE if size > UNKNOWN_REPLY_BYTES else 1)

    def end(self, *, has_failed: bool) -> None:
        if self._reserved:
            if has_failed and self._reserved > UNKNOWN_REPLY_BYTES:
                self._budget.note_failure(self._reserved)
            self.hold(0)

    def hold(self, size: int) -> None:
        """For memory that is in use already."""
        size = size if size > _FREE_BYTES else 0
        if change := size - self._reserved:
            self._reserved = size
            self._budget.reserved += change
            metrics.memory_reserved.inc(change)

    def _reserve(self, size: int, share: float) -> None:
        if size > max(self._reserved, _FREE_BYTES) and not self._fits(size, share):
            metrics.requests_shed("memory").inc()
            raise S3Error("SlowDown")
        self.hold(size)

    def _fits(self, size: int, share: float) -> bool:
        return self._budget.reserved + size - self._reserved <= self._budget.limit * share

"""Which downloads were lately found damaged, so that their clients cannot resume them.

Damage shows only at a download's end, when the wrong bytes have left. A client that then fetches
just the rest, as rclone does, would keep them.

The table is a Bloom filter whose slots hold expiry times. So its size is fixed, workers share it
without a lock, and no flood of damage pushes an entry out. With 1,000 entries, about one other
range in twenty million is taken for one of them.
"""

import hashlib
import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from gateway import clock
from gateway.s3.errors import S3Error
from gateway.shared_memory import SharedMemory

_REMEMBERED_SECONDS = 600
_SLOTS = 2**18
_TABLE_BYTES = 2 * _SLOTS * 4
_HASHES = struct.Struct("4I")

Download = tuple[str, ...]  # the client, the bucket, the key and the ETag


class DamagedDownloads:
    """The table's second half is for mismatches that a second read may yet clear."""

    def __init__(self, shared: SharedMemory | None = None) -> None:
        self._shared = shared
        self._expiries = (shared.view if shared else memoryview(bytearray(_TABLE_BYTES))).cast("I")

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self._shared,)

    @classmethod
    def shared(cls) -> Self:
        """To be handed to each worker as it starts."""
        return cls(SharedMemory(_TABLE_BYTES))

    @contextmanager
    def looking_into(self, download: Download) -> Iterator[None]:
        """For a download that has failed its check. It counts as damaged if the block raises."""
        damaged, doubted = _slots(download)
        self._set(doubted, _expiry())
        try:
            yield
        except BaseException:
            self._set(damaged, _expiry())
            raise
        finally:
            self._set(doubted, 0)

    def check_may_resume(self, download: Download) -> None:
        damaged, doubted = _slots(download)
        is_doubted = self._holds(doubted)  # first, since another worker may be about to decide
        if self._holds(damaged):
            # Not a server error, which rclone would retry until the damage is forgotten.
            raise S3Error(
                "PreconditionFailed",
                "A recent download of this object was damaged. Read it again from its first byte.",
            )
        if is_doubted:
            raise S3Error("SlowDown", "A recent download of this object is being checked.")

    def _set(self, slots: list[int], expiry: int) -> None:
        for slot in slots:
            self._expiries[slot] = expiry

    def _holds(self, slots: list[int]) -> bool:
        now = clock.now()
        return all(self._expiries[slot] > now for slot in slots)


def _expiry() -> int:
    return math.ceil(clock.now()) + _REMEMBERED_SECONDS


def _slots(download: Download) -> tuple[list[int], list[int]]:
    """In each half of the table."""
    digest = hashlib.blake2b(ascii(download).encode(), digest_size=_HASHES.size).digest()
    slots = [each % _SLOTS for each in _HASHES.unpack(digest)]
    return slots, [each + _SLOTS for each in slots]

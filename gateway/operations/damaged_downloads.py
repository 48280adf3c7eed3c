"""Which downloads were lately found damaged, so that their clients cannot resume them.

Damage shows only at a download's end, when the wrong bytes have left. A client that then fetches
just the rest, as rclone does, would keep them.

The table is a Bloom filter whose slots hold expiry times. So its size is fixed, workers share it
without a lock, and no flood of damage pushes an entry out. With 1,000 entries, about one other
range in twenty million is taken for one of them.
"""

import ctypes
import hashlib
import math
import multiprocessing
import struct
from typing import Self

from gateway import clock

REMEMBERED_SECONDS = 600
_SLOTS = 2**18
_HASHES = struct.Struct("4I")

Download = tuple[str, ...]  # the client, the bucket, the key and the ETag


class DamagedDownloads:
    def __init__(self, expiries: "ctypes.Array[ctypes.c_uint32] | None" = None) -> None:
        self._expiries = (ctypes.c_uint32 * _SLOTS)() if expiries is None else expiries

    @classmethod
    def shared(cls) -> Self:
        """To be handed to each worker as it starts."""
        return cls(multiprocessing.RawArray(ctypes.c_uint32, _SLOTS))

    def add(self, download: Download) -> None:
        for slot in _slots(download):
            self._expiries[slot] = math.ceil(clock.now()) + REMEMBERED_SECONDS

    def __contains__(self, download: Download) -> bool:
        now = clock.now()
        return all(self._expiries[slot] > now for slot in _slots(download))


def _slots(download: Download) -> list[int]:
    digest = hashlib.blake2b(ascii(download).encode(), digest_size=_HASHES.size).digest()
    return [each % _SLOTS for each in _HASHES.unpack(digest)]

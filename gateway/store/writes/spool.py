"""Holding a body until it has ended, since vendors take its length and MD5 only in advance."""

import asyncio
import errno
import tempfile
import threading
import zlib
from collections import deque
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import IO, Self, TypeVar

from gateway import logs, metrics
from gateway.admission.memory import Allowance
from gateway.admission.shares import SharedLimit
from gateway.s3.checksums import Digests
from gateway.s3.errors import S3Error
from gateway.s3.limits import KIB
from gateway.s3.model import Buffer
from gateway.store.backend.content import BUFFERED_BYTES

T = TypeVar("T")

_READ_BYTES = 128 * KIB
_OUT_OF_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EMFILE, errno.ENFILE)
# Threads of its own, so that name look-ups never queue behind a slow disk.
_THREADS = ThreadPoolExecutor(max_workers=4, thread_name_prefix="spool")


class NoRoom(S3Error):
    def __init__(self) -> None:
        super().__init__("SlowDown", "The gateway has no room left to hold this upload.")


class Spool:
    """All but a small body goes to a temporary file that has no name.

    But one whose final size is known stays in memory while that is plentiful, or the disk is full.
    """

    def __init__(self, space: SharedLimit, memory: Allowance, final_size: int | None) -> None:
        self.size = 0
        self.most = space.most_for_one_request
        self._space = space
        self._memory = memory
        self._final_size = final_size
        memory.is_held = True
        self._blocks: deque[Buffer] = deque()
        self._end = bytearray()  # small pieces gather here, since each object has a cost of its own
        self._on_disk = 0  # set aside there
        self._file = _File()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *raised: object) -> None:
        self._blocks.clear()  # an exception would keep them alive until the next collection
        try:
            if self._on_disk:  # freeing gigabytes takes the kernel a while
                await asyncio.shield(_aside(self._file.close))
        finally:
            self._space.add(self._memory.tenant, -self._on_disk)

    async def add(self, data: Buffer) -> None:
        self.size += len(data)
        if self._end or len(data) <= BUFFERED_BYTES:
            self._end += data
            if len(self._end) <= BUFFERED_BYTES:
                return
            data = bytes(self._end)
            self._end.clear()
        self._blocks.append(data)
        if self._on_disk or not self._stays_in_memory():
            while self._blocks:
                await self._write(self._blocks.popleft())
            self._memory.hold("body", 0)

    async def chunks(self, digests: Digests) -> AsyncIterator[Buffer]:
        """The body, once. Raises, in place of ending, if the disk gave back other bytes."""
        while self._on_disk and (data := await _aside(self._file.read)):
            digests.update(data)
            yield data
        if not self._file.is_read_back():
            logs.error("spool_damaged")
            raise S3Error("InternalError", "The data was damaged on the gateway's disk.")
        if self._end:
            self._blocks.append(bytes(self._end))
        while self._blocks:
            digests.update(self._blocks[0])
            yield self._blocks.popleft()

    def _stays_in_memory(self) -> bool:
        if self._final_size is None:
            return False
        if not self._memory.can_spare("body", self.size):
            if self._has_room_for(self._final_size):
                return False
            self._memory.reserve("body", self.size)
        return True

    def _has_room_for(self, more: int) -> bool:
        return self._space.allows(self._memory.tenant, more, self._on_disk)

    async def _write(self, data: Buffer) -> None:
        # All of a known size at once, or many bodies could each get a part, and all be refused.
        more = self._final_size - self._on_disk if self._final_size else len(data)
        if more and not self._has_room_for(more):
            metrics.requests_shed("spool").inc()
            logs.warning("spool_full", cause="limits.spool_mb")
            raise NoRoom
        self._space.add(self._memory.tenant, more)
        self._on_disk += more
        await _aside(lambda: self._file.write(data))


class _File:
    """Its calls block. The lock makes `close` wait for one whose caller was cancelled."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._file: IO[bytes] | None = None
        self._is_closed = False
        self._written = self._read = (0, 0)  # length and CRC

    def write(self, data: Buffer) -> None:
        with self._lock:
            if self._is_closed:
                return
            self._file = self._file or tempfile.TemporaryFile(prefix="s3-gateway-")  # noqa: SIM115
            self._file.write(data)
            self._file.flush()
            self._written = _tally(self._written, data)

    def read(self) -> bytes:
        with self._lock:
            if self._is_closed or not self._file:
                return b""
            self._file.seek(self._read[0])
            data = self._file.read(_READ_BYTES)
            self._read = _tally(self._read, data)
            return data

    def is_read_back(self) -> bool:
        return self._read == self._written

    def close(self) -> None:
        with self._lock, suppress(OSError):  # on a full disk, closing tries the write again
            self._is_closed = True
            if self._file:
                self._file.close()


def _tally(so_far: tuple[int, int], data: Buffer) -> tuple[int, int]:
    return so_far[0] + len(data), zlib.crc32(data, so_far[1])


async def _aside(work: Callable[[], T]) -> T:
    try:
        return await asyncio.get_running_loop().run_in_executor(_THREADS, work)
    except OSError as error:
        if error.errno in _OUT_OF_ROOM:
            logs.warning("spool_full", cause=error.strerror)
            raise NoRoom from None
        logs.error("spool_failed", cause=error.strerror)
        raise S3Error("InternalError", "The gateway cannot use its temporary folder.") from None

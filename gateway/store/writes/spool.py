"""Holding a body of unknown length until it has ended, since vendors need the length first."""

import asyncio
import errno
import tempfile
import threading
import zlib
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import IO, Self, TypeVar

from gateway import logs
from gateway.s3.checksums import Digests
from gateway.s3.errors import S3Error
from gateway.s3.limits import KIB
from gateway.store.backend.content import BUFFERED_BYTES

T = TypeVar("T")

_READ_BYTES = 128 * KIB
_OUT_OF_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EMFILE, errno.ENFILE)
# Threads of its own, so that name look-ups never queue behind a slow disk.
_THREADS = ThreadPoolExecutor(max_workers=4, thread_name_prefix="spool")


class SpoolSpace:
    """How many bytes all spools of this process have on disk."""

    def __init__(self) -> None:
        self.used = 0


class Spool:
    """A small body stays in memory. A larger one goes to a temporary file that has no name."""

    def __init__(self, space: SpoolSpace, limit: int) -> None:
        self.size = 0
        self._space = space
        self._limit = limit
        self._unwritten = bytearray()
        self._on_disk = 0
        self._file = _File()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *raised: object) -> None:
        try:
            if self._on_disk:  # freeing gigabytes takes the kernel a while
                await asyncio.shield(_aside(self._file.close))
        finally:
            self._space.used -= self._on_disk

    async def add(self, data: bytes) -> None:
        self.size += len(data)
        self._unwritten += data
        if len(self._unwritten) > BUFFERED_BYTES:
            await self._write()

    async def chunks(self, digests: Digests) -> AsyncIterator[bytes]:
        """The body, once. Raises, in place of ending, if the disk gave back other bytes."""
        while self._on_disk and (data := await _aside(self._file.read)):
            digests.update(data)
            yield data
        if not self._file.is_read_back():
            logs.error("spool_damaged")
            raise S3Error("InternalError", "The data was damaged on the gateway's disk.")
        if end := bytes(self._unwritten):
            digests.update(end)
            yield end

    async def _write(self) -> None:
        data, self._unwritten = self._unwritten, bytearray()
        if self._space.used + len(data) > self._limit:
            logs.warning("spool_full", cause="limits.spool_mb")
            if self.size > self._limit:  # no retry would find room
                message = "The file is larger than a worker's share of limits.spool_mb."
                details = {"ProposedSize": str(self.size), "MaxSizeAllowed": str(self._limit)}
                raise S3Error("EntityTooLarge", message, details=details)
            raise _no_room()
        self._space.used += len(data)
        self._on_disk += len(data)
        await _aside(lambda: self._file.write(data))


class _File:
    """Its calls block. The lock makes `close` wait for one whose caller was cancelled."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._file: IO[bytes] | None = None
        self._is_closed = False
        self._written = self._read = (0, 0)  # length and CRC

    def write(self, data: bytearray) -> None:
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


def _tally(so_far: tuple[int, int], data: bytes | bytearray) -> tuple[int, int]:
    return so_far[0] + len(data), zlib.crc32(data, so_far[1])


async def _aside(work: Callable[[], T]) -> T:
    try:
        return await asyncio.get_running_loop().run_in_executor(_THREADS, work)
    except OSError as error:
        if error.errno in _OUT_OF_ROOM:
            logs.warning("spool_full", cause=error.strerror)
            raise _no_room() from None
        logs.error("spool_failed", cause=error.strerror)
        raise S3Error("InternalError", "The gateway cannot use its temporary folder.") from None


def _no_room() -> S3Error:
    return S3Error("SlowDown", "The gateway has no room left for the files of POST uploads.")

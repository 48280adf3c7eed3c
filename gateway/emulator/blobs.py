"""Object bytes on disk, in files that never change once written."""

import asyncio
import hashlib
import secrets
from collections import Counter
from collections.abc import AsyncIterable, AsyncIterator, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import anycrc  # type: ignore[import-untyped, unused-ignore]
from fastcrc import crc64

from .model import Part, Segment, Version

_CHUNK = 256 * 1024
_CRC64 = anycrc.Model("CRC64-XZ")


@dataclass(frozen=True)
class Blob:
    name: str
    size: int
    md5: bytes
    crc64: int


def joined_crc64(pieces: Iterable[Blob | Part | Version]) -> int:
    crc = 0
    for piece in pieces:
        crc = _CRC64.combine(crc, piece.crc64, piece.size)
    return crc


class Blobs:
    def __init__(self, folder: Path) -> None:
        folder.mkdir(exist_ok=True)
        self._folder = folder
        self._readers: Counter[str] = Counter()
        self._discarded_while_read: set[str] = set()

    async def write(self, chunks: AsyncIterable[bytes]) -> Blob:
        name = secrets.token_hex(16)
        md5, crc, size = hashlib.md5(), 0, 0
        with self.discarding_on_error(name), (self._folder / name).open("wb") as file:
            async for chunk in chunks:
                file.write(chunk)
                md5.update(chunk)
                crc = crc64.xz(chunk, crc)
                size += len(chunk)
        return Blob(name, size, md5.digest(), crc)

    async def read(self, segments: Sequence[Segment], span: range) -> AsyncIterator[bytes]:
        """The bytes at `span` of the joined segments, which the caller must be holding."""
        offset = 0
        for name, size in segments:
            start, stop = max(span.start - offset, 0), min(span.stop - offset, size)
            offset += size
            for position in range(start, stop, _CHUNK):
                # Opened for each chunk, so that an abandoned reader leaves no file open.
                with (self._folder / name).open("rb", buffering=0) as file:
                    file.seek(position)
                    chunk = file.read(min(_CHUNK, stop - position))
                yield chunk
                await asyncio.sleep(0)

    @contextmanager
    def holding(self, segments: Sequence[Segment]) -> Iterator[None]:
        """Keep the files while they are read, even if their object is overwritten."""
        names = [name for name, _ in segments]
        self._readers.update(names)
        try:
            yield
        finally:
            self._readers -= Counter(names)
            self.discard(self._discarded_while_read.intersection(names))

    @contextmanager
    def discarding_on_error(self, name: str) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.discard([name])
            raise

    def discard(self, names: Iterable[str]) -> None:
        for name in names:
            if name in self._readers:
                self._discarded_while_read.add(name)
            else:
                self._discarded_while_read.discard(name)
                (self._folder / name).unlink(missing_ok=True)

    def keep_only(self, names: set[str]) -> None:
        self.discard([path.name for path in self._folder.iterdir() if path.name not in names])

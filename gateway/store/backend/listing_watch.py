"""What listings show for keys that were just written. Writers that wait together share them."""

import asyncio
from dataclasses import dataclass, field
from functools import partial
from os.path import commonprefix

from gateway.concurrency import map_bounded
from gateway.cycles import drop_tracebacks
from gateway.s3.errors import S3Error
from gateway.s3.limits import PAGE_ENTRIES
from gateway.s3.model import Entry, ListQuery, Position
from gateway.store.backend.paging import Fetch

_Answer = asyncio.Future[Entry | None]


@dataclass(slots=True)
class _Folder:
    waiting: dict[str, list[_Answer]] = field(default_factory=dict)
    worker: asyncio.Task[None] | None = None
    askers: int = 0


class ListingWatch:
    """One listing at a time runs for each folder. Whoever asks meanwhile shares the next."""

    def __init__(self) -> None:
        self._folders: dict[tuple[str, str], _Folder] = {}

    async def entry(self, fetch: Fetch, bucket: str, key: str) -> Entry | None:
        """The key's row in a listing that began after this call did."""
        name = bucket, key.rpartition("/")[0]
        folder = self._folders.setdefault(name, _Folder())
        answer: _Answer = asyncio.get_running_loop().create_future()
        folder.waiting.setdefault(key, []).append(answer)
        if folder.worker is None:
            folder.worker = asyncio.create_task(self._serve(fetch, name, folder))
        folder.askers += 1
        try:
            return await answer
        except asyncio.CancelledError:
            # Whoever asks next must not queue behind a listing that has stalled.
            if self._folders.get(name) is folder:
                del self._folders[name]
            raise
        finally:
            del answer  # its error would form a cycle with this frame
            folder.askers -= 1
            if not folder.askers:
                folder.worker.cancel()  # it would go on asking a vendor that throttles
                folder.worker = None

    async def _serve(self, fetch: Fetch, name: tuple[str, str], folder: _Folder) -> None:
        while folder.waiting:
            waiting, folder.waiting = folder.waiting, {}
            keys = sorted(key for key in waiting if not all(each.done() for each in waiting[key]))
            try:
                found = await _look_up(fetch, keys) if keys else {}
            except Exception as error:
                if isinstance(error, S3Error):
                    drop_tracebacks(error)
                for answer in (each for key in keys for each in waiting[key] if not each.done()):
                    answer.set_exception(error)
                continue
            for key in keys:
                for answer in waiting[key]:
                    if not answer.done():
                        answer.set_result(found.get(key))
        if self._folders.get(name) is folder:
            del self._folders[name]


async def _look_up(fetch: Fetch, keys: list[str]) -> dict[str, Entry]:
    """One page from the first key on. Keys that lie beyond it are looked up in two halves."""
    prefix = commonprefix([keys[0], keys[-1]])  # noqa: RUF071 (keys are text, not paths)
    after = "" if prefix == keys[0] else _just_before(keys[0])
    while True:
        limit = 1 if len(keys) == 1 else min(4 * len(keys), PAGE_ENTRIES)
        page = await fetch(ListQuery(prefix, after=Position(after), limit=limit))
        if page.entries or not page.truncated or page.next.key <= after:
            break
        after = page.next.key
    found = {entry.key: entry for entry in page.entries}
    beyond = [key for key in keys if page.truncated and found and key > page.entries[-1].key]
    if not beyond:
        return found
    halves = beyond[: len(beyond) // 2], beyond[len(beyond) // 2 :]
    for more in await map_bounded(partial(_look_up, fetch), [half for half in halves if half]):
        found |= more
    return found


def _just_before(key: str) -> str:
    return key[:-1] + chr(ord(key[-1]) - 1) if "!" < key[-1] <= "~" else key[:-1]

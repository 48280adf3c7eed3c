"""Removing the files of released locks, and what killed processes have left."""

import asyncio
import os
from contextlib import suppress

from gateway import logs
from gateway.store.locks.file.layout import LockFiles, Stamp, names_in, remove_with_folder

SWEEP_SECONDS = 600
TIDY_SECONDS = 0.5


class Released:
    """The files of released locks. One that has been taken again has another name, and stays."""

    def __init__(self) -> None:
        self._stamps: dict[str, Stamp] = {}  # by folder
        self._tidier: asyncio.Task[None] | None = None

    def add(self, folder: str, stamp: Stamp) -> None:
        self._stamps[folder] = stamp
        if self._tidier is None or self._tidier.done():
            self._tidier = asyncio.create_task(self._keep_removing())

    async def close(self) -> None:
        if self._tidier:
            self._tidier.cancel()
            await asyncio.wait([self._tidier])
        await self._remove()

    async def _keep_removing(self) -> None:
        while self._stamps:
            await asyncio.sleep(TIDY_SECONDS)
            await self._remove()

    async def _remove(self) -> None:
        stamps, self._stamps = self._stamps, {}

        def remove_all() -> None:
            for folder, stamp in stamps.items():
                with suppress(OSError):  # left to the sweep
                    remove_with_folder(folder, str(stamp))

        await asyncio.to_thread(remove_all)


async def keep_sweeping(root: str) -> None:
    while True:
        await asyncio.sleep(SWEEP_SECONDS)
        try:
            await asyncio.to_thread(sweep, root)
        except OSError as error:
            logs.warning("lock_sweep_failed", cause=f"{root}: {error.strerror}")


def sweep(root: str) -> None:
    """Removes what killed processes left. A lock that has an intent stays."""
    for area in ("new", "queue", "held"):
        for name in names_in(f"{root}/{area}"):
            folder = f"{root}/{area}/{name}"
            with suppress(OSError):  # one stray file must not end the sweep
                for stamp in map(Stamp.parse, [name] if area == "new" else names_in(folder)):
                    is_old = stamp.seconds_left() < -SWEEP_SECONDS
                    if is_old and not LockFiles(root, name).has_intent(stamp):
                        remove_with_folder(folder, str(stamp))
                if area != "new":
                    os.rmdir(folder)
    for name in names_in(f"{root}/notes"):
        key, _, intent_id = name.partition(".")
        lock, writer = LockFiles(root, key), intent_id.partition("-")[0]
        # While its writer's stamp is there, an intent may be about to be named.
        if not any(intent_id == each.intent or writer == each.owner for each in lock.stamps()):
            lock.remove_intent(intent_id)

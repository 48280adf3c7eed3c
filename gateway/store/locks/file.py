"""Locks in a directory, for the processes of one host.

    held/KEY/STAMP    the lock on a key; the name of the one empty file says who holds it
    notes/KEY.ID      an intent, never changed; it counts while the stamp names it
    queue/KEY/TICKET  one per waiter
    new/STAMP/STAMP   a lock about to be moved into held/

Nothing here takes a mutex, because a stopped process would keep it. Each change to a lock is one
system call that fails if somebody else came first. A directory can be renamed onto held/KEY only
while that is missing or empty. A stamp can be renamed or removed only under its exact name, and
no name is used twice.

Calls that touch only names run on the event loop, as they cost less than the trip to a thread.
Removing a directory can wait for the disk, so a released lock is only renamed, and removed later.
"""

import asyncio
import errno
import hashlib
import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from gateway import clock, logs
from gateway.store.locks.base import Hold, LockBusy, LockLost, LockStore, LockStoreDown

SWEEP_SECONDS = 600
TIDY_SECONDS = 0.5
TICKET_SECONDS = 0.5  # a waiter that has been silent for this long is passed over
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.001, 0.02


class _Stamp(NamedTuple):
    owner: str  # empty once released
    since: float
    seconds: float
    intent: str

    def __str__(self) -> str:
        return f"{self.owner}_{self.since!r}_{self.seconds!r}_{self.intent}"

    @classmethod
    def parse(cls, name: str) -> "_Stamp":
        try:
            owner, since, seconds, intent = name.split("_")
            stamp = cls(owner, float(since), float(seconds), intent)
            if str(stamp) == name:
                return stamp
        except ValueError:
            pass
        raise OSError(errno.EINVAL, f"holds a file that is not the gateway's: {name!r}")

    @classmethod
    def fresh(cls, seconds: float, intent: str = "") -> "_Stamp":
        return cls(secrets.token_hex(12), clock.now(), float(seconds), intent)

    def seconds_left(self) -> float:
        now = clock.now()
        # The clock starts at boot. A stamp from the future is from before it, so at least `now`
        # seconds old. One that only seems to be from this boot is older than it looks.
        return self.seconds - (now if self.since > now else now - self.since)


class FileLockStore(LockStore):
    def __init__(self, folder: Path, lease_seconds: float) -> None:
        self._root = str(folder.absolute())
        self._lease_seconds = lease_seconds
        self._sweeper: asyncio.Task[None] | None = None
        self._released = _Released()

    async def take(self, name: str, wait_seconds: float) -> Hold:
        if self._sweeper is None:
            self._sweeper = asyncio.create_task(self._keep_sweeping())
        key = hashlib.sha256(name.encode(errors="surrogatepass")).hexdigest()
        lock, queue = _Lock(self._root, key), _Queue(f"{self._root}/queue/{key}")
        started = clock.now()
        with _disk_errors(self._root):
            try:
                while True:
                    waited = clock.now() - started
                    is_last_try = waited >= wait_seconds
                    if (is_last_try or queue.is_my_turn()) and (hold := self._try(lock)):
                        return hold
                    if is_last_try:
                        stamp = lock.stamp()
                        raise LockBusy(lock.read_intent(stamp) if stamp else "")
                    queue.stay()
                    await asyncio.sleep(min(max(waited / 20, _SHORTEST_PAUSE), _LONGEST_PAUSE))
            finally:
                queue.leave()

    async def close(self) -> None:
        if self._sweeper:
            self._sweeper.cancel()
            await asyncio.wait([self._sweeper])
        await self._released.close()

    def _try(self, lock: "_Lock") -> Hold | None:
        last = lock.stamp()
        if last and last.seconds_left() > 0:
            return None
        intent = lock.read_intent(last) if last else ""
        mine = _Stamp.fresh(self._lease_seconds, last.intent if last else "")
        is_taken = lock.replace(last, mine) if last else lock.create(mine)
        # The process may have been stopped since it read the clock.
        if not is_taken or mine.seconds_left() <= 0:
            return None
        return _FileHold(lock, mine, intent, bool(last and last.owner), self._released)

    async def _keep_sweeping(self) -> None:
        while True:
            await asyncio.sleep(SWEEP_SECONDS)
            try:
                await asyncio.to_thread(_sweep, self._root)
            except OSError as error:
                logs.warning("lock_sweep_failed", cause=f"{self._root}: {error.strerror}")


class _Released:
    """The files of released locks. One that has been taken again has another name, and stays."""

    def __init__(self) -> None:
        self._stamps: dict[str, _Stamp] = {}  # by folder
        self._tidier: asyncio.Task[None] | None = None

    def add(self, folder: str, stamp: _Stamp) -> None:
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
                    _remove_with_folder(folder, str(stamp))

        await asyncio.to_thread(remove_all)


class _FileHold(Hold):
    def __init__(
        self, lock: "_Lock", stamp: _Stamp, intent: str, follows_lapse: bool, released: _Released
    ) -> None:
        self._lock, self._stamp, self._released = lock, stamp, released
        self.intent, self.follows_lapse = intent, follows_lapse
        self.expires = stamp.since + stamp.seconds

    async def renew(self) -> None:
        with _disk_errors(self._lock.root):
            self._move(self._stamp._replace(since=clock.now()))
        self.expires = self._stamp.since + self._stamp.seconds

    async def write_intent(self, intent: str) -> None:
        lock, intent_id = (
            self._lock,
            f"{self._stamp.owner}-{secrets.token_hex(8)}" if intent else "",
        )
        with _disk_errors(lock.root):
            if intent:
                await asyncio.to_thread(lock.save_intent, intent_id, intent)
            replaced = self._stamp.intent
            try:
                self._move(self._stamp._replace(intent=intent_id))
            finally:
                if self._stamp.intent != intent_id:
                    lock.remove_intent(intent_id)
            if intent:
                await asyncio.to_thread(lock.flush)
            lock.remove_intent(replaced)

    async def release(self) -> None:
        stamp = self._stamp
        if stamp.seconds_left() <= 0:
            return
        with _disk_errors(self._lock.root):
            free = _Stamp("", clock.now(), 0.0, stamp.intent)
            if self._lock.replace(stamp, free) and not stamp.intent:
                self._released.add(self._lock.folder, free)

    def _move(self, stamp: _Stamp) -> None:
        if self._stamp.seconds_left() <= 0 or not self._lock.replace(self._stamp, stamp):
            raise LockLost
        self._stamp = stamp
        if stamp.seconds_left() <= 0:
            raise LockLost


class _Lock:
    """The files of one key."""

    def __init__(self, root: str, key: str) -> None:
        self.root = root
        self.folder = f"{root}/held/{key}"
        self._intents = f"{root}/notes/{key}."

    def stamps(self) -> list[_Stamp]:
        """One or none, but a listing that overlaps a rename may show both names."""
        return [_Stamp.parse(name) for name in _list(self.folder)]

    def stamp(self) -> _Stamp | None:
        return next(iter(self.stamps()), None)

    def create(self, stamp: _Stamp) -> bool:
        draft = f"{self.root}/new/{stamp}"
        try:
            _with_parents(os.mkdir, draft)
            _touch(f"{draft}/{stamp}")
            _with_parents(lambda folder: os.rename(draft, folder), self.folder)
        except OSError as error:
            _remove_with_folder(draft, str(stamp))
            # A draft is swept away if its process stays stopped for long.
            if error.errno in (errno.ENOTEMPTY, errno.EEXIST) or stamp.seconds_left() <= 0:
                return False
            raise
        return True

    def replace(self, old: _Stamp, new: _Stamp) -> bool:
        try:
            os.rename(f"{self.folder}/{old}", f"{self.folder}/{new}")
        except FileNotFoundError:
            return False
        return True

    def read_intent(self, stamp: _Stamp) -> str:
        if stamp.intent:
            # If the intent has been replaced, so has the stamp, and nobody takes the lock by it.
            with suppress(FileNotFoundError), open(self._intents + stamp.intent, "rb") as file:
                return file.read().decode(errors="surrogatepass")
        return ""

    def save_intent(self, intent_id: str, intent: str) -> None:
        os.makedirs(f"{self.root}/notes", exist_ok=True)
        with open(self._intents + intent_id, "xb") as file:
            file.write(intent.encode(errors="surrogatepass"))
            file.flush()
            os.fsync(file.fileno())
        _flush(f"{self.root}/notes")

    def remove_intent(self, intent_id: str) -> None:
        if intent_id:
            with suppress(OSError):  # left to the sweep
                os.unlink(self._intents + intent_id)

    def flush(self) -> None:
        with suppress(FileNotFoundError):  # the lock has been released meanwhile
            _flush(self.folder, f"{self.root}/held", self.root)


class _Queue:
    """Lets waiters go in order of arrival. Only fairness depends on it, never exclusion."""

    def __init__(self, folder: str) -> None:
        self._folder = folder
        self._ticket: _Stamp | None = None
        self._place = f"{clock.now():020.6f}-{os.getpid()}"

    def is_my_turn(self) -> bool:
        tickets = map(_Stamp.parse, _list(self._folder))
        return not any(each.owner < self._place and _is_fresh(each) for each in tickets)

    def stay(self) -> None:
        old = self._ticket
        if old and old.seconds_left() > TICKET_SECONDS * 0.75:
            return
        new = _Stamp(self._place, clock.now(), TICKET_SECONDS, "")
        with suppress(FileNotFoundError, FileExistsError):  # the last to leave took the folder
            _with_parents(_touch, f"{self._folder}/{new}")
            self.leave()
            self._ticket = new

    def leave(self) -> None:
        if self._ticket:
            with suppress(OSError):  # left to the sweep
                _remove_with_folder(self._folder, str(self._ticket))


def _is_fresh(ticket: _Stamp) -> bool:
    return ticket.seconds_left() > 0


def _sweep(root: str) -> None:
    """Removes what killed processes left. A lock that names an intent stays."""
    for area in ("new", "queue", "held"):
        for name in _list(f"{root}/{area}"):
            folder = f"{root}/{area}/{name}"
            with suppress(OSError):  # one stray file must not end the sweep
                for stamp in map(_Stamp.parse, [name] if area == "new" else _list(folder)):
                    if not stamp.intent and stamp.seconds_left() < -SWEEP_SECONDS:
                        _remove_with_folder(folder, str(stamp))
                if area != "new":
                    os.rmdir(folder)
    for name in _list(f"{root}/notes"):
        key, _, intent_id = name.partition(".")
        lock, writer = _Lock(root, key), intent_id.partition("-")[0]
        # While its writer's stamp is there, an intent may be about to be named.
        if not any(intent_id == each.intent or writer == each.owner for each in lock.stamps()):
            lock.remove_intent(intent_id)


@contextmanager
def _disk_errors(root: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise LockStoreDown(f"{root}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise LockStoreDown(f"{root}: an intent is damaged") from None


def _list(folder: str) -> list[str]:
    try:
        return os.listdir(folder)
    except FileNotFoundError:
        return []


def _touch(path: str) -> None:
    os.close(os.open(path, os.O_CREAT | os.O_WRONLY, 0o666))


def _with_parents(create: Callable[[str], None], path: str) -> None:
    try:
        create(path)
    except FileNotFoundError:
        os.makedirs(os.path.dirname(path), exist_ok=True)
        create(path)


def _remove_with_folder(folder: str, name: str) -> None:
    with suppress(FileNotFoundError):
        os.unlink(f"{folder}/{name}")
    with suppress(OSError):  # it is in use again, or gone
        os.rmdir(folder)


def _flush(*paths: str) -> None:
    for path in paths:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)

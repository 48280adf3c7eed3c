"""Where listings lag, a write is acknowledged only once one shows it, or a later state of its key.

That needs no shared state. It assumes that what one listing has shown, later ones show too.

Some rows prove nothing: a key that is not listed may have been deleted, or not be listed yet. Then
the wait is for a barrier, which is a record written now. Once that is listed, so is all before it.
"""

import asyncio
import secrets
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence, Sized
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import NamedTuple, Self

from gateway import clock, logs, metrics
from gateway.concurrency import PARALLEL_CALLS
from gateway.dialects.faults import VendorError
from gateway.s3.errors import S3Error
from gateway.s3.model import Deleted, Entry, ListPage, ListQuery, ObjectInfo, ObjectRef, Written
from gateway.store.backend.bucket import Bucket
from gateway.store.backend.key_state import KeyState
from gateway.store.backend.paging import every_entry
from gateway.store.records.store import RecordStore
from gateway.store.records.uploads import UPLOADS_FOLDER
from gateway.upstream import Purpose, Retries, backoff, between_looks, calls_for, retrying

DEFAULT_WAIT_SECONDS = 10
_LOOK_BEFORE_SECONDS = 1
_CLOCK_ERROR_SECONDS = 2  # of `vendor_time`, with dates in whole seconds
_QUIET_SECONDS = 300  # between two warnings about credentials that may not list
_LOOKS_PER_HEAD = 2  # a miss is mostly just lag, so the key itself is not asked each time
_PATIENT_LOOKS = 3  # before a miss is taken to mean that another write has come since

_State = tuple[str, int] | None  # an object's ETag and date


class Effect(NamedTuple):
    """What a change has done to a key."""

    key: str
    etag: str = ""  # empty if it left no object
    added_version: str = ""
    removed_version: str = ""
    found_nothing: bool = False  # a delete, of which the vendor said that there was no object
    added_null_version: bool = False  # an object or a delete marker, under suspended versioning

    @classmethod
    def of_write(cls, key: str, written: Written) -> Self:
        version_id = written.version_id
        return cls(key, written.etag, _real(version_id), added_null_version=version_id == "null")

    @classmethod
    def of_delete(cls, deleted: Deleted) -> Self:
        key, version_id = deleted.target
        marker_id = "" if version_id else deleted.marker_version_id
        return cls(
            key, "", _real(marker_id), version_id, deleted.found_nothing, marker_id == "null"
        )

    @property
    def names_a_version(self) -> bool:
        return bool(self.added_version or self.removed_version)


def _real(version_id: str) -> str:
    return "" if version_id == "null" else version_id


def _are_many(keys: Sized) -> bool:
    """Each can take listings and HEADs of its own, which for many costs more than one barrier."""
    return len(keys) > PARALLEL_CALLS


def _state_of(found: Entry | ObjectInfo | None) -> _State:
    return (found.etag, int(found.modified)) if found else None


@asynccontextmanager
async def _trying_for(seconds: float) -> AsyncIterator[None]:
    """A throttle or a spent budget must make a wait longer, and never pass for its end."""
    with retrying(Retries.PATIENT), calls_for(Purpose.LISTING_WAIT):
        async with asyncio.timeout(seconds):
            yield


class ListingWait:
    """Begins before a change is sent. It never fails, since the change happens all the same."""

    def __init__(self, bucket: Bucket, *, is_repeat: bool = False) -> None:
        """`is_repeat` is for a change that was made at some unknown time."""
        settings = bucket.backend.settings
        self._is_needed = bucket.can.listings_lag and bucket.listings != "eventual"
        self._bucket = bucket
        if self._is_needed:
            self._earliest = 0 if is_repeat else int(bucket.backend.upstream.clock.now())
            self._seconds = settings.listing_wait_seconds or DEFAULT_WAIT_SECONDS
            self._rows_before: dict[str, Entry | None] = {}
            self._already_behind: set[str] = set()
            self._turns = asyncio.Semaphore(PARALLEL_CALLS)
            self._barrier: asyncio.Task[bool] | None = None
            self._is_denied = False

    async def look_before(self, keys: Mapping[str, KeyState | None]) -> None:
        """For keys that are about to change, each with its true state if that is known."""
        if not self._is_needed or not keys:
            return
        if _are_many(keys):
            self._already_behind.update(keys)  # so that a barrier serves, also if only few change
            return
        try:
            async with _trying_for(_LOOK_BEFORE_SECONDS):
                rows = await asyncio.gather(*map(self._row, keys), return_exceptions=True)
        except TimeoutError:
            self._already_behind.update(keys)  # for all that is known
        else:
            for (key, state), row in zip(keys.items(), rows, strict=True):
                if isinstance(row, BaseException):
                    continue
                if state is None or state.has_customer_key:
                    self._rows_before[key] = row
                elif _state_of(row) != _state_of(state.info):
                    self._already_behind.add(key)

    async def until_current(self, key: str) -> None:
        """Waits until listings show what the key holds now, whoever wrote it."""
        if not self._is_needed:
            return
        with suppress(S3Error, TimeoutError):
            async with _trying_for(self._seconds):
                state = await self._state(ObjectRef(key))
                if state is None:
                    await self._await_barrier()
                elif state.info:
                    self._earliest = int(state.info.modified)
                    await self.until_shown([Effect(key, state.info.etag)])
                else:
                    await self.until_shown([Effect(key)])

    async def until_shown(self, effects: Sequence[Effect]) -> None:
        if not self._is_needed or not effects:
            return
        backend, started = self._bucket.backend, clock.now()
        self._latest = backend.upstream.clock.now() + _CLOCK_ERROR_SECONDS
        try:
            async with _trying_for(self._seconds):
                if len(effects) == 1:  # it needs no task of its own
                    await self._until_shown(effects[0])
                elif not (_are_many(effects) and await self._has_caught_up()):
                    await asyncio.gather(*map(self._until_shown, effects))
        except TimeoutError:
            metrics.listing_waits_failed(backend.name, "timeout").inc()
            logs.warning("listing_wait_ran_out", backend=backend.name, bucket=self._bucket.name)
        finally:
            if self._barrier:
                self._barrier.cancel()
        if self._is_denied:
            self._report_denial()
        metrics.listing_wait(backend.name).observe(clock.now() - started)

    async def _until_shown(self, effect: Effect) -> None:
        """By the listing that tells most, and if that is denied, by the other."""
        objects_show = partial(self._objects_show, effect, set[_State]())
        if not effect.names_a_version:
            is_shown = await self._poll(objects_show)
            if not is_shown:
                await self._poll(partial(self._newest_version_shows, effect))
            elif effect.added_null_version:  # an identical older version may have passed for it
                await self._poll(partial(self._null_version_shows, effect.key))
        elif not await self._poll(partial(self._versions_show, effect)):
            if effect.removed_version:  # what that has uncovered is not known
                if not await self._has_caught_up():
                    await self.until_current(effect.key)
            else:
                await self._poll(objects_show)

    async def _poll(self, is_shown: Callable[[int], Awaitable[bool]]) -> bool:
        """False if the listing is refused."""
        looks = 0
        while True:
            try:
                if await is_shown(looks):
                    return True
            except S3Error as error:
                if not (isinstance(error, VendorError) and error.transient):
                    self._is_denied |= error.code != "NoSuchBucket"
                    return False
            await between_looks(backoff(looks, first=0.04, longest=0.5))
            looks += 1

    async def _objects_show(self, effect: Effect, states_since: set[_State], looks: int) -> bool:
        if not looks and self._could_pass_for(effect) and await self._has_caught_up():
            return True
        row = await self._row(effect.key)
        if row and row.modified > self._latest:
            return True
        is_own = self._is_own(effect, row)
        if is_own and not (looks and effect.etag):
            return True
        if not is_own and looks % _LOOKS_PER_HEAD != _LOOKS_PER_HEAD - 1:
            return _state_of(row) in states_since

        # Another write may have come since. Whatever the key holds now is no older than this one.
        current = await self._state(ObjectRef(effect.key))
        if current is None:
            return is_own or (looks >= _PATIENT_LOOKS and await self._has_caught_up())
        if effect.etag and not current.exists and await self._has_caught_up():
            return True  # without the barrier, listings could still show the deleted object
        states_since.add(_state_of(current.info))
        return is_own or _state_of(row) in states_since

    async def _versions_show(self, effect: Effect, looks: int) -> bool:
        bucket, version_id = self._bucket, effect.added_version or effect.removed_version
        is_listed = False
        async with self._turns:
            query = ListQuery(effect.key, limit=1000 if effect.removed_version else 20)
            async for row in every_entry(bucket.list_versions, query):  # newest first
                is_listed = (row.key, row.id) == (effect.key, version_id)
                # Older rows are not searched at first, since a key may have very many.
                is_older = effect.added_version and row.modified < self._earliest
                if is_listed or row.key != effect.key or (is_older and looks < _PATIENT_LOOKS):
                    break
        if effect.removed_version:
            return not is_listed
        if is_listed or looks % (_PATIENT_LOOKS + 1) != _PATIENT_LOOKS:
            return is_listed
        # Somebody may have removed the version already. Of a delete marker, a HEAD does not say.
        state = effect.etag and await self._state(ObjectRef(effect.key, version_id))
        return not (state and state.exists) and await self._has_caught_up()

    async def _newest_version_shows(self, effect: Effect, looks: int) -> bool:
        row = await self._newest_version(effect.key)
        is_own = self._is_own(effect, None if row and row.is_delete_marker else row)
        return is_own or await self._is_overtaken(row, looks)

    async def _null_version_shows(self, key: str, looks: int) -> bool:
        row = await self._newest_version(key)
        return (row is not None and row.id == "null") or await self._is_overtaken(row, looks)

    async def _newest_version(self, key: str) -> Entry | None:
        async with self._turns:
            page = await self._bucket.list_versions(ListQuery(key, limit=1))
        return next((each for each in page.entries if each.key == key), None)

    async def _is_overtaken(self, row: Entry | None, looks: int) -> bool:
        is_later = row is not None and row.modified > self._latest
        return is_later or (looks >= _PATIENT_LOOKS and await self._has_caught_up())

    def _could_pass_for(self, effect: Effect) -> bool:
        """Whether a row from before the change might be taken for its own."""
        if effect.key in self._already_behind:
            return True
        if effect.key not in self._rows_before or effect.found_nothing:
            return False
        return self._is_own(effect, self._rows_before[effect.key])

    def _is_own(self, effect: Effect, row: Entry | None) -> bool:
        if row is None:
            return not effect.etag
        return row.etag == effect.etag and row.modified >= self._earliest

    async def _row(self, key: str) -> Entry | None:
        bucket = self._bucket

        async def fetch(query: ListQuery) -> ListPage[Entry]:
            async with self._turns:
                return await bucket.list_objects(query)

        return await bucket.backend.listing_watch.entry(fetch, bucket.name, key)

    async def _state(self, ref: ObjectRef) -> KeyState | None:
        """None if a HEAD does not show it: that is denied, or the object has a customer's key."""
        try:
            async with self._turns:
                state = await KeyState.read(self._bucket, ref)
        except VendorError as error:
            if error.code != "AccessDenied":
                raise
            return None
        return None if state.has_customer_key else state

    async def _has_caught_up(self) -> bool:
        """Waits for a barrier. False where none can be written."""
        self._barrier = self._barrier or asyncio.create_task(self._await_barrier())
        return await asyncio.shield(self._barrier)

    async def _await_barrier(self) -> bool:
        records = RecordStore(self._bucket)
        if not records.enabled or records.is_elsewhere:
            return False
        folder = f"{UPLOADS_FOLDER}wait-{secrets.token_hex(8)}/"
        try:
            await records.await_listing(folder)
        except S3Error:
            return False
        with suppress(S3Error), retrying(Retries.BUDGETED):  # the sweep takes what is left
            await records.purge(folder)
        return True

    def _report_denial(self) -> None:
        backend, name = self._bucket.backend, self._bucket.name
        metrics.listing_waits_failed(backend.name, "denied").inc()
        if clock.now() > backend.quiet_until.get(name, 0):
            backend.quiet_until[name] = clock.now() + _QUIET_SECONDS
            advice = "let the vendor's credentials list this bucket, or set listings: eventual"
            logs.warning("listing_denied", backend=backend.name, bucket=name, action=advice)

"""Removal of records that nothing needs any more. Any number of replicas may run it.

A listing only names suspects. Nothing is removed until the vendor has been asked about the upload
or the object itself, and then only the very records that were found to be old.
"""

import asyncio
import random
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain, compress, groupby
from os.path import commonprefix

from gateway import logs, metrics
from gateway.concurrency import PARALLEL_CALLS, map_bounded
from gateway.dialects.faults import VendorError
from gateway.s3.errors import S3Error
from gateway.s3.limits import PAGE_ENTRIES
from gateway.s3.model import Entry, ListQuery, ObjectRef, Upload
from gateway.store.backend.backend import Backend
from gateway.store.backend.bucket import Bucket
from gateway.store.backend.paging import entries_near, every_entry
from gateway.store.records.formats import ObjectRecord, UploadRecord
from gateway.store.records.object_names import OBJECTS_FOLDER, Listed
from gateway.store.records.objects import (
    GRACE_SECONDS,
    ObjectRecords,
    provisional_etag,
)
from gateway.store.records.store import RecordStore
from gateway.store.records.uploads import RESULT_NAME, UPLOADS_FOLDER, upload_folder
from gateway.upstream import Purpose, Retries, calls_for, retrying

_BATCH_RECORDS = 5 * PAGE_ENTRIES  # a group of folders with more is split, as is one that fails
_MOST_FAILURES = 48  # of groups in a row. Then the fault is not theirs
_FOLDERS_AT_ONCE = 20_000  # of uploads, so that memory does not grow with their number


@dataclass(slots=True)
class _Folder:
    """One upload's records, as a listing shows them."""

    newest: float = 0
    size: int = 0
    has_result: bool = False


async def sweep_forever(backend: Backend, buckets: Callable[[], Awaitable[list[Bucket]]]) -> None:
    """`buckets` is asked each time, since a reload may change them."""
    interval = backend.settings.records.sweep_seconds
    while True:
        await asyncio.sleep(interval * random.uniform(0.5, 1.5))  # keeps replicas apart
        try:
            with calls_for(Purpose.SWEEP):  # the list of buckets too
                await sweep_buckets(await buckets())
        except S3Error as error:
            logs.warning("sweep_failed", backend=backend.name, code=error.code)
        except Exception as error:
            logs.unexpected(error)


async def sweep_buckets(buckets: Sequence[Bucket], merge_seconds: float | None = None) -> None:
    for bucket in buckets:
        backend, failure = bucket.backend, await sweep_bucket(bucket, merge_seconds)
        if failure and failure.code == "NoSuchBucket":
            backend.buckets_with_records.discard(bucket.name)
        elif failure:
            logs.warning(
                "sweep_failed", backend=backend.name, bucket=bucket.name, code=failure.code
            )


async def sweep_bucket(bucket: Bucket, merge_seconds: float | None = None) -> S3Error | None:
    """Goes on past a failure, and returns the first."""
    if merge_seconds is None:
        # A merge may be sent again for as long as one may take, and then take that long.
        merge_seconds = 2 * bucket.backend.slow_seconds
    failures: list[S3Error] = []
    for sweep in (_sweep_uploads, _sweep_objects):
        with _noted_in(failures), calls_for(Purpose.SWEEP):
            await sweep(bucket, merge_seconds, failures)
    return failures[0] if failures else None


@contextmanager
def _noted_in(failures: list[S3Error]) -> Iterator[None]:
    try:
        yield
    except S3Error as error:
        failures[:] = failures or [error]


def _is_throttled(store: RecordStore) -> bool:
    """Then a failure is not one folder's, and the sweep leaves the vendor to the clients."""
    return store.home.backend.upstream.budget.is_spent(store.home.name)


async def _remove(store: RecordStore, entries: Sequence[Entry]) -> None:
    await store.remove(entries)
    metrics.records_swept(store.owner.backend.name).inc(len(entries))


def _folder_of(entry: Entry) -> str:
    return "/".join(entry.key.split("/")[:2]) + "/"


async def _sweep_uploads(bucket: Bucket, merge_seconds: float, failures: list[S3Error]) -> None:
    store, folders = RecordStore(bucket), dict[str, _Folder]()
    async for entry in store.entries(UPLOADS_FOLDER, with_versions=True):
        if (name := _folder_of(entry)) not in folders and len(folders) == _FOLDERS_AT_ONCE:
            await _sweep_folders(store, folders, merge_seconds, failures)
            folders = {}
        folder = folders.setdefault(name, _Folder())
        folder.newest, folder.size = max(folder.newest, entry.modified), folder.size + 1
        folder.has_result |= entry.key == name + RESULT_NAME
    await _sweep_folders(store, folders, merge_seconds, failures)


async def _sweep_folders(
    store: RecordStore, found: dict[str, _Folder], merge_seconds: float, failures: list[S3Error]
) -> None:
    bucket = store.owner
    keep = bucket.backend.settings.records.keep_seconds

    def is_expired(modified: float, has_result: bool) -> bool:
        # An upload that is being merged looks like one that has ended, so it gets longer.
        age = bucket.backend.upstream.clock.now() - modified
        return age > (keep if has_result else max(keep, merge_seconds))

    answered = {name for name, each in found.items() if each.has_result}
    suspects = {name for name, each in found.items() if is_expired(each.newest, each.has_result)}
    if suspects:
        async for upload in every_entry(bucket.list_uploads, ListQuery()):
            suspects.discard(upload_folder(upload.key, upload.id))
    unanswered = sorted(suspects - answered)
    verdicts = await map_bounded(partial(_has_ended, store, failures), unanswered)
    ended = (suspects & answered) | set(compress(unanswered, verdicts))
    if not ended:
        return
    failed_in_a_row = 0

    async def clear(folders: list[str]) -> list[list[str]]:
        """`folders` are all those under some prefix. Returns groups that are still to be done."""
        nonlocal failed_in_a_row
        due = [each for each in folders if each in ended]
        if not due or failed_in_a_row >= _MOST_FAILURES or (failures and _is_throttled(store)):
            return []
        prefix = commonprefix(due)  # noqa: RUF071 (part of a name will do)
        folders = [each for each in folders if each.startswith(prefix)]
        if len(due) == 1 or sum(found[each].size for each in folders) <= _BATCH_RECORDS:
            with _noted_in(failures), retrying(Retries.NONE):
                await _remove_folders(store, prefix, set(due), is_expired)
                failed_in_a_row = 0
                return []
            failed_in_a_row += 1
        groups = groupby(folders, key=lambda each: each[: len(prefix) + 1])
        return [list(group) for _, group in groups] if len(due) > 1 else []

    # A Complete may have ended one of them just now. It would have written a record first.
    barriers = f"{UPLOADS_FOLDER}sweep-{random.getrandbits(64):x}/"
    await store.await_listing(barriers)
    # Without bulk deletes, one group's deletes run in parallel already.
    groups, at_once = [sorted(found)], PARALLEL_CALLS if store.home.can.batch_delete else 1
    while groups:
        random.shuffle(groups)  # so that no sweep ends on the same folders as the last
        groups = list(chain.from_iterable(await map_bounded(clear, groups, at_once)))
    if store.home.can.listings_lag:
        await store.purge(barriers)


async def _remove_folders(
    store: RecordStore, prefix: str, ended: set[str], is_expired: Callable[[float, bool], bool]
) -> None:
    """Lists them afresh, and spares each that has a record which is not old enough."""
    by_folder: dict[str, list[Entry]] = defaultdict(list)
    async for entry in store.entries(prefix, with_versions=True):
        if (folder := _folder_of(entry)) in ended and entry.key.startswith(folder):
            by_folder[folder].append(entry)
    old: list[Entry] = []
    for folder, entries in by_folder.items():
        has_result = any(entry.key == folder + RESULT_NAME for entry in entries)
        if all(is_expired(entry.modified, has_result) for entry in entries):
            old += entries
    # First, so that whoever misses another record can see that the upload is over.
    await _remove(store, [each for each in old if each.key == _folder_of(each) + "upload"])
    await _remove(store, [each for each in old if each.key != _folder_of(each) + "upload"])


async def _has_ended(store: RecordStore, failures: list[S3Error], folder: str) -> bool:
    if _is_throttled(store):
        return False
    with _noted_in(failures):
        record = await store.read(folder + "upload", UploadRecord)
        bucket = store.owner
        return not record or not await bucket.is_open(
            Upload(bucket.name, record.key, record.upload_id)
        )
    return False


async def _sweep_objects(bucket: Bucket, merge_seconds: float, failures: list[S3Error]) -> None:
    records = ObjectRecords(bucket)
    # A record may be written before its object, which can take a whole merge to appear.
    keep = max(bucket.backend.settings.records.keep_seconds, merge_seconds)
    batch: list[Listed] = []
    async for entry in records.store.entries(OBJECTS_FOLDER, with_versions=True):
        if bucket.backend.upstream.clock.now() - entry.modified > keep:
            batch.append(Listed.of(entry))
        if len(batch) == PAGE_ENTRIES:
            with _noted_in(failures):
                await _remove_orphans(records, batch, failures)
            if failures and _is_throttled(records.store):
                return
            batch = []
    await _remove_orphans(records, batch, failures)


async def _remove_orphans(
    records: ObjectRecords, batch: list[Listed], failures: list[S3Error]
) -> None:
    store, bucket = records.store, records.store.owner
    nearby = entries_near(bucket.list_objects, "", {each.key_as_named for each in batch})
    by_stem: dict[str, list[Listed]] = defaultdict(list)
    for each in batch:
        by_stem[each.stem].append(each)
    live = {stem async for o in nearby if (stem := records.stem(o.key, o.etag)) in by_stem}

    unused: list[Listed] = []
    suspects: list[Listed] = []
    for stem, generations in by_stem.items():
        if all(each.is_dated for each in generations):
            *superseded, newest = sorted(generations, key=lambda each: each.generation)
            unused += superseded
            generations = [newest]
        if stem not in live or len(generations) > 1:
            suspects += generations

    async def is_orphan(suspect: Listed) -> bool:
        with _noted_in(failures):  # a doubt is no reason to remove it
            return await _is_orphan(store, suspect)
        return False

    verdicts = await map_bounded(is_orphan, suspects)
    unused += [each for each, verdict in zip(suspects, verdicts, strict=True) if verdict]
    if unused:
        await asyncio.sleep(GRACE_SECONDS)
        await _remove(store, [each.entry for each in unused])


async def _is_orphan(store: RecordStore, suspect: Listed) -> bool:
    bucket = store.owner
    record = await store.read(suspect.entry.key, ObjectRecord)
    if record is None:
        return bool(suspect.entry.id)  # only older versions and delete markers of it are left

    async def is_at(version_id: str) -> bool:
        call = bucket.dialect.head_object(bucket.name, ObjectRef(record.key, version_id))
        try:
            info = await bucket.run(call)
        except VendorError as error:
            if error.status == 400:  # something is there, under a customer's key
                return True
            if error.code not in ("NoSuchKey", "NoSuchVersion", "MethodNotAllowed"):
                raise
            return False
        if (
            record.etag == provisional_etag(info.size)
            and info.attributes.marker == suspect.generation
        ):
            full = record.model_copy(update={"etag": info.etag})
            return not await ObjectRecords(bucket).has_by_marker(full, suspect.generation)
        return info.etag == record.etag and info.attributes.marker in ("", suspect.generation)

    if await is_at(record.version_id):
        return False
    # Versioning may have begun since, which keeps the object as the version `null`.
    return not (not record.version_id and await bucket.versioning() and await is_at("null"))

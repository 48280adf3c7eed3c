"""Removal of records that nothing needs any more. Any number of replicas may run it."""

import asyncio
import random
import time
from collections import defaultdict

from gateway import logs, metrics
from gateway.s3.errors import S3Error
from gateway.s3.limits import PAGE_ENTRIES
from gateway.s3.model import Entry, ListQuery
from gateway.store.backend import Backend, Bucket
from gateway.store.catalog import Catalog
from gateway.store.paging import every_entry, find_entries
from gateway.store.records.formats import ObjectRecord
from gateway.store.records.objects import OBJECTS_FOLDER, uses_object_records
from gateway.store.records.store import RecordStore
from gateway.store.records.uploads import RESULT_NAME, UPLOADS_FOLDER, upload_folder


async def sweep_forever(catalog: Catalog, backend: Backend, merge_seconds: float) -> None:
    interval = backend.settings.records.sweep_seconds
    while True:
        await asyncio.sleep(interval * random.uniform(0.5, 1.5))  # keeps replicas apart
        try:
            await sweep_backend(catalog, backend, merge_seconds)
        except S3Error as error:
            logs.warning("sweep_failed", backend=backend.name, code=error.code)
        except Exception as error:
            logs.unexpected(error)


async def sweep_backend(catalog: Catalog, backend: Backend, merge_seconds: float) -> None:
    for bucket in await catalog.writable_buckets(backend):
        try:
            await _sweep_uploads(bucket, merge_seconds)
            if uses_object_records(bucket):
                await _sweep_objects(bucket, merge_seconds)
        except S3Error as error:
            if error.code == "NoSuchBucket":
                backend.buckets_with_records.discard(bucket.name)
            else:
                logs.warning(
                    "sweep_failed", backend=backend.name, bucket=bucket.name, code=error.code
                )


async def _sweep_uploads(bucket: Bucket, merge_seconds: float) -> None:
    store = RecordStore(bucket)
    newest: dict[str, float] = defaultdict(float)
    counts: dict[str, int] = defaultdict(int)
    answered = set()
    async for entry in store.entries(UPLOADS_FOLDER, with_versions=True):
        folder = "/".join(entry.key.split("/")[:2]) + "/"
        newest[folder] = max(newest[folder], entry.modified)
        counts[folder] += 1
        if entry.key == folder + RESULT_NAME:
            answered.add(folder)

    # An upload that is being merged may be missing from the vendor's list, so it gets longer.
    now, keep = time.time(), bucket.backend.settings.records.keep_seconds
    expired = {
        folder
        for folder, modified in newest.items()
        if now - modified > (keep if folder in answered else max(keep, merge_seconds))
    }
    if expired:
        async for upload in every_entry(bucket.list_uploads, ListQuery()):
            expired.discard(upload_folder(upload.key, upload.id))
    for folder in expired:
        await store.purge(folder)
        metrics.records_swept(bucket.backend.name).inc(counts[folder])


async def _sweep_objects(bucket: Bucket, merge_seconds: float) -> None:
    store = RecordStore(bucket)
    # A record is written before its object, which may take a whole merge to appear.
    cutoff = time.time() - max(bucket.backend.settings.records.keep_seconds, merge_seconds)
    batch: list[Entry] = []
    async for entry in store.entries(OBJECTS_FOLDER):
        if entry.modified < cutoff:
            batch.append(entry)
        if len(batch) == PAGE_ENTRIES:
            await _remove_orphans(store, batch, cutoff)
            batch = []
    await _remove_orphans(store, batch, cutoff)


async def _remove_orphans(store: RecordStore, records: list[Entry], cutoff: float) -> None:
    bucket = store.owner
    named = [entry.key.removeprefix(OBJECTS_FOLDER).rpartition(".") for entry in records]
    objects = await find_entries(bucket.list_objects, "", [key for key, _, _ in named])
    for entry, (key, _, etag) in zip(records, named, strict=True):
        if key in objects and objects[key].etag == etag:
            continue
        # The listing only names suspects. The object is asked, and then the record last of
        # all, because a new write of the same bytes starts by renewing the record.
        record = await store.read(entry.key, ObjectRecord)
        current = await bucket.find(record.key) if record else None
        if record is None or (current and current.etag == record.etag):
            continue
        record = await store.read(entry.key, ObjectRecord)
        if record and record.written < cutoff:
            await store.delete(entry.key)
            metrics.records_swept(bucket.backend.name).inc()

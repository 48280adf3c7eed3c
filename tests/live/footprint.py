"""Where a run has written at the vendor, and the removal of all that it finds there.

The records of an upload have hashed names, among those of other people's uploads. So they are
known by watching what the gateway sends, and never by searching.
"""

import asyncio
import re
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import compress

from gateway.commands.check.diagnosis import diagnose, fault_of
from gateway.commands.check.scratch import Scratch, is_refusal
from gateway.concurrency import map_bounded
from gateway.dialects.faults import VendorError
from gateway.names import RESERVED_PREFIX
from gateway.s3.errors import S3Error
from gateway.s3.model import ListQuery, ObjectRef, Upload
from gateway.store.backend.bucket import Bucket
from gateway.store.backend.paging import every_entry
from gateway.store.records.object_names import OBJECTS_FOLDER
from gateway.store.records.store import RecordStore
from gateway.store.records.uploads import UPLOADS_FOLDER
from gateway.upstream import backoff

# How long listings may go on showing what was removed.
_PATIENCE_SECONDS = 30
_FEWEST_ROUNDS = 3  # removing one object can uncover another
_MOST_FAULTS = 3


@dataclass(eq=False)
class Area:
    """A prefix under which everything is the run's own."""

    bucket: Bucket
    prefix: str
    written: set[str] = field(default_factory=set)
    uploaded_to: set[str] = field(default_factory=set)
    begun: set[Upload] = field(default_factory=set)
    seen: list[str] = field(default_factory=list)  # at the last look
    refusal: str = ""

    def note_upload(self, call):
        read = call.read

        def noted(reply):
            created = read(reply)
            self.begun.add(Upload(call.bucket, call.key, created[0]))
            return created

        self.uploaded_to.add(call.key)
        call.read = noted


class Footprint:
    def __init__(self, bucket, prefix):
        self._bucket, self._prefix, self._records = bucket, prefix, RecordStore(bucket)
        records = re.escape(self._records.prefix)
        self._own = [
            (bucket, re.escape(prefix)),
            (bucket, re.escape(RESERVED_PREFIX) + "trial-[0-9a-f]{16}"),  # the gateway's own trials
            (self._records.home, records + OBJECTS_FOLDER + re.escape(prefix)),
            (self._records.home, records + UPLOADS_FOLDER + "[^/]+/"),
        ]
        self._areas = {}
        self._strays = set()
        self._versioning = {}

    def note(self, call):
        """For each call, before it is sent: it may land though no answer comes."""
        if call.method in ("GET", "HEAD") or not call.key:
            return
        for bucket, pattern in self._own:
            if call.bucket == bucket.name and (match := re.match(pattern, call.key)):
                area = self._areas.setdefault((bucket.name, match[0]), Area(bucket, match[0]))
                area.written.add(call.key)
                if "uploads" in call.query:
                    area.note_upload(call)
                return
        self._strays.add(f"{call.bucket}/{call.key}")

    async def remove(self):
        """Returns lines that say what may be left, and none if nothing is."""
        if self._areas:
            await self._await_listings()
        fault, faults, rounds, deadline = "", 0, 0, None
        while pending := [each for each in self._areas.values() if not each.refusal]:
            try:
                await map_bounded(self._clear, pending)
            except S3Error as error:  # the backend's trouble, which every further call would meet
                fault, faults = self._explained(error), faults + 1
            # The first round removes, and the later ones confirm.
            deadline = deadline or time.monotonic() + _PATIENCE_SECONDS
            if faults == _MOST_FAULTS or (rounds >= _FEWEST_ROUNDS and time.monotonic() > deadline):
                break
            await asyncio.sleep(backoff(rounds, longest=2))
            rounds += 1
        return list(self._leftovers(fault))

    def _leftovers(self, fault):
        for area in self._areas.values():
            why = area.refusal or fault or "The vendor still shows what it said it had removed."
            yield f"Under {area.prefix} in {area.bucket.name}: {why}"
            yield from (f"  {each}" for each in area.seen)
        for name in sorted(self._strays):
            yield f"{name!r} was written, but is not removed since others may use it."

    async def _await_listings(self):
        """Where listings lag, one that shows a new object also shows all before it."""
        if not self._bucket.can.listings_lag:
            return
        with suppress(S3Error):  # then each key is still asked for by name
            scratch = Scratch(self._bucket, self._prefix)
            await scratch.put("barrier", b"")
            await scratch.await_listing("barrier")
            if self._records.enabled and self._records.is_elsewhere:
                await self._records.await_listing(UPLOADS_FOLDER + self._prefix)

    async def _clear(self, area):
        """An area is forgotten once a look has found it empty."""
        bucket = area.bucket
        try:
            uploads, objects = await self._uploads_in(area), await self._objects_in(area)
            area.seen = [f"upload {each.id} of {each.key!r}" for each in uploads]
            area.seen += [f"{key!r} {version_id}".strip() for key, version_id in objects]
            if not area.seen:
                del self._areas[bucket.name, area.prefix]
            outcomes = await map_bounded(lambda each: self._try(_abort(bucket, each)), uploads)
            outcomes += await map_bounded(lambda each: self._try(bucket.remove(each)), objects)
        except S3Error as error:
            if fault_of(error):
                raise
            area.refusal = self._explained(error)
            return
        if any(outcomes):
            area.refusal = next(filter(None, outcomes))
            area.seen = [name for name, refused in zip(area.seen, outcomes, strict=True) if refused]

    async def _try(self, removal):
        """Why it was refused, if it was. One locked object must not keep the others."""
        try:
            await removal
        except S3Error as error:
            if fault_of(error):
                raise
            return self._explained(error)
        return ""

    async def _uploads_in(self, area):
        """Those whose ids came back, and those that only a listing knows."""

        async def under(prefix):
            with _unless_the_name_is_refused():
                return await _listed(area, area.bucket.list_uploads, prefix)
            return []

        # By each key as well, since some stores take nothing else as this listing's prefix.
        prefixes = [area.prefix, *area.uploaded_to] if area.uploaded_to else []
        pages = await map_bounded(under, prefixes)
        listed = {Upload(area.bucket.name, each.key, each.id) for page in pages for each in page}
        unlisted = list(area.begun - listed)
        are_open = await map_bounded(area.bucket.is_open, unlisted)
        return [*listed, *compress(unlisted, are_open)]

    async def _objects_in(self, area):
        bucket = area.bucket
        if bucket.name not in self._versioning:
            self._versioning[bucket.name] = await bucket.versioning()
        # Where there are versions, a delete that names none would leave a delete marker.
        null = "null" if self._versioning[bucket.name] else ""
        fetch = bucket.list_versions if null else bucket.list_objects
        if listed := await _listed(area, fetch, area.prefix):
            return [ObjectRef(each.key, null and (each.id or null)) for each in listed]

        # The listings are among the things on trial, so an empty one proves too little.
        async def find(key):
            with _unless_the_name_is_refused():
                if info := await bucket.find(key):
                    return ObjectRef(key, null and (info.version_id or null))
            return None

        return list(filter(None, await map_bounded(find, sorted(area.written))))

    def _explained(self, error):
        if isinstance(error, VendorError) and error.is_immutable:
            return error.message
        return diagnose(error, self._bucket.backend, self._bucket.name).text


@contextmanager
def _unless_the_name_is_refused():
    """A vendor that refuses a key holds nothing under it."""
    try:
        yield
    except VendorError as error:
        if not is_refusal(error):
            raise


async def _listed(area, fetch, prefix):
    # A vendor that ignored the prefix must not cost the bucket its other objects.
    entries = every_entry(fetch, ListQuery(prefix))
    return [each async for each in entries if each.key.startswith(area.prefix)]


async def _abort(bucket, upload):
    call = bucket.dialect.abort_upload(upload)
    call.is_harmless = True
    try:
        await bucket.run(call)
    except VendorError as error:
        if error.code != "NoSuchUpload":
            raise

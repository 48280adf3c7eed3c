"""The records of one multipart upload, all in one folder."""

import secrets
from collections.abc import Sequence
from contextlib import aclosing
from functools import partial
from hashlib import sha256

from gateway.concurrency import map_bounded
from gateway.s3.checksums import checksum_digest
from gateway.s3.dates import xml_date
from gateway.s3.limits import DELETE_KEYS
from gateway.s3.model import UNKNOWN_DATE, Checksum, Entry, Part, Upload
from gateway.store.backend.bucket import Bucket
from gateway.store.backend.memo import Memo
from gateway.store.records.formats import Attempt, Claim, Result, UploadRecord
from gateway.store.records.store import RecordStore

UPLOADS_FOLDER = "uploads/"
RESULT_NAME = "result"
_MAYBE = ".maybe"
_SPARE = 50  # receipts of parts that were uploaded again


def upload_folder(key: str, upload_id: str) -> str:
    # Hashed, so that nothing a client sends becomes part of a path.
    digest = sha256(f"{upload_id}\n{key}".encode()).hexdigest()
    return f"{UPLOADS_FOLDER}{digest[:40]}/"


def _part_name(part: Part) -> str:
    etag = part.etag if part.etag.isalnum() else sha256(part.etag.encode()).hexdigest()[:32]
    return f"{str(part.number).zfill(5)}.{etag}"


def _receipt_stem(part: Part, algorithm: str) -> str:
    return f"{_part_name(part)}.{algorithm}"


class UploadRecords:
    def __init__(self, bucket: Bucket, upload: Upload) -> None:
        self.store = RecordStore(bucket)
        self.enabled = self.store.enabled
        self._folder = upload_folder(upload.key, upload.id)
        self._memo: Memo[UploadRecord] = bucket.backend.record_cache
        self._memo_name = self.store.home.name, self.store.prefix, self._folder
        self._listed: list[str] | None = None
        self.receipts_seen: set[str] = set()  # by a listing, or in an attempt

    async def recall_upload(self) -> UploadRecord | None:
        """It never changes. But only `read_upload` shows whether an abort has removed it."""
        return await self._memo.get(self._memo_name, self.read_upload) if self.enabled else None

    async def read_upload(self) -> UploadRecord | None:
        return await self.store.read(self._folder + "upload", UploadRecord)

    async def write_upload(self, record: UploadRecord) -> None:
        await self.store.write(self._folder + "upload", record.to_bytes())
        self._memo.put(self._memo_name, record)

    async def time_of_creation(self) -> float:
        """For a store that lists uploads without one."""
        info = await self.store.find(self._folder + "upload")
        return info.modified if info else UNKNOWN_DATE

    async def list_ahead(self) -> None:
        """One listing of the whole folder, which answers for marks and receipts from now on."""
        self._listed = await self.store.names(self._folder) if self.enabled else None
        self.receipts_seen.update(self._listed_in("parts/") or ())

    def _listed_in(self, subfolder: str) -> list[str] | None:
        if self._listed is None:
            return None
        return [name[len(subfolder) :] for name in self._listed if name.startswith(subfolder)]

    async def read_attempt(self, name: str) -> Attempt | None:
        return await self.store.read(f"{self._folder}attempts/{name}", Attempt)

    async def write_attempt(self, name: str, attempt: Attempt) -> None:
        where, body = f"{self._folder}attempts/{name}", attempt.to_bytes()
        if not await self.store.write(where, body):
            await self.write_time_of_try()  # the bucket forbids overwrites

    async def write_time_of_try(self) -> None:
        await self.store.write(f"{self._folder}retries/{secrets.token_hex(8)}")

    async def last_try(self) -> float:
        """When any part list was last about to be sent, by the vendor's clock."""
        folders = self._folder + "attempts/", self._folder + "retries/"
        entries = [entry for folder in folders async for entry in self.store.entries(folder)]
        return max([entry.modified for entry in entries], default=0)

    async def all_attempts(self) -> list[Attempt]:
        await self.store.await_listing(self._folder)
        names = await self.store.names(self._folder + "attempts/")
        return [each for each in await map_bounded(self.read_attempt, names) if each]

    async def read_result(self) -> Result | None:
        return await self.store.read(self._folder + RESULT_NAME, Result)

    async def write_result(self, result: Result) -> None:
        await self.store.write(self._folder + RESULT_NAME, result.to_bytes())

    async def write_unproven(self) -> None:
        """The upload was merged, but nothing shows from which list, or with which ETag."""
        await self.store.write(self._folder + "unproven")

    async def is_unproven(self) -> bool:
        return await self.store.find(self._folder + "unproven") is not None

    def removable_receipts(self) -> list[str]:
        """None where that would take many calls. Then the sweep removes them."""
        is_one_call = self.store.home.can.batch_delete and len(self.receipts_seen) <= DELETE_KEYS
        return sorted(self.receipts_seen) if is_one_call else []

    def remove_receipts_soon(self, others: Sequence[str], *, has_versions: bool) -> None:
        """For a completed upload, whose attempt holds the digests. `others` go with them."""
        self._memo.forget(self._memo_name)
        store, folder = self.store, self._folder + "parts/"
        receipts = self.removable_receipts()
        if has_versions or store.is_elsewhere:
            for prefix in [*others, *[folder] * bool(receipts)]:
                store.owner.backend.chores.add(partial(store.purge, prefix), [prefix])
        else:
            names = [*others, *(folder + name for name in receipts)]
            store.remove_soon([Entry(name, 0) for name in names])

    async def purge(self) -> None:
        self._memo.forget(self._memo_name)
        await self.store.await_listing(self._folder)
        # First, so that whoever misses another record can see that the upload is over.
        await self.store.purge(self._folder + "upload")
        await self.store.purge(self._folder)

    # Where a Complete ends an upload by aborting it, these two say who did.

    async def write_abort(self) -> None:
        await self.store.write(self._folder + "abort")

    async def has_abort(self) -> bool:
        return await self.store.find(self._folder + "abort") is not None

    async def write_claim(self, claim: Claim) -> None:
        await self.store.write(self._folder + "claim", claim.to_bytes())

    async def read_claim(self) -> Claim | None:
        return await self.store.read(self._folder + "claim", Claim)

    # A part cannot be deleted, so one that was stored with other bytes is marked.

    async def mark_damaged(self, part: Part, *, is_sure: bool = True) -> None:
        name = f"{self._folder}damaged/{_part_name(part)}{'' if is_sure else _MAYBE}"
        await self.store.write(name)
        if self.store.home.can.listings_lag:
            await self.store.await_listed(name)  # so that no reader has to wait

    async def damaged_among(self, parts: Sequence[Part], *, or_in_doubt: bool) -> set[int]:
        listed = self._listed_in("damaged/")
        if listed is None and self.enabled:
            listed = await self.store.names(self._folder + "damaged/")
        if not (marks := set(listed or ())):
            return set()
        if or_in_doubt:
            marks = {mark.removesuffix(_MAYBE) for mark in marks}
        # A receipt shows that these very bytes were verified after all.
        marks -= {name.rsplit(".", 2)[0] for name in await self._receipts_for(parts)}
        return {part.number for part in parts if _part_name(part) in marks}

    # A receipt is an empty object whose name holds a part's verified checksum.

    async def write_receipt(self, part: Part, checksum: Checksum) -> None:
        await self.store.write(self._receipt_name(part, checksum))

    async def digests_of(self, parts: Sequence[Part], algorithm: str) -> list[bytes | None]:
        """Each part's digest as verified when it was uploaded, where there is a receipt."""
        digests = await self._listed_digests(parts, algorithm)
        missing = [index for index, digest in enumerate(digests) if digest is None]
        if not missing or not self.store.home.can.listings_lag:
            return digests
        if not all(parts[index].checksum for index in missing):
            await self.store.await_listing(self._folder)
            self._listed = None
            return await self._listed_digests(parts, algorithm)

        # A claimed checksum names its receipt, which can be asked for without waiting.
        async def confirm(index: int) -> None:
            claim = parts[index].checksum
            if claim and await self.store.find(self._receipt_name(parts[index], claim)):
                digests[index] = checksum_digest(claim)

        await map_bounded(confirm, missing)
        return digests

    async def _listed_digests(self, parts: Sequence[Part], algorithm: str) -> list[bytes | None]:
        names = await self._receipts_for(parts)
        receipts = dict([name.rsplit(".", 1) for name in names])
        found = [receipts.get(_receipt_stem(part, algorithm)) for part in parts]
        return [bytes.fromhex(digest) if digest else None for digest in found]

    async def _receipts_for(self, parts: Sequence[Part]) -> list[str]:
        """At least theirs. `parts` are in order, and only their stretch is listed."""
        if self._listed is not None:
            return list(self.receipts_seen)
        first, beyond = f"{parts[0].number:05}", f"{parts[-1].number + 1:05}"
        entries = self.store.entries_after(self._folder + "parts/", first, len(parts) + _SPARE)
        async with aclosing(entries):
            async for entry in entries:
                if entry.key >= beyond:
                    break
                self.receipts_seen.add(entry.key)
        return list(self.receipts_seen)

    def _receipt_name(self, part: Part, checksum: Checksum) -> str:
        stem = _receipt_stem(part, checksum.algorithm)
        return f"{self._folder}parts/{stem}.{checksum_digest(checksum).hex()}"

    # A staged part is an object that holds the part's bytes until Complete.

    def staged_name(self, number: int) -> str:
        return f"{self._folder}staged/{number:05}"

    async def staged_parts(self, after: int, most: int) -> list[Part]:
        await self.store.await_listing(self._folder)
        parts = []
        entries = self.store.entries_after(self._folder + "staged/", f"{after:05}", most)
        async with aclosing(entries):
            async for entry in entries:
                if int(entry.key) > after:
                    parts.append(
                        Part(int(entry.key), entry.etag, entry.size, xml_date(entry.modified))
                    )
                if len(parts) == most:
                    break
        return parts

    async def staged_sizes(self) -> list[int]:
        """As a listing shows them now, without a barrier, which would be a write."""
        return [entry.size async for entry in self.store.entries(self._folder + "staged/")]

    async def find_staged(self, numbers: Sequence[int]) -> list[Part]:
        """Asked for by name, because what is merged must not depend on a listing that lags."""

        async def find(number: int) -> Part | None:
            info = await self.store.find(self.staged_name(number))
            return Part(number, info.etag, info.size) if info else None

        return [part for part in await map_bounded(find, numbers) if part]

    async def can_be_overwritten(self) -> bool:
        name = self._folder + "overwrite-trial"
        return await self.store.write(name) and await self.store.write(name)

    async def purge_staged(self) -> None:
        await self.store.purge(self._folder + "staged/")

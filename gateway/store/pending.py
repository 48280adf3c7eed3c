"""A merge or a vendor's copy that may still be running, as named in its key's lock note."""

import time
from typing import Any, Self

from gateway.s3.errors import S3Error
from gateway.s3.model import NO_ENCRYPTION, ObjectRef, Upload
from gateway.store.backend import Bucket
from gateway.store.change import Change
from gateway.store.key_state import KeyState
from gateway.store.locks.lease import Lease
from gateway.store.records.formats import Record
from gateway.store.uploads.open_upload import OpenUpload
from gateway.store.uploads.outcome import Undecidable, find_result


class Pending(Record):
    work: str  # an upload's id, or a digest of a copy
    attempt: str = ""  # empty for a copy
    before: str = ""  # the key's fingerprint when the work was sent; empty once it has landed
    first_sent: float
    last_sent: float
    deadline: float  # nothing that was sent lands later

    @classmethod
    def from_note(cls, note: str) -> Self | None:
        return cls.from_bytes(note.encode()) if note else None

    @classmethod
    async def of(cls, change: Change[Any], attempt: str = "") -> Self:
        """For the try that is about to be sent. The lock's note, if any, is of earlier tries."""
        bucket, before = change.bucket, await change.look_before()
        if change.customer_key:  # the next writer will look without it
            before = await KeyState.read(bucket, change.ref)
        earlier, now = cls.from_note(change.lease.note), time.time()
        return cls(
            work=change.work,
            attempt=attempt,
            before=before.fingerprint,
            first_sent=earlier.first_sent if earlier else now,
            last_sent=now,
            deadline=now + bucket.backend.slow_seconds,
        )

    async def write_to(self, lease: Lease) -> None:
        await lease.write_note(self.model_dump_json())

    def after_landing(self, lease: Lease) -> Self | None:
        """What is left once one try is seen to have landed.

        An upload is merged only once, but every try of a copy can land. They take equally long,
        give or take half a lease, so the last lands as much later as it was sent later.
        """
        spread = self.last_sent - self.first_sent
        if self.attempt or not spread:
            return None
        deadline = min(self.deadline, time.time() + spread + lease.half_seconds)
        return self.model_copy(update={"before": "", "deadline": deadline})

    async def remainder(self, bucket: Bucket, key: str, lease: Lease) -> Self | None:
        """What may still land. Since the note was written, nobody else has had the key."""
        state = await KeyState.read(bucket, ObjectRef(key)) if self.before else None
        if (self.attempt and await self._merge_is_over(bucket, key)) or time.time() > self.deadline:
            return None
        return self.after_landing(lease) if state and state.fingerprint != self.before else self

    async def _merge_is_over(self, bucket: Bucket, key: str) -> bool:
        """Also records a success, whose proof the next write is about to replace."""
        upload = await OpenUpload.load(bucket, Upload(bucket.name, key, self.work))
        records = upload.records
        if not records.enabled or await upload.is_open():
            return False
        try:
            return await find_result(upload, self.attempt, NO_ENCRYPTION) is not None
        except Undecidable:
            return False
        except S3Error as error:
            if error.code != "NoSuchUpload":
                raise
            # Aborted, which removes these records, or merged from another list.
            return not await records.read_attempt(self.attempt) or bool(await records.read_result())

"""A merge or a vendor's copy that may still be running, as named in its key's lock intent."""

import time
from typing import Any, Self

from gateway import clock
from gateway.dialects.wire import Window
from gateway.s3.errors import S3Error
from gateway.s3.model import NO_ENCRYPTION, ObjectRef, Upload
from gateway.store.backend.bucket import Bucket
from gateway.store.backend.key_state import KeyState
from gateway.store.commit.change import Change
from gateway.store.proof.open_upload import OpenUpload
from gateway.store.proof.outcome import Undecidable, find_result
from gateway.store.records.formats import Record


class Intent(Record):
    before: str  # the key's fingerprint when the work was sent
    deadline: float  # it does not land later
    upload_id: str = ""  # empty for a copy
    attempt: str = ""

    @classmethod
    def from_text(cls, intent: str) -> Self | None:
        return cls.from_bytes(intent.encode()) if intent else None

    @classmethod
    async def announce(
        cls, change: Change[Any], longest_seconds: float, attempt: str = ""
    ) -> Window | None:
        """If the key has a lock: writes the intent for one try, and says when that may be sent."""
        if not change.lease.is_lock:
            return None
        before = await change.look_before()
        if change.customer_key:  # the next writer will look without it
            before = await KeyState.read(change.bucket, change.ref)
        window = await change.lease.window()
        assert window
        latest_start = time.time() + window.ends - clock.now()
        intent = cls(
            before=before.fingerprint,
            deadline=latest_start + longest_seconds,
            upload_id=change.upload_id,
            attempt=attempt,
        )
        await change.lease.write_intent(intent.model_dump_json())
        return window

    def is_merge_of(self, change: Change[Any]) -> bool:
        return bool(self.upload_id) and self.upload_id == change.upload_id

    async def is_over(self, bucket: Bucket, key: str) -> bool:
        """To be asked under the lock. Since the intent was written, nobody else has had the key."""
        has_landed = (await KeyState.read(bucket, ObjectRef(key))).fingerprint != self.before
        if self.upload_id and await self._merge_is_over(bucket, key):
            return True
        return has_landed or time.time() > self.deadline

    async def _merge_is_over(self, bucket: Bucket, key: str) -> bool:
        """Also records a success, whose proof the next write is about to replace."""
        upload = await OpenUpload.load(bucket, Upload(bucket.name, key, self.upload_id))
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

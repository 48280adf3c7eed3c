"""Having the vendor merge the parts, and finding out what happened when it does not say."""

import asyncio
import time
from collections.abc import Sequence
from enum import Enum, auto

from gateway import metrics
from gateway.dialects.faults import VendorError
from gateway.dialects.wire import Window
from gateway.s3.conditions import precondition_failed
from gateway.s3.errors import S3Error
from gateway.s3.model import Attributes, ObjectRef, Part, Written
from gateway.store.commit import conditions
from gateway.store.commit.change import Change
from gateway.store.commit.intents import Intent
from gateway.store.listings.wait import Effect
from gateway.store.proof.open_upload import OpenUpload
from gateway.store.proof.outcome import (
    NOTICE_SHARE,
    Undecidable,
    record_attempt,
    record_success,
    remove_spent_records,
)
from gateway.store.records.formats import Attempt
from gateway.store.uploads.request import CompleteRequest
from gateway.store.uploads.waiting import await_proof, look_for_proof
from gateway.upstream import backoff

MAX_FAILED_MERGES = 4


class State(Enum):
    """Each state has a method, which returns the next state or raises the client's answer.

    SENDING ──success──────────────────────────────────► MERGED
       ▲   └─failure─► ASKING ─upload gone─► AWAITING_PROOF ─proof─► PROVEN
       │                 │ still open            │ open again
       └──── PAUSING ◄───┴───────────────────────┘
    """

    SENDING = auto()
    ASKING = auto()  # whether the upload is still open
    PAUSING = auto()
    AWAITING_PROOF = auto()
    MERGED = auto()  # the vendor said so
    PROVEN = auto()  # the object or a recorded result shows it


def merge_failed() -> S3Error:
    return S3Error("InternalError", "The backend failed to merge the parts. Try again.")


def _means_busy(error: VendorError) -> bool:
    """What a vendor tells a second Complete while it works on the first."""
    is_refusal = error.code in ("PreconditionFailed", "ConditionalRequestConflict", "AccessDenied")
    return error.code == "NoSuchUpload" or (error.vendor_status == 409 and not is_refusal)


class Merge(Change[Written]):
    def __init__(
        self, upload: OpenUpload, request: CompleteRequest, attempt: Attempt, parts: list[Part]
    ) -> None:
        super().__init__(
            upload.bucket, ObjectRef(upload.upload.key), request.condition, request.customer_key
        )
        self.upload_id = upload.upload.id
        self.state: State | None = None  # None until the merge is about to be sent
        self._upload = upload
        self._request = request
        self._attempt = attempt
        self._parts = parts
        self._failures: list[VendorError] = []
        self._last_notice = 0.0

    async def judge_condition(self) -> None:
        # Also without a lock: the vendors do not say that a guard given only now will hold.
        if self.condition.create_only or (self.condition and self.lease.is_lock):
            await conditions.judge(
                self.bucket, self.ref.key, self.condition, await self.look_before()
            )

    async def write_records(self) -> None:
        upload, old = self._upload, None
        if upload.records.enabled and not upload.marker:
            old = (await self.look_before()).info
            if old:  # only while the upload is still open is this not its own merge
                await self.bucket.check_upload_is_open(upload.upload)
        await record_attempt(upload, self._attempt, self._request.name, old, self.check_is_wanted)
        self._last_notice = self._attempt.started

    async def carry_out(self) -> Written:
        steps = {
            State.SENDING: self._send,
            State.ASKING: self._ask,
            State.PAUSING: self._pause,
            State.AWAITING_PROOF: self._await_proof,
        }
        follows_open_merge = bool(self.lease.intent)
        self._window = await self._announce()
        self.state = State.SENDING
        try:
            while self.state in steps:
                self.state = await steps[self.state]()
        except S3Error:
            if not follows_open_merge and not any(each.may_go_on for each in self._failures):
                await self.lease.clear_intent()
            raise
        return self._written

    async def confirm(self, result: Written) -> Written:
        if self.state is State.MERGED:
            result = await record_success(self._upload, self._attempt, result)
        await self.lease.clear_intent()
        return result

    async def tidy(self) -> None:
        await remove_spent_records(self._upload, self._attempt, self._written)

    def effects(self, result: Written) -> Sequence[Effect]:
        return [Effect.of_write(self.ref.key, result)]

    async def _announce(self) -> Window | None:
        """Repeats and other writers wait for a merge only so long after they last heard of it."""
        longest, now, records = self.bucket.backend.slow_seconds, time.time(), self._upload.records
        if records.enabled and now - self._last_notice > longest * NOTICE_SHARE:
            self._last_notice = now
            await records.note_retry()
        return await Intent.announce(self, longest, self._request.name)

    async def _send(self) -> State:
        bucket, request, record = self.bucket, self._request, self._upload.record
        carried = Attributes(acl=record.acl if record else "", encryption=request.customer_key)
        call = bucket.dialect.complete_upload(request.upload, self._parts, carried, self.condition)
        call.window = self._window
        try:
            self._written = await bucket.run(call)
        except VendorError as error:
            self._failures.append(error)
            return State.ASKING
        return State.MERGED

    async def _ask(self) -> State:
        failure = self._failures[-1]
        if await self._upload.is_known_to_be_gone():
            return State.AWAITING_PROOF
        if _means_busy(failure) or failure.transient:
            return State.PAUSING
        raise self._explained(failure)

    async def _pause(self) -> State:
        failures, longest = self._failures, self.bucket.backend.slow_seconds
        failed_merges = sum(not _means_busy(each) for each in failures)
        if failed_merges >= MAX_FAILED_MERGES or time.time() > self._attempt.started + longest:
            raise failures[-1] if failures[-1].transient else merge_failed()
        metrics.retries(self.bucket.backend.name).inc()
        await asyncio.sleep(backoff(len(failures) - 1, first=0.2))
        self._window = await self._announce()
        return State.SENDING

    async def _await_proof(self) -> State:
        upload, failure = self._upload, self._failures[-1]
        may_be_own_merge = any(each.transient and not each.never_sent for each in self._failures)
        if may_be_own_merge and not upload.records.enabled:
            raise Undecidable
        if may_be_own_merge or _means_busy(failure):
            written = await await_proof(upload, self._request)
            if written is None:
                return State.PAUSING
        # After a plain refusal no merge is running, so one look for a duplicate's is enough.
        elif (written := await look_for_proof(upload, self._request)) is None:
            raise self._explained(failure)
        self._written = written
        return State.PROVEN

    def _explained(self, error: S3Error) -> S3Error:
        if error.code == "PreconditionFailed":
            return precondition_failed("If-Match" if self.condition.if_match else "If-None-Match")
        has_gaps = self._parts[-1].number != len(self._parts)
        if has_gaps and self.bucket.can.needs_consecutive_parts and "InvalidPart" in error.code:
            return S3Error(
                "InvalidPart",
                "This backend needs parts numbered 1 to N with no gaps. To allow gaps, set "
                "sparse_parts: stage for it in the gateway's settings and upload again.",
            )
        return error

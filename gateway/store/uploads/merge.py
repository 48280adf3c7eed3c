"""One try at having the vendor merge the parts."""

from collections.abc import Callable, Sequence

from gateway.concurrency import together
from gateway.dialects.faults import VendorError
from gateway.s3.errors import S3Error
from gateway.s3.model import Attributes, ObjectInfo, ObjectRef, Part, WriteCondition, Written
from gateway.store.commit import conditions
from gateway.store.commit.change import Change
from gateway.store.commit.held_key import HeldKey
from gateway.store.commit.intents import Work
from gateway.store.commit.sending import OutcomeUnknown, no_refusals
from gateway.store.listings.wait import Effect
from gateway.store.metadata import metadata_of
from gateway.store.proof.open_upload import OpenUpload
from gateway.store.proof.recording import (
    as_shown,
    keep_attempt_fresh,
    record_attempt,
    record_success,
    remove_spent_records,
)
from gateway.store.proof.verdict import has_marker
from gateway.store.records.formats import Attempt, Result
from gateway.store.records.object_names import Listed
from gateway.store.uploads.request import CompleteRequest
from gateway.store.writes.etags import correct_etag, unconfirmed

_PLAIN_REFUSALS = ("PreconditionFailed", "ConditionalRequestConflict", "AccessDenied")


class MergeBusy(S3Error):
    """Another Complete of this upload is at work, or has just ended it."""

    def __init__(self) -> None:
        super().__init__("InternalError", "The backend failed to merge the parts. Try again.")


class PartsCopiedAgain(OutcomeUnknown):
    """A duplicate has copied the staged parts too, and under KMS that changes their ETags."""


async def confirm_merge(
    held: HeldKey, condition: WriteCondition, upload: OpenUpload, attempt: Attempt, written: Written
) -> bool:
    """Records the success, or else leaves that to the key's next writer and returns False."""
    if condition:  # once it is on record, every repeat succeeds
        await held.check_lock_is_kept()
    try:
        is_recorded = await record_success(upload, attempt, written)
    except S3Error:
        await held.end_intent(Result.of(attempt, written))
        raise
    await held.end_intent(None if is_recorded else Result.of(attempt, written))
    return is_recorded


class Merge(Change[Written]):
    def __init__(
        self,
        upload: OpenUpload,
        request: CompleteRequest,
        attempt: Attempt,
        parts: list[Part],
        on_version: Callable[[str], None],
    ) -> None:
        super().__init__(
            upload.bucket, ObjectRef(upload.upload.key), request.condition, request.customer_key
        )
        self.upload_id = upload.upload.id
        self._upload = upload
        self._request = request
        self._attempt = attempt
        self._parts = parts
        self._on_version = on_version
        self._recorded: Written | None = None
        self._replaced: Sequence[Listed] = ()

    async def judge(self, held: HeldKey) -> None:
        upload = self._upload
        needs_predecessor = upload.records.enabled and not upload.marker
        old = await held.before() if held.lease or needs_predecessor else None
        if held.lease or (old and old.exists):
            # Only while the upload is still open is the old object not from its own merge.
            await self.bucket.check_upload_is_open(upload.upload)
        # Also without a lock: the vendors do not say that a guard given only now will hold.
        if self.condition.create_only or (self.condition and held.lease):
            await conditions.judge(held, self.condition)

    async def write_records(self, held: HeldKey) -> None:
        _, self._replaced = await together(
            record_attempt(held, self._upload, self._attempt, self._request.name),
            metadata_of(self.bucket).replaced_records(held, self._attempt.expected_etag or ""),
        )

    async def carry_out(self, held: HeldKey) -> Written:
        bucket, request, upload = self.bucket, self._request, self._upload
        acl = upload.record.acl if upload.record else ""
        carried = Attributes(acl=acl, encryption=request.customer_key)
        call = bucket.dialect.complete_upload(request.upload, self._parts, carried, self.condition)
        call.on_version = self._on_version

        async def prepare() -> None:
            if held.lease:  # an abort that came too early to find the intent shows here
                await bucket.check_upload_is_open(upload.upload)
            await keep_attempt_fresh(upload, self._attempt)

        began = bucket.backend.upstream.clock.now()
        work = Work(bucket.backend.slow_seconds, upload, request.name, prepare)
        try:
            written = await held.send_with_intent(call, None, work)
        except VendorError as error:
            raise self._explained(error) from None
        if not written.etag or self._attempt.expected_etag not in (None, written.etag):
            await self._find_etag(held, written, began)
        return written

    async def _find_etag(self, held: HeldKey, written: Written, began: float) -> None:
        """Ceph 16 leaves it empty, and other stores have a formula of their own."""
        upload, attempt = self._upload, self._attempt

        def is_own(info: ObjectInfo) -> bool:
            is_named = (
                has_marker(upload, info) if upload.marker else info.etag == attempt.expected_etag
            )
            return is_named and info.size == attempt.size

        state = await correct_etag(held, written, is_own)
        info = state.info if state else None
        if info and (info.etag, info.size) == (written.etag, attempt.size):
            return
        # Otherwise only a later write or delete explains it, and a lock admits none.
        is_later = not info or (
            info.modified >= int(began)
            and not has_marker(upload, info)
            and info.etag != written.etag
        )
        # Nobody can then see another ETag than the formula's.
        written.etag = written.etag or attempt.expected_etag or ""
        with no_refusals():
            if not (is_later and written.etag) or (state and held.lease) or await upload.is_open():
                raise unconfirmed()

    async def confirm(self, held: HeldKey, result: Written) -> Written:
        if await confirm_merge(held, self.condition, self._upload, self._attempt, result):
            self._recorded = result
        return as_shown(self._upload, self._attempt, result)

    async def tidy(self) -> None:
        metadata_of(self.bucket).forget(self.ref.key, self._replaced)
        if self._recorded and self._upload.records.enabled:
            await remove_spent_records(self._upload, self._attempt, self._recorded)

    def effects(self, result: Written) -> Sequence[Effect]:
        return [Effect.of_write(self.ref.key, result)]

    def _explained(self, error: VendorError) -> S3Error:
        is_conflict = error.vendor_status == 409 and error.code not in _PLAIN_REFUSALS
        if is_conflict or error.code == "NoSuchUpload":
            return MergeBusy()
        if error.code == "InvalidPart" and self._upload.is_staged:
            return PartsCopiedAgain(MergeBusy())
        has_gaps = self._parts[-1].number != len(self._parts)
        if has_gaps and self.bucket.can.needs_consecutive_parts and "InvalidPart" in error.code:
            return S3Error(
                "InvalidPart",
                "This backend needs parts numbered 1 to N with no gaps. To allow gaps, set "
                "sparse_parts: stage for this client in the gateway's settings, abort this "
                "upload and begin another. That needs records, and rules out a customer key.",
            )
        return error

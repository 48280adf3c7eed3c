"""One Complete from start to end: check, record, send, and settle an unknown outcome."""

import asyncio
import itertools
import time

from gateway import logs, metrics
from gateway.backend import Bucket
from gateway.dialects.faults import VendorError
from gateway.operations.complete import checks, proof
from gateway.operations.complete.order import ALL_PARTS, Order, part_list_digest
from gateway.operations.complete.proof import Verdict
from gateway.operations.parts import OpenUpload
from gateway.operations.writing import check_condition
from gateway.records.formats import Attempt, Result, StoredEncryption, UploadRecord
from gateway.records.objects import ObjectRecords, shown_etag, uses_object_records
from gateway.s3.conditions import precondition_failed
from gateway.s3.errors import S3Error
from gateway.s3.model import NO_ENCRYPTION, Attributes, ObjectInfo, Part, Written
from gateway.upstream import backoff

MAX_FAILED_SENDS = 4
MAX_FAILED_LOOKS = 8
# With no proof to look for, only another replica's result can still turn up.
UNPROVABLE_WAIT_SECONDS = 15
_PAST_ONE_CLOCK_TICK = 1.1


def _outcome_unknown() -> S3Error:
    message = "The gateway cannot tell whether this request completed the upload."
    return S3Error("InternalError", message)


def _is_transient(error: S3Error) -> bool:
    return isinstance(error, VendorError) and error.transient


def _may_be_merging(error: S3Error) -> bool:
    """What a vendor tells a second Complete while it works on the first."""
    is_conflict = isinstance(error, VendorError) and error.vendor_status == 409
    is_refusal = error.code in ("PreconditionFailed", "ConditionalRequestConflict", "AccessDenied")
    return error.code == "NoSuchUpload" or (is_conflict and not is_refusal)


class Merge:
    def __init__(self, bucket: Bucket, order: Order, timeout_seconds: float) -> None:
        self._bucket = bucket
        self._order = order
        self._timeout = timeout_seconds
        self._bound_etag = ""
        self._may_have_merged = False
        self.encryption = NO_ENCRYPTION
        self.recovered = False
        self.task = asyncio.create_task(self._run())

    async def _run(self) -> Written:
        self._upload = upload = await OpenUpload.load(self._bucket, self._order.upload)
        self.encryption = upload.encryption
        try:
            attempt, parts = await self._prepare()
        except S3Error as error:
            # A duplicate that has won shows as a missing upload, part or staged object.
            if error.code == "NoSuchUpload" or await self._upload_is_gone():
                return await self._settle(error, wait=True)
            raise
        try:
            return await self._send(attempt, parts)
        except VendorError as error:
            is_empty = attempt.size == 0 and attempt.part_count == 1
            if error.code == "EntityTooSmall" and is_empty and upload.record:
                return await self._put_empty_object(attempt, upload.record)
            raise

    async def _prepare(self) -> tuple[Attempt, list[Part]]:
        upload, order, bucket = self._upload, self._order, self._bucket
        await check_condition(bucket, order.condition)
        has_marker = bool(upload.record and upload.record.marker)
        # Read before the parts: if the upload is still open then, this object is not its work.
        needs_old = order.condition.create_only or (upload.records.enabled and not has_marker)
        old = await self._current_object() if needs_old else None
        parts = await checks.sized_parts(upload, order)
        if old and order.condition.create_only:
            raise precondition_failed("If-None-Match")
        size = sum(part.size for part in parts)
        checksum = await checks.object_checksum(upload, order, parts)
        checks.check_statements(order, size, checksum)

        to_send = await upload.unstage(parts) if upload.is_staged else parts
        if bucket.can.may_refuse_empty_parts and len(to_send) > 1 and not to_send[-1].size:
            to_send = to_send[:-1]
        attempt = Attempt(
            part_list=part_list_digest(parts) if order.name == ALL_PARTS else order.name,
            part_count=len(to_send),
            size=size,
            started=time.time(),
            expected_etag=bucket.dialect.multipart_etag(to_send),
            checksum=checksum,
            predecessor=proof.predecessor_of(old),
        )
        if upload.records.enabled:
            await self._record(attempt, old)
        return attempt, to_send

    async def _record(self, attempt: Attempt, old: ObjectInfo | None) -> None:
        if old and old.etag == attempt.expected_etag:
            # Only its date will tell the new object from this twin, and dates are in seconds.
            await asyncio.sleep(_PAST_ONE_CLOCK_TICK)
        elif attempt.expected_etag:
            await self._bind_attributes(attempt.expected_etag, attempt)
        for name in dict.fromkeys((attempt.part_list, self._order.name)):
            await self._upload.records.write_attempt(name, attempt)

    async def _send(self, attempt: Attempt, parts: list[Part]) -> Written:
        bucket, order, record = self._bucket, self._order, self._upload.record
        carried = Attributes(acl=record.acl if record else "", encryption=order.customer_key)
        failed_sends = 0
        for round_number in itertools.count():
            call = bucket.dialect.complete_upload(order.upload, parts, carried, order.condition)
            try:
                written = await bucket.run(call)
            except VendorError as error:
                is_busy = _may_be_merging(error)
                self._may_have_merged |= error.transient and not error.never_sent
                if await self._upload_is_gone():
                    return await self._settle(error, wait=is_busy or self._may_have_merged)
                failed_sends += not is_busy
                in_time = time.time() < attempt.started + self._timeout
                if not (
                    (is_busy or error.transient) and failed_sends < MAX_FAILED_SENDS and in_time
                ):
                    raise self._explained(error, parts) from None
            else:
                return await self._finish(attempt, written)
            metrics.retries(bucket.backend.name).inc()
            await asyncio.sleep(backoff(round_number, first=0.2))
        raise AssertionError("unreachable")

    async def _put_empty_object(self, attempt: Attempt, record: UploadRecord) -> Written:
        """S3 completes an upload of one empty part. Where the vendor will not, a put does."""
        bucket, order = self._bucket, self._order
        attributes = record.object_attributes()
        put = bucket.dialect.put_object(bucket.name, record.key, attributes, order.condition)
        written = await self._finish(attempt, await bucket.run(put))
        await bucket.run(bucket.dialect.abort_upload(order.upload))
        return written

    def _explained(self, error: S3Error, parts: list[Part]) -> S3Error:
        has_gaps = parts[-1].number != len(parts)
        if has_gaps and self._bucket.can.needs_consecutive_parts and "InvalidPart" in error.code:
            return S3Error(
                "InvalidPart",
                "This backend needs parts numbered 1 to N with no gaps. To allow gaps, set "
                "sparse_parts: stage for it in the gateway's settings and upload again.",
            )
        return error

    async def _upload_is_gone(self) -> bool:
        try:
            await self._bucket.check_upload_is_open(self._order.upload)
        except VendorError as error:
            return error.code == "NoSuchUpload"
        return False

    async def _settle(self, refusal: S3Error, *, wait: bool) -> Written:
        """The vendor no longer knows the upload: success needs proof, which may take a merge."""
        failed_looks = 0
        for round_number in itertools.count():
            try:
                if written := await self._look():
                    self.recovered = True
                    return written
                if not wait:
                    raise refusal
            except S3Error as error:
                failed_looks += 1
                if error is refusal or not _is_transient(error) or failed_looks >= MAX_FAILED_LOOKS:
                    raise
            await asyncio.sleep(backoff(round_number, longest=2))
        raise AssertionError("unreachable")

    async def _look(self) -> Written | None:
        """The result, or None if it may yet come. Raises once it is clear that it will not."""
        upload, order = self._upload, self._order
        attempt = await upload.records.read_attempt(order.name)
        if attempt is None:
            unrecorded = self._may_have_merged and not upload.records.enabled
            raise _outcome_unknown() if unrecorded else S3Error("NoSuchUpload")
        if result := await upload.records.read_result():
            if result.part_list != attempt.part_list:
                raise S3Error("NoSuchUpload")
            await self._check_repeat(attempt)
            encryption = result.encryption.value()
            return Written(result.etag, result.version_id, encryption, checksum=attempt.checksum)

        age = time.time() - attempt.started
        key_is_missing = upload.encryption.customer_algorithm and not order.customer_key
        if key_is_missing or not proof.can_be_proven(upload, attempt):
            if age > min(UNPROVABLE_WAIT_SECONDS, self._timeout):
                raise _outcome_unknown()
            return None
        info = await self._current_object()
        verdict = await proof.judge(upload, attempt, info)
        if info and verdict is Verdict.PROVEN:
            written = Written(info.etag, info.version_id, info.attributes.encryption)
            written = await self._finish(attempt, written)
            await self._check_repeat(attempt)
            return written
        if verdict is Verdict.UNDECIDABLE:
            raise _outcome_unknown()
        was_aborted = upload.record and not await upload.records.read_upload()
        if verdict is Verdict.OTHER_LIST or was_aborted or age > self._timeout:
            raise S3Error("NoSuchUpload")
        return None

    async def _check_repeat(self, attempt: Attempt) -> None:
        """What a repeat states must be as true as if it had come first."""
        parts = self._order.parts or []
        for algorithm in {part.checksum.algorithm for part in parts if part.checksum}:
            await checks.verified_digests(self._upload, parts, algorithm)
        checks.check_statements(self._order, attempt.size, attempt.checksum)

    async def _current_object(self) -> ObjectInfo | None:
        try:
            return await self._bucket.find(self._order.upload.key, self._order.customer_key)
        except VendorError as error:
            if error.status != 400:
                raise
            return None  # under another customer key, so not this upload's object

    async def _bind_attributes(self, etag: str, attempt: Attempt) -> None:
        if uses_object_records(self._bucket) and etag != self._bound_etag:
            record, key = self._upload.record, self._order.upload.key
            attributes = record.attributes.value() if record else Attributes()
            await ObjectRecords(self._bucket).bind(key, etag, attributes, attempt.part_count)
            self._bound_etag = etag

    async def _finish(self, attempt: Attempt, written: Written) -> Written:
        upload = self._upload
        await self._bind_attributes(written.etag, attempt)
        if uses_object_records(self._bucket):
            written.etag = shown_etag(written.etag, attempt.part_count)
        written.encryption = written.encryption or upload.encryption
        written.checksum = attempt.checksum
        if not upload.records.enabled:
            return written
        result = Result(
            part_list=attempt.part_list,
            etag=written.etag,
            version_id=written.version_id,
            encryption=StoredEncryption.of(written.encryption),
        )
        try:
            await upload.records.write_result(result)
            if upload.is_staged:
                await upload.records.purge_staged()
        except S3Error as error:
            # The object stands. A repeat can still prove that, and the sweep tidies up.
            logs.warning("result_not_recorded", backend=self._bucket.backend.name, code=error.code)
        return written

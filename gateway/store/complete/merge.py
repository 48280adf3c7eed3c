"""One Complete from start to end: check, record, send, and settle an unknown outcome."""

import asyncio
import time
from contextlib import suppress

from gateway import metrics
from gateway.dialects.faults import VendorError
from gateway.s3.conditions import precondition_failed
from gateway.s3.errors import S3Error
from gateway.s3.model import NO_ENCRYPTION, Attributes, Part, Written
from gateway.store.backend import Bucket
from gateway.store.complete import checks, proof, settle
from gateway.store.complete.ledger import record_attempt, record_success
from gateway.store.complete.request import ALL_PARTS, Order, part_list_digest
from gateway.store.parts import OpenUpload
from gateway.store.records.formats import Attempt, UploadRecord
from gateway.store.writing import check_condition
from gateway.upstream import backoff

MAX_FAILED_SENDS = 4


def _may_be_merging(error: VendorError) -> bool:
    """What a vendor tells a second Complete while it works on the first."""
    is_refusal = error.code in ("PreconditionFailed", "ConditionalRequestConflict", "AccessDenied")
    return error.code == "NoSuchUpload" or (error.vendor_status == 409 and not is_refusal)


async def _is_gone(upload: OpenUpload) -> bool:
    with suppress(VendorError):
        return not await upload.is_open()
    return False


class Merge:
    def __init__(self, bucket: Bucket, order: Order, timeout_seconds: float) -> None:
        self._bucket = bucket
        self._order = order
        self._timeout = timeout_seconds
        self.encryption = NO_ENCRYPTION
        self.recovered = False
        self.task = asyncio.create_task(self._run())

    async def _run(self) -> Written:
        upload = await OpenUpload.load(self._bucket, self._order.upload)
        self.encryption = upload.encryption
        for _ in range(MAX_FAILED_SENDS):
            with suppress(settle.Reopened):
                return await self._complete(upload)
        raise S3Error("InternalError", "The backend failed to merge the parts. Try again.")

    async def _complete(self, upload: OpenUpload) -> Written:
        try:
            attempt, parts = await self._prepare(upload)
        except S3Error as error:
            # A duplicate that has won shows as a missing upload, part or staged object.
            if error.code == "NoSuchUpload" or await _is_gone(upload):
                return await self._recover(upload)
            raise
        if self._bucket.can.may_refuse_empty_parts and not parts[-1].size and upload.record:
            return await self._put_empty_object(upload, attempt, upload.record)
        return await self._send(upload, attempt, parts)

    async def _prepare(self, upload: OpenUpload) -> tuple[Attempt, list[Part]]:
        order, bucket = self._order, self._bucket
        checks.check_encryption(upload, order)
        await check_condition(bucket, order.condition)
        # Read before the parts: if the upload is still open then, this object is not its merge.
        needs_old = order.condition.create_only or (upload.records.enabled and not upload.marker)
        old = await upload.current_object(order.customer_key) if needs_old else None
        parts = await checks.sized_parts(upload, order)
        if old and order.condition.create_only and not proof.has_marker(upload, old):
            raise precondition_failed("If-None-Match")
        size = sum(part.size for part in parts)
        checksum = await checks.object_checksum(upload, order, parts)
        checks.check_statements(order, size, checksum)

        to_send = await upload.unstage(parts) if upload.is_staged else parts
        if bucket.can.may_refuse_empty_parts and size and not to_send[-1].size:
            to_send = [part for part in to_send if part.size]
        attempt = Attempt(
            part_list=part_list_digest(parts) if order.name == ALL_PARTS else order.name,
            part_count=len(to_send),
            size=size,
            layout=proof.layout_of(to_send),
            started=time.time(),
            expected_etag=bucket.dialect.multipart_etag(to_send),
            checksum=checksum,
            predecessor=proof.predecessor_of(old),
        )
        if upload.records.enabled:
            await record_attempt(upload, attempt, order.name)
        return attempt, to_send

    async def _send(self, upload: OpenUpload, attempt: Attempt, parts: list[Part]) -> Written:
        bucket, order, record = self._bucket, self._order, upload.record
        carried = Attributes(acl=record.acl if record else "", encryption=order.customer_key)
        call = bucket.dialect.complete_upload(order.upload, parts, carried, order.condition)
        sends = failed_sends = 0
        may_have_merged = False
        while True:
            try:
                written = await bucket.run(call)
            except VendorError as error:
                is_busy = _may_be_merging(error)
                may_have_merged |= error.transient and not error.never_sent
                if await _is_gone(upload):
                    if may_have_merged and not upload.records.enabled:
                        raise settle.outcome_unknown() from None
                    return await self._recover(
                        upload, None if is_busy or may_have_merged else error
                    )
                failed_sends += not is_busy
                may_retry = (is_busy or error.transient) and failed_sends < MAX_FAILED_SENDS
                if not may_retry or time.time() > attempt.started + self._timeout:
                    raise self._explained(error, parts) from None
            else:
                return await record_success(upload, attempt, written)
            metrics.retries(bucket.backend.name).inc()
            await asyncio.sleep(backoff(sends, first=0.2))
            sends += 1

    async def _recover(self, upload: OpenUpload, refusal: S3Error | None = None) -> Written:
        """After a plain `refusal` no merge is running, so one look for a duplicate's is enough."""
        if refusal is None:
            written = await settle.await_proof(upload, self._order, self._timeout)
        elif found := await settle.look_for_proof(upload, self._order, self._timeout):
            written = found
        else:
            raise refusal
        self.recovered = True
        return written

    async def _put_empty_object(
        self, upload: OpenUpload, attempt: Attempt, record: UploadRecord
    ) -> Written:
        """S3 completes an upload of one empty part. Where the vendor may not, a put does."""
        bucket, order = self._bucket, self._order
        old = await upload.current_object(NO_ENCRYPTION)
        if old and proof.has_marker(upload, old):
            written = Written(old.etag, old.version_id)
        else:
            attributes = record.object_attributes()
            put = bucket.dialect.put_object(bucket.name, record.key, attributes, order.condition)
            written = await bucket.run(put)
        written = await record_success(upload, attempt, written)
        try:
            await bucket.run(bucket.dialect.abort_upload(order.upload))
        except VendorError as error:
            if error.code != "NoSuchUpload":
                raise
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

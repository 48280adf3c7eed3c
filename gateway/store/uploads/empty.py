"""Completing an upload of empty parts, where the vendor may refuse to merge them.

A put makes the object instead. But first the upload is aborted at the vendor. Only one abort or
merge of an upload can succeed, so that decides between rivals as a merge would.
"""

from collections.abc import AsyncIterator
from contextlib import suppress

from gateway.s3.checksums import Digests
from gateway.s3.errors import S3Error
from gateway.s3.model import Buffer, Written
from gateway.store.backend.content import Content
from gateway.store.commit import conditions
from gateway.store.proof import verdict
from gateway.store.proof.open_upload import OpenUpload
from gateway.store.proof.outcome import record_attempt, record_success
from gateway.store.records.formats import Attempt, Claim
from gateway.store.uploads.request import CompleteRequest
from gateway.store.writes.puts import Put, written_as


def needs_a_put(upload: OpenUpload, attempt: Attempt) -> bool:
    return upload.bucket.can.may_refuse_empty_parts and not attempt.size and bool(upload.record)


async def has_ended_upload(upload: OpenUpload, attempt: Attempt) -> bool:
    """For an upload that is gone: whether it was this attempt's abort that ended it."""
    records = upload.records
    if claim := await records.read_claim():
        return claim.part_list == attempt.part_list
    # The abort's reply was lost. Whoever else could have ended it has left a record first.
    if any(other.part_list != attempt.part_list for other in await records.all_attempts()):
        return False
    return not await records.has_abort() and await records.read_upload() is not None


async def _nothing() -> AsyncIterator[Buffer]:
    yield b""


class EmptyMerge(Put):
    def __init__(
        self,
        upload: OpenUpload,
        request: CompleteRequest,
        attempt: Attempt,
        *,
        has_ended: bool = False,
    ) -> None:
        assert upload.record
        attributes, content = upload.record.object_attributes(), Content(0, _nothing(), Digests())
        super().__init__(upload.bucket, upload.upload.key, attributes, request.condition, content)
        self.upload_id = upload.upload.id
        self._upload = upload
        self._name = request.name
        self._attempt = attempt
        self._has_ended = has_ended
        self._made_already: Written | None = None

    async def judge_condition(self) -> None:
        before = await self.look_before()
        if before.info and verdict.has_marker(self._upload, before.info):
            self._made_already = written_as(before.info)
        elif self.condition.create_only or self.lease.is_lock:  # before the upload is given up
            await conditions.judge(self.bucket, self.ref.key, self.condition, before)

    async def write_records(self) -> None:
        if not self._has_ended:
            await record_attempt(
                self._upload, self._attempt, self._name, None, self.check_is_wanted
            )
            await self._end_upload()
        elif await self._upload.records.read_result():
            raise S3Error("NoSuchUpload")  # a duplicate has finished, and its result answers this

    async def carry_out(self) -> Written:
        return self._made_already or await super().carry_out()

    async def confirm(self, result: Written) -> Written:
        return await record_success(self._upload, self._attempt, result)

    async def _end_upload(self) -> None:
        """NoSuchUpload means a rival or this abort's own first try: it goes on as a repeat."""
        bucket, upload = self.bucket, self._upload
        await bucket.run(bucket.dialect.abort_upload(upload.upload))
        with suppress(S3Error):  # needed only if this process dies while there are rivals
            await upload.records.write_claim(Claim(part_list=self._attempt.part_list))

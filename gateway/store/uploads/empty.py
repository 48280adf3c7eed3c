"""Completing an upload of empty parts, where the vendor may refuse to merge them.

A put makes the object instead. But first the upload is aborted at the vendor. Only one abort or
merge of an upload can succeed, so that decides between rivals as a merge would.
"""

import time
from collections.abc import AsyncIterator
from contextlib import suppress

from gateway.s3.checksums import Digests
from gateway.s3.errors import S3Error
from gateway.s3.model import Buffer, Written
from gateway.store.backend.content import Content
from gateway.store.commit import conditions
from gateway.store.commit.held_key import HeldKey
from gateway.store.commit.intents import Work
from gateway.store.commit.protocol import commit
from gateway.store.commit.sending import OutcomeUnknown
from gateway.store.proof.open_upload import OpenUpload
from gateway.store.proof.recording import as_shown, record_attempt
from gateway.store.proof.verdict import has_marker
from gateway.store.records.formats import Attempt, Claim
from gateway.store.uploads import checks
from gateway.store.uploads.lifecycle import send_abort
from gateway.store.uploads.merge import confirm_merge
from gateway.store.uploads.request import CompleteRequest
from gateway.store.writes.damage import check_put
from gateway.store.writes.puts import Put, watch_write
from gateway.upstream import caller


class _Overtaken(S3Error):
    """A duplicate has put the object meanwhile."""


def needs_a_put(upload: OpenUpload, attempt: Attempt) -> bool:
    return upload.bucket.can.may_refuse_empty_parts and not attempt.size and bool(upload.record)


async def finish(upload: OpenUpload, request: CompleteRequest) -> Written | None:
    """Puts the object, if a request like this one has ended the upload and not got that far."""
    if not upload.bucket.can.may_refuse_empty_parts:
        return None
    attempt = await upload.records.read_attempt(request.name)
    if not (attempt and needs_a_put(upload, attempt) and await _has_ended_upload(upload, attempt)):
        return None
    await checks.check_repeat(upload, request, attempt)
    with suppress(_Overtaken):
        return await commit(_BelatedPut(upload, request, attempt, checked_for=None))
    return None


async def _has_ended_upload(upload: OpenUpload, attempt: Attempt) -> bool:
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
        checked_for: caller.Caller | None,
    ) -> None:
        assert upload.record
        attributes, content = upload.record.object_attributes(), Content(0, _nothing(), Digests())
        super().__init__(upload.bucket, upload.upload.key, attributes, request.condition, content)
        self.upload_id = upload.upload.id
        self._upload = upload
        self._name = request.name
        self._attempt = attempt
        self._checked_for = checked_for

    async def judge(self, held: HeldKey) -> None:
        await held.before()
        await self.bucket.check_upload_is_open(self._upload.upload)  # so that is not its own object
        await self._judge_condition(held)

    async def write_records(self, held: HeldKey) -> None:
        upload = self._upload
        self._attempt.before = (await held.before()).fingerprint
        await record_attempt(held, upload, self._attempt, self._name)
        with caller.acting_for(self._checked_for):  # a part may have been replaced since the check
            await send_abort(self.bucket, upload.upload)
        with suppress(S3Error):  # needed only if this process dies while there are rivals
            await upload.records.write_claim(Claim(part_list=self._attempt.part_list))

    async def carry_out(self, held: HeldKey) -> Written:
        work = Work(self.bucket.backend.slow_seconds, self._upload, self._name)
        witness = await watch_write(held, self._marker, 0, self._attributes)
        try:
            return await held.send_with_intent(self._transfer, witness, work)
        except OutcomeUnknown as error:
            # Unlike a merge, a put could land twice. So this request sends no other.
            raise S3Error(error.code, error.message) from None

    async def confirm(self, held: HeldKey, result: Written) -> Written:
        await check_put(held, self._transfer, result)
        if not await confirm_merge(held, self.condition, self._upload, self._attempt, result):
            raise S3Error("ServiceUnavailable", "The upload's result could not be recorded.")
        return as_shown(self._upload, self._attempt, result)

    async def _judge_condition(self, held: HeldKey) -> None:
        if self.condition.create_only or (self.condition and held.lease):
            await conditions.judge(held, self.condition)  # while the upload can still be kept


class _BelatedPut(EmptyMerge):
    async def judge(self, held: HeldKey) -> None:
        state, attempt = await held.before(), self._attempt
        if await self._upload.records.read_result() or (
            state.info and has_marker(self._upload, state.info)
        ):
            raise _Overtaken("NoSuchUpload")
        # Until an intent's deadline, a put that has landed is recorded before it is replaced.
        is_covered = held.lease and time.time() < attempt.started + self.bucket.backend.slow_seconds
        if not is_covered and attempt.before and not state.is_unchanged_since(attempt.before):
            # The first put may have landed and been replaced. A second would undo that write.
            raise S3Error("NoSuchUpload")
        await self._judge_condition(held)

    async def write_records(self, held: HeldKey) -> None:
        return

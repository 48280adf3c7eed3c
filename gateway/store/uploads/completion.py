"""One Complete from start to end, shared by all duplicates of its request in this process."""

import asyncio
import time
from collections.abc import Hashable

from gateway.s3.errors import S3Error
from gateway.s3.model import NO_ENCRYPTION, Written
from gateway.store.backend.bucket import Bucket
from gateway.store.commit import conditions
from gateway.store.commit.key_lock import KeyBusy
from gateway.store.commit.protocol import commit
from gateway.store.listings.wait import Effect, ListingWait
from gateway.store.proof.open_upload import OpenUpload
from gateway.store.uploads import checks, empty
from gateway.store.uploads.merge import MAX_FAILED_MERGES, Merge, State, merge_failed
from gateway.store.uploads.request import CompleteRequest
from gateway.store.uploads.waiting import await_proof, look_for_proof
from gateway.upstream import caller


class Completion:
    """It belongs to the server, so that a merge that was sent is seen through to its end."""

    def __init__(self, bucket: Bucket, request: CompleteRequest) -> None:
        self.encryption = NO_ENCRYPTION
        self.is_recovered = False  # the answer comes from proof, not from the vendor's word
        self.callers: list[caller.Caller | None] = []
        self._bucket = bucket
        self._request = request
        self.task = asyncio.create_task(self._run())

    async def is_waiting(self) -> bool:
        for each in self.callers:  # including any that join meanwhile
            if each is None or await each.is_waiting():
                return True
        return False

    async def _run(self) -> Written:
        caller.current_caller.set(self)
        await conditions.check_can_be_kept(self._bucket, self._request.condition)
        upload = await OpenUpload.load(self._bucket, self._request.upload)
        self.encryption = upload.encryption
        for _ in range(MAX_FAILED_MERGES):
            try:
                if written := await self._complete(upload) or await self._repeat(upload):
                    return written
            except caller.CallerGone:
                if not await self.is_waiting():  # a retry may have joined since
                    raise
        raise merge_failed()

    async def _complete(self, upload: OpenUpload) -> Written | None:
        """None if the upload ended before this request could send a merge."""
        merge = None
        try:
            attempt, parts = await checks.draft_attempt(upload, self._request)
            if empty.needs_a_put(upload, attempt):
                return await commit(empty.EmptyMerge(upload, self._request, attempt))
            deadline = time.time() + self._bucket.backend.slow_seconds
            while True:
                merge = Merge(upload, self._request, attempt, parts)
                try:
                    written = await commit(merge)
                except KeyBusy as busy:
                    # Another replica is merging this very upload, which is worth waiting for.
                    if (
                        not busy.is_own_merge
                        or time.time() > deadline
                        or not await upload.is_open()
                    ):
                        raise
                    await caller.check_caller_waits()
                else:
                    self.is_recovered = merge.state is State.PROVEN
                    return written
        except S3Error as error:
            if merge and merge.state:
                raise
            # A duplicate that has won shows as a missing upload or part, or as a failed condition.
            if error.code == "NoSuchUpload" or await upload.is_known_to_be_gone():
                return None
            raise

    async def _repeat(self, upload: OpenUpload) -> Written | None:
        """The result of an earlier request like this one. None if the upload is open again."""
        request = self._request
        written = await self._finish_empty(upload) or await await_proof(upload, request)
        if written:
            self.is_recovered = True
            # Whoever merged it may not have lived to see it listed.
            effect = Effect.of_write(request.upload.key, written)
            await ListingWait(self._bucket, is_repeat=True).until_shown([effect])
        return written

    async def _finish_empty(self, upload: OpenUpload) -> Written | None:
        """An empty upload may have been ended by a request that did not get to put the object."""
        request = self._request
        if not self._bucket.can.may_refuse_empty_parts:
            return None
        if written := await look_for_proof(upload, request):
            return written
        attempt = await upload.records.read_attempt(request.name)
        if not (
            attempt
            and empty.needs_a_put(upload, attempt)
            and await empty.has_ended_upload(upload, attempt)
        ):
            return None
        await checks.check_repeat(upload, request, attempt)
        try:
            return await commit(empty.EmptyMerge(upload, request, attempt, has_ended=True))
        except S3Error:
            if written := await look_for_proof(upload, request):
                return written
            raise


class Completions:
    def __init__(self) -> None:
        self._running: dict[Hashable, Completion] = {}

    def tasks(self) -> list[asyncio.Task[Written]]:
        return [each.task for each in self._running.values()]

    def join(self, bucket: Bucket, request: CompleteRequest) -> Completion:
        """Starts the Complete, unless a duplicate of it is running."""
        identity = bucket.backend.name, request
        completion = self._running.get(identity)
        if completion is None or completion.task.done():
            completion = self._running[identity] = Completion(bucket, request)
            completion.task.add_done_callback(lambda task: self._forget(identity, task))
        completion.callers.append(caller.current_caller.get())
        return completion

    def _forget(self, identity: Hashable, task: asyncio.Task[Written]) -> None:
        if (current := self._running.get(identity)) and current.task is task:
            del self._running[identity]

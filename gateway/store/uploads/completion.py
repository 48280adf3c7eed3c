"""One Complete from start to end, shared by all duplicates of its request in this process."""

import asyncio
import itertools
import math
from collections.abc import Hashable
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial

from gateway import clock, logs, metrics
from gateway.cycles import drop_tracebacks
from gateway.dialects.faults import Outcome, VendorError
from gateway.s3.errors import S3Error
from gateway.s3.model import NO_ENCRYPTION, Part, Written
from gateway.store.backend.bucket import Bucket
from gateway.store.commit import conditions
from gateway.store.commit.intents import check_intent_was_kept, remove_intent_of
from gateway.store.commit.key_lock import KeyBusy
from gateway.store.commit.protocol import commit
from gateway.store.commit.sending import OutcomeUnknown, no_refusals
from gateway.store.commit.tries import Sight, Step, next_step
from gateway.store.listings.wait import Effect, ListingWait
from gateway.store.proof.open_upload import OpenUpload
from gateway.store.proof.outcome import Undecidable, find_result
from gateway.store.records.formats import Attempt
from gateway.store.uploads import checks, empty
from gateway.store.uploads.merge import Merge, MergeBusy, PartsCopiedAgain
from gateway.store.uploads.request import CompleteRequest
from gateway.upstream import backoff, between_looks, caller

MAX_FAILED_MERGES = 4
MAX_FAILED_LOOKS = 8


def _may_pass(failure: S3Error) -> bool:
    """Whether another try could go better, should the upload turn out to be open."""
    if isinstance(failure, KeyBusy):
        return failure.is_own_merge  # another replica's merge of this upload is worth the wait
    return isinstance(failure, OutcomeUnknown | MergeBusy) or failure.code == "NoSuchUpload"


@dataclass(eq=False)
class Asker:
    """One of the duplicate requests."""

    request: CompleteRequest
    client: caller.Caller | None = field(default_factory=caller.current_caller.get)
    refusal: asyncio.Future[S3Error] = field(default_factory=asyncio.Future)
    announced_version: str = ""  # the id that its reply has named before the outcome was known


class _Askers(list[Asker]):
    async def is_waiting(self) -> bool:
        for each in self:  # including any that join meanwhile
            if each.client is None or await each.client.is_waiting():
                return True
        return False

    def is_present(self) -> bool:
        return any(each.client is None or each.client.is_present() for each in reversed(self))

    def seconds_to_status(self) -> float:
        waits = (each.client.seconds_to_status() for each in self if each.client)
        return min(waits, default=math.inf)


class Completion:
    """It belongs to the server, so that a merge that was sent is seen through to its end.

    The parts or the key may change at any time. So a check speaks only for the requests that came
    before it. A later one does not share its refusal, and has a merge sent on the strength of it
    only if the vendor checks the parts again, and what was seen of the key is locked or irrelevant.
    """

    def __init__(self, bucket: Bucket) -> None:
        self.encryption = NO_ENCRYPTION
        self.is_recovered = False  # the answer comes from proof, not from the vendor's word
        self.askers = _Askers()
        self._bucket = bucket
        self._began = clock.now()
        self._is_at_own_merge = False
        self._checked_for = _Askers()
        self._checked: tuple[Attempt, list[Part]] | None = None
        self._unknown_tries: list[Outcome] = []
        self._coming_version = ""  # as the vendor has named it, for a merge that has not failed
        self.task = asyncio.create_task(self._run())

    def age_if_joinable(self) -> float:
        """Infinite unless a repeat of the request would take up the work where it stands.

        Also for another task's merge, which may be of any age.
        """
        is_joinable = self._bucket.records.enabled and self._is_at_own_merge
        return clock.now() - self._began if is_joinable else math.inf

    def announce_version(self, asker: Asker) -> str:
        """For a reply whose headers cannot wait. It will succeed only with this id, if any."""
        asker.announced_version = self._coming_version
        return self._coming_version

    async def answer(self, asker: Asker) -> Written:
        await asyncio.wait((self.task, asker.refusal), return_when=asyncio.FIRST_COMPLETED)
        if asker.refusal.done():
            raise asker.refusal.result()
        written = self.task.result()
        if asker.announced_version not in ("", written.version_id or "null"):
            message = "The version id of this reply is void. Repeat the request for the right one."
            raise S3Error("InternalError", message)
        return written

    @property
    def _request(self) -> CompleteRequest:
        return self.askers[0].request

    async def _run(self) -> Written:
        caller.current_caller.set(self.askers)
        try:
            return await self._take_turns()
        except (S3Error, MemoryError):
            raise
        except Exception as bug:  # here, since a task gives its traceback to one asker only
            logs.unexpected(bug)
            raise S3Error("InternalError") from None
        finally:
            # Timers keep a copy of the context, even cancelled ones, and a list can be megabytes.
            self.askers.clear()
            self._checked_for.clear()

    async def _take_turns(self) -> Written:
        upload, turns = None, itertools.count()
        while True:
            if self._checked_for != self.askers:
                self._checked, self._checked_for = None, _Askers(self.askers)
            pause = backoff(turn := next(turns), first=0.2)
            try:
                upload = upload or await self._load()
                if written := await self._try(upload, turn, pause):
                    return written
            except S3Error as error:
                promises_nothing = error.status >= 500 or isinstance(error, KeyBusy)
                if promises_nothing or self._checked_for == self.askers:
                    raise
                for each in self._checked_for:
                    each.refusal.set_result(error)
                    self.askers.remove(each)
            else:
                metrics.retries(self._bucket.backend.name).inc()
                await asyncio.sleep(pause)

    async def _load(self) -> OpenUpload:
        await conditions.check_can_be_kept(self._bucket, self._request.condition)
        upload = await OpenUpload.load(self._bucket, self._request.upload)
        self.encryption = upload.encryption
        return upload

    async def _try(self, upload: OpenUpload, turn: int, pause: float) -> Written | None:
        """One merge, and if that fails a look at the upload. None if it is to be tried again."""
        tries, began = self._unknown_tries, clock.now()
        try:
            return await self._merge(upload, is_first=turn == 0)
        except caller.CallerGone:
            raise
        except S3Error as error:
            failure, may_pass = error, _may_pass(error)
            drop_tracebacks(error)
        if isinstance(failure, OutcomeUnknown):
            tries.append(Outcome.OPEN if failure.can_land else Outcome.OVER)
        self._is_at_own_merge &= bool(tries)
        if isinstance(failure, PartsCopiedAgain):
            self._checked, upload.copied_parts = None, {}
        if failure.status in (500, 503) and not may_pass:
            raise failure  # it promises nothing, and so needs no look
        # A duplicate that has won shows as a missing upload or part, or as a failed condition.
        with no_refusals() if tries else nullcontext():
            # A store may go on listing an upload that the gateway knows to be merged.
            is_merged = failure.code == "InvalidPart" and await upload.records.read_result()
            gone_at = began if failure.code == "NoSuchUpload" or is_merged else None
            if written := await self._await_result(upload, gone_at):
                return written

        deadline = self._began + self._bucket.backend.slow_seconds
        may_pass &= len(tries) < MAX_FAILED_MERGES and clock.now() < deadline
        # After one lost reply the merge may well be running, and only another try shows that.
        if isinstance(failure, OutcomeUnknown) and not (failure.is_reply_lost and len(tries) == 1):
            may_pass &= caller.has_time_to_retry(clock.now() - began, pause)
        if isinstance(failure, OutcomeUnknown) and not failure.can_land:
            self._coming_version = ""
            # Another merge would store the object for a client that has to be told of a failure.
            may_pass &= all(each.announced_version in ("", "null") for each in self.askers)
        if isinstance(failure, OutcomeUnknown):
            may_pass = may_pass and self._budget_allows_retry()
        step = next_step(tries, Sight.NO_CHANGE, False, ends_upload=True, may_send_again=may_pass)
        if step is Step.GIVE_UP:
            raise OutcomeUnknown(failure)
        if step is Step.FAIL:
            raise MergeBusy() if failure.code == "NoSuchUpload" else failure
        await caller.check_caller_waits()
        return None

    async def _merge(self, upload: OpenUpload, *, is_first: bool) -> Written:
        request = self._request
        self._checked = self._checked or await checks.draft_attempt(upload, request)
        self._is_at_own_merge |= is_first
        attempt, parts = self._checked
        if empty.needs_a_put(upload, attempt):
            return await commit(empty.EmptyMerge(upload, request, attempt, self._checked_for))
        vendor_checks_parts = not upload.is_staged and parts == request.parts
        depends_on_key = request.condition or not upload.marker  # its proof uses the old object
        holds_for_all = vendor_checks_parts and (self._bucket.locks or not depends_on_key)
        with caller.acting_for(self.askers if holds_for_all else self._checked_for):
            return await commit(Merge(upload, request, attempt, parts, self._note_version))

    def _budget_allows_retry(self) -> bool:
        return self._bucket.backend.upstream.budget.allows_retry(self._bucket.name)

    def _note_version(self, version_id: str) -> None:
        self._coming_version = version_id

    async def _await_result(self, upload: OpenUpload, gone_at: float | None) -> Written | None:
        """None if the upload is open. A running merge can hide it, so this may take as long."""
        failed_looks = 0
        for looks in itertools.count():
            began, pause = clock.now(), backoff(looks, longest=2)
            try:
                if looks or gone_at is None:
                    gone_at = clock.now()
                    if await upload.is_open():
                        break
                if self._unknown_tries and not upload.records.enabled:
                    raise Undecidable
                if written := await self._result(upload, gone_at):
                    self.is_recovered = True
                    return written
            except VendorError as error:
                failed_looks += 1
                if not error.transient or failed_looks == MAX_FAILED_LOOKS:
                    raise
                if not caller.has_time_to_retry(clock.now() - began, pause):
                    raise
                if not self._budget_allows_retry():
                    raise
            await between_looks(pause)
        return None

    async def _result(self, upload: OpenUpload, gone_at: float) -> Written | None:
        """None if it may yet come. Raises once it is clear that it will not."""
        request = self._request
        check = partial(check_intent_was_kept, upload, request.condition)
        success = await find_result(upload, gone_at, request.name, request.customer_key, check)
        if success is None:
            return await empty.finish(upload, request)
        await checks.check_repeat(upload, request, success.attempt)
        await conditions.check_was_kept(self._bucket, request.condition, success.written)
        if success.is_recorded:
            await remove_intent_of(self._bucket, request.upload)
        self._note_version(success.written.version_id)
        # Whoever merged it may not have lived to see it listed.
        effect = Effect.of_write(request.upload.key, success.written)
        await ListingWait(self._bucket, is_repeat=True).until_shown([effect])
        return success.written


class Completions:
    def __init__(self) -> None:
        self._running: dict[Hashable, Completion] = {}

    def tasks(self) -> list[asyncio.Task[Written]]:
        return [each.task for each in self._running.values()]

    def join(self, bucket: Bucket, asker: Asker) -> Completion:
        """Starts the Complete, unless a duplicate of it is running."""
        identity = bucket.backend.name, asker.request
        completion = self._running.get(identity)
        if completion is None or completion.task.done():
            completion = self._running[identity] = Completion(bucket)
            completion.task.add_done_callback(lambda task: self._forget(identity, task))
        completion.askers.append(asker)
        return completion

    def _forget(self, identity: Hashable, task: asyncio.Task[Written]) -> None:
        if (current := self._running.get(identity)) and current.task is task:
            del self._running[identity]

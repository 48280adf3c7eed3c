"""Changes that one vendor call commits, and what to do when its answer is lost."""

import asyncio
from abc import abstractmethod
from typing import TypeVar

from gateway import metrics
from gateway.dialects.faults import VendorError
from gateway.s3.conditions import precondition_failed
from gateway.s3.errors import S3Error
from gateway.s3.model import Attributes, ObjectInfo
from gateway.store.backend.key_state import KeyState
from gateway.store.commit.change import Change
from gateway.upstream import backoff, caller

T = TypeVar("T")


class OneCallChange(Change[T]):
    open_calls = 0  # sent, and neither answered nor seen to have landed
    _has_answered_doubt = False  # a try is over, and may have been carried out

    @abstractmethod
    async def send(self) -> T:
        """One try, within the lease's window."""

    @abstractmethod
    def result_in(self, state: KeyState) -> T | None:
        """The result, if `state` is what this change would leave."""

    async def carry_out(self) -> T:
        backend = self.bucket.backend
        doubt: VendorError | None = None  # the failure of a try that may have been carried out
        tries, self._first_sent = 0, backend.upstream.vendor_time()
        while True:
            try:
                return await self.send()
            except VendorError as error:
                failure, tries = error, tries + 1
            if failure.may_have_happened:
                doubt = failure
            if self.is_left_open(failure):
                self.open_calls += 1
                self.lease.expect_late_call()
            elif failure.may_have_happened:
                self._has_answered_doubt = True
            if doubt and self._knows_what_it_replaces() and (result := await self._find()):
                return result
            if tries >= backend.settings.attempts or not self._may_resend(failure, doubt):
                return await self._settle(failure, doubt)
            metrics.retries(backend.name).inc()
            await asyncio.sleep(backoff(tries - 1))

    @property
    def can_resend(self) -> bool:
        return True

    @property
    def may_have_landed(self) -> bool:
        return bool(self.open_calls) or self._has_answered_doubt

    def is_recent(self, info: ObjectInfo, attributes: Attributes) -> bool:
        """An older object with the same bytes could differ in what a HEAD does not show."""
        return info.modified >= int(self._first_sent) and not (attributes.acl or attributes.tags)

    def is_left_open(self, failure: VendorError) -> bool:
        return failure.may_still_happen

    def _may_resend(self, failure: VendorError, doubt: VendorError | None) -> bool:
        # Without a lock, a repeat would be refused for its own first success.
        is_safe = not (doubt and self.condition) or self.lease.is_lock
        # A call that never left has been tried again already.
        return self.can_resend and is_safe and failure.transient and not failure.never_sent

    async def _settle(self, failure: VendorError, doubt: VendorError | None) -> T:
        if doubt is None:
            raise self.explained(failure)
        # A refusal that follows a doubt may be a refusal of the change's own first success.
        is_refusal = failure.is_immutable or failure.code in ("PreconditionFailed", "NoSuchKey")
        looks = 0
        while is_refusal or self.lease.is_lock:
            is_last_look = not self.lease.awaits_late_call()
            if result := await self._find():
                return result
            if is_last_look:
                break
            await caller.check_caller_waits()
            await asyncio.sleep(backoff(looks, longest=1))
            looks += 1
        raise failure if failure.is_immutable or not is_refusal else doubt

    def explained(self, refusal: VendorError) -> S3Error:
        """The vendor's guard does not say which condition failed, and S3 does."""
        if refusal.code != "PreconditionFailed":
            return refusal
        return precondition_failed("If-Match" if self.condition.if_match else "If-None-Match")

    def _knows_what_it_replaces(self) -> bool:
        return self.lease.is_lock and self.before is not None

    async def _find(self) -> T | None:
        try:
            state = await self.look()
        except VendorError:
            return None
        if self.lease.is_lock and not self.lease.is_unbroken():
            return None  # it could be another writer's
        if self.before and self.before.fingerprint == state.fingerprint:
            return None
        result = self.result_in(state)
        is_an_open_call = self.open_calls and not self._has_answered_doubt
        if result and is_an_open_call and self._knows_what_it_replaces():
            self.open_calls -= 1
            self.lease.late_call_landed()
        return result

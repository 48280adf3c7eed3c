"""A change to one key, as the steps that `commit` takes in order."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import AbstractAsyncContextManager, nullcontext
from typing import Generic, TypeVar

from gateway.s3.model import NO_ENCRYPTION, UNCONDITIONAL, Encryption, ObjectRef, WriteCondition
from gateway.store.backend.bucket import Bucket
from gateway.store.backend.key_state import KeyState
from gateway.store.commit import conditions
from gateway.store.listings.wait import Effect
from gateway.store.locks.lease import NO_LEASE, Lease
from gateway.upstream import caller

T = TypeVar("T")


class Change(ABC, Generic[T]):
    upload_id = ""  # if it completes an upload

    def __init__(
        self,
        bucket: Bucket,
        ref: ObjectRef,
        condition: WriteCondition = UNCONDITIONAL,
        customer_key: Encryption = NO_ENCRYPTION,
    ) -> None:
        self.bucket = bucket
        self.ref = ref
        self.condition = condition
        self.customer_key = customer_key
        self.lease: Lease = NO_LEASE
        self.before: KeyState | None = None  # None until some step has needed to look

    def streamed(self) -> AbstractAsyncContextManager[object]:
        return nullcontext()

    async def judge_condition(self) -> None:
        if self.condition and self.lease.is_lock:
            await conditions.judge(
                self.bucket, self.ref.key, self.condition, await self.look_before()
            )

    async def write_records(self) -> None:
        return

    @abstractmethod
    async def carry_out(self) -> T:
        """Commits at the vendor, and finds out what happened if no answer comes."""

    async def confirm(self, result: T) -> T:
        return result

    async def tidy(self) -> None:
        return

    def keys_to_watch(self) -> Mapping[str, KeyState | None]:
        """Keys whose rows in a listing are worth a look before the change, with their states.

        A conditional write often brings back what the key held a moment ago, as a lock file does.
        """
        return {self.ref.key: self.before} if self.condition else {}

    def effects(self, result: T) -> Sequence[Effect]:
        return ()

    async def look(self) -> KeyState:
        return await KeyState.read(self.bucket, self.ref, self.customer_key)

    async def look_before(self) -> KeyState:
        if self.before is None:
            self.before = await self.look()
        return self.before

    async def check_is_wanted(self) -> None:
        await self.lease.window()
        await caller.check_caller_waits()

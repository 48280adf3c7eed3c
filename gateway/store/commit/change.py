"""A change to one key, as the steps that `commit` takes in order."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import AbstractAsyncContextManager, nullcontext
from typing import Generic, TypeVar

from gateway.s3.model import NO_ENCRYPTION, UNCONDITIONAL, Encryption, ObjectRef, WriteCondition
from gateway.store.backend.bucket import Bucket
from gateway.store.backend.key_state import KeyState
from gateway.store.commit import conditions
from gateway.store.commit.held_key import HeldKey
from gateway.store.listings.wait import Effect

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

    def streamed(self) -> AbstractAsyncContextManager[object]:
        return nullcontext()

    async def judge(self, held: HeldKey) -> None:
        """Raises unless the change may go ahead. Without a lock, the vendor judges conditions."""
        if self.condition and held.lease:
            await conditions.judge(held, self.condition)

    async def write_records(self, held: HeldKey) -> None:
        return

    @abstractmethod
    async def carry_out(self, held: HeldKey) -> T:
        """Sends the call that commits, through `held`."""

    async def confirm(self, held: HeldKey, result: T) -> T:
        return result

    async def tidy(self) -> None:
        return

    def keys_to_watch(self, held: HeldKey) -> Mapping[str, KeyState | None]:
        """Keys whose rows in a listing are worth a look before the change, with their states.

        A conditional write often brings back what the key held a moment ago, as a lock file does.
        """
        return {self.ref.key: held.known_before} if self.condition else {}

    def effects(self, result: T) -> Sequence[Effect]:
        return ()

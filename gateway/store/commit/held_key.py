"""A key between steps 2 and 7: what a change may look at and send meanwhile."""

import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from gateway import clock
from gateway.dialects.wire import Call, Window
from gateway.s3.errors import S3Error
from gateway.s3.model import Encryption, ObjectRef
from gateway.store.backend.bucket import Bucket
from gateway.store.backend.content import Transfer
from gateway.store.backend.key_state import KeyState, Witness
from gateway.store.commit.intents import Intent, Work
from gateway.store.commit.sending import OutcomeUnknown, send
from gateway.store.locks.lease import Lease
from gateway.store.proof.open_upload import OpenUpload
from gateway.store.records.formats import Result

S = TypeVar("S")
T = TypeVar("T")


@dataclass(slots=True)
class HeldKey:
    bucket: Bucket
    ref: ObjectRef
    customer_key: Encryption
    lease: Lease | None  # None in a bucket without locks
    known_before: KeyState | None = None  # None until some step has needed to look

    async def look(self) -> KeyState:
        return await KeyState.read(self.bucket, self.ref, self.customer_key)

    async def before(self) -> KeyState:
        if self.known_before is None:
            self.known_before = await self.look()
        return self.known_before

    async def check_lock_is_kept(self) -> None:
        if self.lease:
            await self.lease.check_is_kept()

    async def watch(
        self, read: Callable[[], Awaitable[S]], result_in: Callable[[S], T | None]
    ) -> Witness[S, T] | None:
        """None without a lock, or if the read fails. A try that is lost then stays unknown."""
        try:
            return Witness(await read(), read, result_in) if self.lease else None
        except S3Error as error:
            budget = self.bucket.backend.upstream.budget
            if error.code == "SlowDown" and budget.is_spent(self.bucket.name):
                raise  # to go on would be this request's second try
            return None

    async def watch_key(self, result_in: Callable[[KeyState], T | None]) -> Witness[Any, T] | None:
        witness = await self.watch(self.before, result_in)
        return witness and witness._replace(read=self.look)

    def send(
        self, call: Call[T] | Transfer[T], witness: Witness[Any, T] | None = None
    ) -> Awaitable[T]:
        return send(self.bucket, call, self.lease, witness)

    async def send_with_intent(
        self, call: Call[T] | Transfer[T], witness: Witness[Any, T] | None, work: Work
    ) -> T:
        """After a success the intent stays until `end_intent`."""
        lease, upload, is_slow = self.lease, work.upload, isinstance(call, Call) and call.slow
        if lease is None:
            return await send(self.bucket, call, None, witness, prepare=work.prepare)
        # The next writer will look without the customer's key.
        look = KeyState.read(self.bucket, self.ref) if self.customer_key else self.before()
        intent = Intent.of(self.bucket, self.ref.key, await look, work)
        intent.can_land = is_slow  # any other call is over when the lease is
        # An earlier try of the same upload may be running still, and then the intent must stay.
        earlier = None if await lease.has_lost_intent() else Intent.from_text(lease.intent)

        async def announce(window: Window) -> float:
            deadline = time.time() + window.ends - clock.now() + work.seconds
            intent.deadline = max(deadline, earlier.deadline if earlier else 0)
            await lease.write_intent(intent.text())
            return work.seconds if is_slow else 0

        try:
            return await send(self.bucket, call, lease, witness, announce, work.prepare)
        except S3Error as error:
            with suppress(S3Error):  # an intent that stays is only more careful than it need be
                if not earlier and await _has_come_to_nothing(error, upload):
                    await lease.write_intent("")
            raise

    async def end_intent(self, unrecorded: Result | None = None) -> None:
        """After a success. A result that could not be recorded is left to the next writer."""
        if self.lease and (intent := Intent.from_text(self.lease.intent)):
            intent.can_land, intent.result = False, unrecorded
            with suppress(S3Error):  # then the next writer finds out for itself
                await self.lease.write_intent(intent.text() if unrecorded else "")


async def _has_come_to_nothing(failure: S3Error, upload: OpenUpload | None) -> bool:
    if not isinstance(failure, OutcomeUnknown):
        return True
    # An upload that is gone may be merged, or hidden by its merge.
    return not failure.can_land and (upload is None or await upload.is_open())

"""The one function that sends a change to the vendor, be it to a key, an upload or a bucket."""

import asyncio
import itertools
import math
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeVar, cast

from gateway import clock, metrics
from gateway.cycles import drop_tracebacks
from gateway.dialects.faults import Fault, Outcome, VendorError, fault_error
from gateway.dialects.wire import Call, Window
from gateway.s3.errors import S3Error
from gateway.store.backend.bucket import Bucket
from gateway.store.backend.content import Transfer
from gateway.store.backend.key_state import Witness
from gateway.store.commit.tries import Sight, Step, next_step
from gateway.store.locks.lease import Lease, Leases
from gateway.upstream import backoff, between_looks, caller
from gateway.upstream.delays import IDLE_FACTOR

T = TypeVar("T")

_SILENCE_CHECK_SECONDS = 1
_NO_REPLY = (Fault.CUT, Fault.TIMEOUT)
_END_AN_UPLOAD = ("CompleteMultipartUpload", "AbortMultipartUpload")


class OutcomeUnknown(S3Error):
    """The change may have landed. Clients retry this answer."""

    def __init__(self, cause: S3Error, can_land: bool = False) -> None:
        later = S3Error("ServiceUnavailable", f"The write may have landed; then came {cause.code}.")
        shown = cause if cause.status in (500, 503) else later
        super().__init__(shown.code, shown.message)
        self.can_land = can_land
        self.is_reply_lost = isinstance(cause, VendorError) and cause.fault in _NO_REPLY


@contextmanager
def no_refusals() -> Iterator[None]:
    """For calls after a change that may have landed. A 4xx would say that it has not."""
    try:
        yield
    except VendorError as error:
        raise OutcomeUnknown(error) from None


async def send(
    bucket: Bucket,
    call: Call[T] | Transfer[T],
    lease: Lease | Leases | None = None,
    witness: Witness[Any, T] | None = None,
    announce: Callable[[Window], Awaitable[float]] | None = None,
    prepare: Callable[[], Awaitable[None]] | None = None,
) -> T:
    """Raises OutcomeUnknown if the change may have landed, and any other error only if it has not.

    Under a lock it ends only once no try can still land, unless the call ends an upload.
    `announce` comes before each try under a lock, and returns how long the vendor may work on it.
    `prepare` is the last thing before each try, with a lock or without.
    """
    backend, tries = bucket.backend, list[Outcome]()
    start = call.finish if isinstance(call, Transfer) else partial(backend.upstream.run, call)
    most_tries = backend.settings.attempts if isinstance(call, Call) or call.is_buffered else 1
    ends_upload = isinstance(call, Call) and call.name in _END_AN_UPLOAD
    budget, target = backend.upstream.budget, (call if isinstance(call, Call) else call.call).bucket
    while True:
        window = await lease.window() if lease else None
        work_seconds = await announce(window) if announce and window else 0
        lands_by = window.ends + work_seconds if window else math.inf
        if prepare:
            await prepare()
        sent = clock.now()
        try:
            reply = start(window)
            return await (_await_reply(reply, lease, witness, lands_by) if lease else reply)
        except VendorError as error:
            failure = error
            drop_tracebacks(error)
        pause = backoff(len(tries))
        tries.append(failure.outcome)
        has_tries_left = failure.transient and len(tries) < most_tries
        if lease:
            lands_by = min(lands_by, clock.now() + lease.call_seconds + work_seconds)

        for looks in itertools.count():
            if tries[-1] is Outcome.OPEN and clock.now() >= lands_by:
                tries[-1] = Outcome.OVER
            sight, result = await _look(witness if tries[-1].is_unknown else None)
            has_lock = lease is not None and lease.is_unbroken()
            may_send_again = has_tries_left and caller.has_time_to_retry(clock.now() - sent, pause)
            step = next_step(tries, sight, has_lock, ends_upload, may_send_again)
            if step is Step.SEND_AGAIN and not budget.allows_retry(target):
                step = next_step(tries, sight, has_lock, ends_upload, False)
            if step is not Step.LOOK_AGAIN or not lease:
                break
            left = max(lands_by - clock.now(), 0.001)
            await between_looks(backoff(looks, longest=1), left, lease.is_awaited)
            await budget.while_spent(target, lands_by)  # only the last look is indispensable

        if step is Step.SUCCEED:
            return cast(T, result)
        if step is not Step.SEND_AGAIN:
            if step is not Step.FAIL:
                raise OutcomeUnknown(failure, Outcome.OPEN in tries)
            try:
                raise failure
            finally:
                del failure  # it would form a cycle with this frame
        metrics.retries(backend.name).inc()
        await asyncio.sleep(pause)
        if lease:
            await lease.check_is_kept()


async def _await_reply(
    reply: Awaitable[T], lease: Lease | Leases, witness: Witness[Any, T] | None, lands_by: float
) -> T:
    """A vendor that stays silent must not keep the lock once its answer no longer matters."""
    task, overdue = asyncio.ensure_future(reply), clock.now() + lease.call_seconds
    checks = itertools.count()
    try:
        while not (await asyncio.wait([task], timeout=_SILENCE_CHECK_SECONDS))[0]:
            is_look_due = next(checks) % IDLE_FACTOR == 0 or lease.is_awaited()
            is_needless = (
                await lease.has_lost_intent()
                or (clock.now() > lands_by and not await caller.is_waiting())
                or (clock.now() > overdue and is_look_due and (await _look(witness))[1] is not None)
            )
            if is_needless and not task.done():
                raise fault_error(Fault.TIMEOUT)
        return task.result()
    finally:
        if task.cancel():
            await asyncio.wait([task])
        del task  # as `failure` in `send`


async def _look(witness: Witness[Any, T] | None) -> tuple[Sight, T | None]:
    with suppress(S3Error):
        if witness and (state := await witness.read()) == witness.before:
            return Sight.NO_CHANGE, None
        if witness and (result := witness.result_in(state)) is not None:
            return Sight.OWN_TOKEN if witness.sees_token else Sight.OWN_STATE, result
    return Sight.NOTHING, None

"""The one path by which a key changes. `_take_steps` has its eight steps; these are its rules.

1. A try has one outcome: not sent, refused, done, unknown but over, or unknown and still able to
   land. A failed look-up is unknown too: never "absent" and never "still open". A refusal after
   an unknown try leaves the request unknown. (`Outcome`, tries.py)
2. One function sends every change. It checks the lease and the client just before the last byte.
   Clean-up needs no client. (sending.py)
3. A request takes effect at most once. An SDK's retry is a new request. Proof that a try landed is
   a token unique to the request, or a change, under this unbroken lock, from a state that was
   read to exactly what this request would leave. Equal bytes alone are no proof. Under a lock, a
   call is sent again once a look, made when the try can no longer land, shows that it did not.
   Only a merge or an abort is sent again sooner, since a vendor ends an upload at most once.
   Otherwise the answer is a server error. (tries.py)
4. Whatever changes what a key shows takes its lock, tags and ACLs too. Whatever a change read
   before it had the lock, it checks again under the lock. (`Change.judge`)
5. Work that can outlast a lease leaves an intent, which keeps other writers off the key. It goes
   when its own work is seen, when the vendor has confirmed a client's abort, when no try that it
   covers can still land, or at its deadline. A merge's success is recorded first, and the intent
   stays while that fails, but not beyond the deadline. A missing record proves nothing. An abort
   never waits for the lock. (intents.py)
6. A blocked key explains itself: the answer and the log say what is awaited, and for how long.
   (key_lock.py)
7. A waiter gives up when the queue has not moved for `locks.wait_seconds`, and never waits beyond
   that or 45 s, whichever is longer. Taking and releasing a lock behind an intent is no movement.
   A conditional write gives up soon enough for its 409 to be a real status. (locks/patience.py)

Two releases share the locks during an upgrade. So lock names, `KeyState.fingerprint`, an intent's
`format` and the meaning of its `deadline` must never change. docs/consistency.md lists what the
rules assume, and docs/architecture.md the shortcuts that look right and are not.
"""

from typing import TypeVar

from gateway.dialects.faults import VendorError
from gateway.s3.conditions import precondition_failed
from gateway.s3.errors import S3Error
from gateway.s3.model import Written
from gateway.store.backend import trials
from gateway.store.commit import conditions
from gateway.store.commit.change import Change
from gateway.store.commit.key_lock import key_lock
from gateway.store.commit.sending import no_refusals
from gateway.store.listings.wait import ListingWait
from gateway.upstream import Retries, retrying

T = TypeVar("T")


async def commit(change: Change[T]) -> T:
    try:
        return await _take_steps(change)
    except S3Error as error:
        if change.condition and error.code in ("PreconditionFailed", "NoSuchKey"):
            # The loser of a race lists next, to find the write that it lost to.
            await ListingWait(change.bucket, is_repeat=True).until_current(change.ref.key)
        if isinstance(error, VendorError) and error.code == "PreconditionFailed":
            # The vendor's guard does not say which condition failed, and S3 does.
            header = "If-Match" if change.condition.if_match else "If-None-Match"
            raise precondition_failed(header) from None
        raise


async def _take_steps(change: Change[T]) -> T:
    bucket = change.bucket
    await conditions.check_can_be_kept(bucket, change.condition)
    if change.customer_key.customer_key:
        await trials.check_heeds_customer_keys(bucket)
    # 1. Stream and verify the bytes, holding back the last of them.
    # 2. Take the key's lock, if the bucket has locks.
    async with change.streamed(), key_lock(change) as held:
        # 3. Judge the write's condition, and check again what it read without the lock.
        await change.judge(held)
        # 4. Write the records that must come first.
        await change.write_records(held)
        # 5. Commit at the vendor, and settle the outcome if it is in doubt.
        listing_wait = ListingWait(bucket)
        await listing_wait.look_before(change.keys_to_watch(held))
        result = await change.carry_out(held)
        # 6. Compare the vendor's digest, and write the records that must come last.
        with no_refusals(), retrying(Retries.FREE):
            result = await change.confirm(held, result)
        await held.check_lock_is_kept()
        if isinstance(result, Written):
            await conditions.check_was_kept(bucket, change.condition, result)
    # 7. The lock is released.
    await change.tidy()
    # 8. Wait until listings show the change, if the vendor's listings lag.
    await listing_wait.until_shown(change.effects(result))
    return result

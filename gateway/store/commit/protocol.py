"""The one path by which a put, a copy, a Complete or a delete changes a key."""

from typing import TypeVar

from gateway.s3.errors import S3Error
from gateway.store.commit import conditions
from gateway.store.commit.change import Change
from gateway.store.commit.key_lock import key_lock
from gateway.store.listings.wait import ListingWait

T = TypeVar("T")


async def commit(change: Change[T]) -> T:
    try:
        return await _take_steps(change)
    except S3Error as error:
        if change.condition and error.code in ("PreconditionFailed", "NoSuchKey"):
            # The loser of a race lists next, to find the write that it lost to.
            await ListingWait(change.bucket, is_repeat=True).until_current(change.ref.key)
        raise


async def _take_steps(change: Change[T]) -> T:
    bucket = change.bucket
    await conditions.check_can_be_kept(bucket, change.condition)
    # 1. Stream and verify the bytes, holding back the last of them.
    # 2. Take the key's lock, if the bucket has locks.
    async with change.streamed(), key_lock(change):
        # 3. Judge the write's condition.
        await change.judge_condition()
        # 4. Write the records that must come first.
        await change.write_records()
        # 5. Commit at the vendor, and settle the outcome if it is in doubt.
        listing_wait = ListingWait(bucket)
        await listing_wait.look_before(change.keys_to_watch())
        result = await change.carry_out()
        # 6. Compare the vendor's digest, and write the records that must come last.
        result = await change.confirm(result)
    # 7. The lock is released.
    await change.tidy()
    # 8. Wait until listings show the change, if the vendor's listings lag.
    await listing_wait.until_shown(change.effects(result))
    return result

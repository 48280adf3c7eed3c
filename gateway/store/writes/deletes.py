"""DeleteObject and DeleteObjects."""

import asyncio
from collections.abc import Mapping, Sequence
from functools import partial

from gateway.concurrency import map_bounded
from gateway.s3.errors import S3Error
from gateway.s3.model import UNCONDITIONAL, Deleted, ObjectRef, WriteCondition
from gateway.store.backend.bucket import Bucket
from gateway.store.backend.key_state import KeyState
from gateway.store.commit.one_call import OneCallChange
from gateway.store.commit.protocol import commit
from gateway.store.listings.wait import Effect, ListingWait
from gateway.store.records.object_names import Listed
from gateway.store.records.objects import GRACE_SECONDS, ObjectRecords, attributes_are_in_records

Target = tuple[ObjectRef, WriteCondition]


async def delete_object(bucket: Bucket, ref: ObjectRef, condition: WriteCondition) -> Deleted:
    return await commit(_Delete(bucket, ref, condition))


async def delete_objects(bucket: Bucket, targets: Sequence[Target]) -> list[Deleted]:
    """An outcome for each target. Keys that need no lock and no look share one vendor call."""
    distinct = list(dict.fromkeys(targets))
    batch = [ref for ref, condition in distinct if not condition and _may_share(bucket, ref.key)]
    outcomes: dict[Target, Deleted] = {}
    if batch:
        for outcome in await commit(_DeleteBatch(bucket, batch)):
            outcomes[outcome.target, UNCONDITIONAL] = outcome
    else:
        await _check_bucket_exists(bucket)
    rest = [target for target in distinct if target not in outcomes]
    listing_wait = ListingWait(bucket)
    await listing_wait.look_before(
        {ref.key: None for ref, _ in rest if _is_usable(bucket, ref.key)}
    )
    alone = await map_bounded(partial(_delete_alone, bucket), rest)
    await listing_wait.until_shown(_effects(alone))
    outcomes.update(zip(rest, alone, strict=True))
    return [outcomes[target] for target in targets]


async def _check_bucket_exists(bucket: Bucket) -> None:
    """A missing bucket fails the request, not each of its keys."""
    try:
        await bucket.check_exists()
    except S3Error as error:
        if error.code != "AccessDenied":  # deleting needs no permission to list
            raise


def _may_share(bucket: Bucket, key: str) -> bool:
    return not bucket.locks and bucket.fits_a_batch(key) and _is_usable(bucket, key)


def _is_usable(bucket: Bucket, key: str) -> bool:
    try:
        bucket.check_key(key)
    except S3Error:
        return False
    return True


async def _delete_alone(bucket: Bucket, target: Target) -> Deleted:
    ref, condition = target
    try:
        bucket.check_key(ref.key)
        return await commit(_DeleteAmongMany(bucket, ref, condition))
    except S3Error as error:
        return Deleted(ref, error_code=error.code, error_message=error.message)


def _effects(outcomes: Sequence[Deleted]) -> list[Effect]:
    return [Effect.of_delete(outcome) for outcome in outcomes if not outcome.error_code]


class _Delete(OneCallChange[Deleted]):
    _its_records: Sequence[Listed] = ()

    async def write_records(self) -> None:
        """Writes none, but notes those of the object that is about to go."""
        if not attributes_are_in_records(self.bucket):
            return
        before = await self.look_before()
        if before.info:
            listed = await ObjectRecords(self.bucket).generations(self.ref.key, before.info.etag)
            # If the object has gone meanwhile, one of them may be a new put's of the same bytes.
            if listed and (
                self.lease.is_lock or (await self.look()).fingerprint == before.fingerprint
            ):
                self._its_records = listed

    async def send(self) -> Deleted:
        call = self.bucket.dialect.delete_object(self.bucket.name, self.ref, self.condition)
        call.window = await self.lease.window()
        return await self.bucket.send_delete(call, self.ref)

    def result_in(self, state: KeyState) -> Deleted | None:
        if state.exists or not self.before:
            return None
        return Deleted(self.ref, bool(state.delete_marker_id), state.delete_marker_id)

    async def tidy(self) -> None:
        if self._its_records:
            await asyncio.sleep(GRACE_SECONDS)
            await ObjectRecords(self.bucket).forget(self._its_records)

    def keys_to_watch(self) -> Mapping[str, KeyState | None]:
        return {} if self.ref.version_id else {self.ref.key: self.before}

    def effects(self, result: Deleted) -> Sequence[Effect]:
        return _effects([result])


class _DeleteAmongMany(_Delete):
    """The keys of a batch wait for listings together."""

    def keys_to_watch(self) -> Mapping[str, KeyState | None]:
        return {}

    def effects(self, result: Deleted) -> Sequence[Effect]:
        return ()


class _DeleteBatch(OneCallChange[list[Deleted]]):
    def __init__(self, bucket: Bucket, refs: Sequence[ObjectRef]) -> None:
        super().__init__(bucket, refs[0])
        self._refs = refs

    async def send(self) -> list[Deleted]:
        return await self.bucket.run(
            self.bucket.dialect.delete_objects(self.bucket.name, self._refs)
        )

    def result_in(self, state: KeyState) -> None:
        return None

    def keys_to_watch(self) -> Mapping[str, KeyState | None]:
        return {ref.key: None for ref in self._refs if not ref.version_id}

    def effects(self, result: list[Deleted]) -> Sequence[Effect]:
        return _effects(result)

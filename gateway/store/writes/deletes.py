"""DeleteObject and DeleteObjects."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext
from itertools import chain

from gateway.concurrency import map_bounded
from gateway.cycles import drop_tracebacks
from gateway.s3.errors import S3Error
from gateway.s3.limits import DELETE_KEYS
from gateway.s3.model import UNCONDITIONAL, Deleted, ObjectRef, WriteCondition
from gateway.store.backend.bucket import Bucket, unless_absent
from gateway.store.backend.key_state import KeyState
from gateway.store.commit.change import Change
from gateway.store.commit.held_key import HeldKey
from gateway.store.commit.key_lock import KeyBusy
from gateway.store.commit.protocol import commit
from gateway.store.commit.sending import send
from gateway.store.listings.wait import Effect, ListingWait
from gateway.store.metadata import metadata_of
from gateway.store.records.object_names import Listed
from gateway.store.writes.bulk_deletes import LOCKED_KEYS, delete_free_keys, is_server_error
from gateway.upstream.caller import CallerGone, seconds_to_status

Target = tuple[ObjectRef, WriteCondition]
Tell = Callable[[Target, Deleted], None]


async def delete_object(bucket: Bucket, ref: ObjectRef, condition: WriteCondition) -> Deleted:
    return await commit(_Delete(bucket, ref, condition))


async def delete_objects(
    bucket: Bucket, targets: Sequence[Target], outcomes: dict[Target, Deleted], tell: Tell
) -> None:
    """Adds an outcome for each target. If it raises, those that it has added are true all the same.

    `tell` hears each outcome as soon as it is known, which is before listings show it.
    Keys that need no look share vendor calls.
    """
    distinct, found = list(dict.fromkeys(targets)), dict[Target, Deleted]()

    def note(target: Target, outcome: Deleted) -> None:
        found[target] = outcome
        tell(target, outcome)

    listing_wait = ListingWait(bucket)
    await listing_wait.look_before(
        {ref.key: None for ref, _ in distinct if not ref.version_id and _is_usable(bucket, ref.key)}
    )
    trouble = await _delete_together(bucket, _able_to_share(bucket, distinct), note)
    if not (trouble or found):
        await _check_bucket_exists(bucket)
    if not trouble:
        rest = [target for target in distinct if target not in found]
        trouble = await _delete_one_by_one(bucket, rest, note)
    # While the error can still be the status, it goes out at once, and the SDK repeats all.
    if not trouble or seconds_to_status() == math.inf:
        await listing_wait.until_shown(_effects(found.values()))
        outcomes.update(found)
    if trouble:
        raise trouble


def failed(ref: ObjectRef, error: S3Error) -> Deleted:
    drop_tracebacks(error)
    return Deleted(ref, error_code=error.code, error_message=error.message)


async def _check_bucket_exists(bucket: Bucket) -> None:
    """A missing bucket fails the request, not each of its keys."""
    try:
        await bucket.check_exists()
    except S3Error as error:
        if error.code != "AccessDenied":  # deleting needs no permission to list
            raise


def _by_key(targets: Iterable[Target]) -> list[list[Target]]:
    by_key: dict[str, list[Target]] = defaultdict(list)
    for target in targets:
        by_key[target[0].key].append(target)
    return list(by_key.values())


def _able_to_share(bucket: Bucket, targets: Sequence[Target]) -> list[ObjectRef]:
    if bucket.locks:  # a key's deletes keep their order, unless each is of another version
        groups = (
            group
            for group in _by_key(targets)
            if len(group) == 1 or all(ref.version_id and not condition for ref, condition in group)
        )
        targets = list(chain.from_iterable(groups))
    return [
        ref
        for ref, condition in targets
        if not condition and bucket.fits_a_batch(ref.key) and _is_usable(bucket, ref.key)
    ]


def _is_usable(bucket: Bucket, key: str) -> bool:
    try:
        bucket.check_key(key)
    except S3Error:
        return False
    return True


async def _delete_together(bucket: Bucket, refs: list[ObjectRef], tell: Tell) -> S3Error | None:
    """Returns the trouble that has stopped it. The keys that it leaves out must go singly."""
    locks = bucket.locks
    most = LOCKED_KEYS if locks else DELETE_KEYS
    for some in (refs[start : start + most] for start in range(0, len(refs), most)):
        try:
            if locks:
                outcomes = await delete_free_keys(bucket, locks, some)
            else:
                outcomes = await send(bucket, bucket.dialect.delete_objects(bucket.name, some))
        except S3Error as error:
            drop_tracebacks(error)
            return error
        # OSS does not say why it has refused a key, but it tells a single delete.
        outcomes = [each for each in outcomes if not each.is_unexplained]
        for each in outcomes:
            tell((each.target, UNCONDITIONAL), each)
        if locks and (fault := next(filter(is_server_error, outcomes), None)):
            return S3Error(fault.error_code, fault.error_message)
    return None


async def _delete_one_by_one(
    bucket: Bucket, targets: Sequence[Target], tell: Tell
) -> S3Error | None:
    """SDKs do not retry a key's own error. So trouble that is not about a key fails the request."""
    troubles: list[S3Error] = []

    async def delete_in_turn(versions: list[Target]) -> None:
        """They share a lock, and must not give up waiting for each other."""
        error: S3Error | None = None
        for ref, condition in versions:
            if troubles:  # those under way are left to end, or they would strand their locks
                return
            try:
                if isinstance(error, KeyBusy):
                    raise error
                bucket.check_key(ref.key)
                outcome = await commit(_DeleteAmongMany(bucket, ref, condition))
            except S3Error as raised:
                error, outcome = raised, failed(ref, raised)
                is_fault = error.status in (500, 503) and not isinstance(error, KeyBusy)
                if is_fault or isinstance(error, CallerGone):
                    troubles.append(error)
            tell((ref, condition), outcome)

    await map_bounded(delete_in_turn, _by_key(targets))
    return troubles[0] if troubles else None


def _effects(outcomes: Iterable[Deleted]) -> list[Effect]:
    return [Effect.of_delete(outcome) for outcome in outcomes if not outcome.error_code]


class _Delete(Change[Deleted]):
    _its_records: Sequence[Listed] = ()

    async def write_records(self, held: HeldKey) -> None:
        """Writes none, but notes those of the object that is about to go."""
        self._its_records = await metadata_of(self.bucket).records_to_forget(held)

    async def carry_out(self, held: HeldKey) -> Deleted:
        def result_in(state: KeyState) -> Deleted | None:
            # The delete marker that has come, or the one that has been removed by its id.
            marker = held.known_before if self.ref.version_id else state
            marker_id = marker.delete_marker_id if marker else ""
            return None if state.exists else Deleted(self.ref, bool(marker_id), marker_id)

        call = self.bucket.dialect.delete_object(self.bucket.name, self.ref, self.condition)
        with nullcontext() if "if-match" in call.headers else unless_absent():
            return await held.send(call, await held.watch_key(result_in))
        return Deleted(self.ref, found_nothing=True)

    async def tidy(self) -> None:
        metadata_of(self.bucket).forget(self.ref.key, self._its_records)

    def keys_to_watch(self, held: HeldKey) -> Mapping[str, KeyState | None]:
        return {} if self.ref.version_id else {self.ref.key: held.known_before}

    def effects(self, result: Deleted) -> Sequence[Effect]:
        return _effects([result])


class _DeleteAmongMany(_Delete):
    """The keys of a batch wait for listings together."""

    def keys_to_watch(self, held: HeldKey) -> Mapping[str, KeyState | None]:
        return {}

    def effects(self, result: Deleted) -> Sequence[Effect]:
        return ()

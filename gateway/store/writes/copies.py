"""CopyObject: on the vendor's side where possible, else through the gateway."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from gateway.dialects.base import CopySource
from gateway.dialects.faults import VendorError
from gateway.s3.checksums import FULL_OBJECT, type_of
from gateway.s3.conditions import Span
from gateway.s3.errors import S3Error
from gateway.s3.limits import MIB
from gateway.s3.model import Attributes, Checksum, ObjectInfo, ObjectRef, WriteCondition, Written
from gateway.store.backend.bucket import Bucket
from gateway.store.backend.content import Content, Damaged
from gateway.store.backend.key_state import KeyState
from gateway.store.commit.intents import Intent
from gateway.store.commit.one_call import OneCallChange
from gateway.store.commit.protocol import commit
from gateway.store.listings.wait import Effect
from gateway.store.writes.copy_source import Source, is_declined, source_changed
from gateway.store.writes.damage import withdraw_if_damaged
from gateway.store.writes.puts import Put, shows, written_as
from gateway.store.writes.tags import tags_of

# How long a vendor's copy is assumed to go on at most, once its answer is lost.
_SLOWEST_START_SECONDS = 60
_SLOWEST_BYTES_A_SECOND = 1 * MIB


@dataclass(frozen=True, slots=True)
class Copy:
    source: Source
    bucket: Bucket
    key: str
    attributes: Attributes
    condition: WriteCondition
    replaces_tags: bool
    checksum_algorithm: str

    @property
    def is_onto_itself(self) -> bool:
        return self.source.is_at(self.bucket, self.key)

    @property
    def inherited_checksum(self) -> Checksum | None:
        """A composite checksum describes parts, which the copy does not have."""
        checksum = self.source.info.checksum
        if checksum is None or type_of(checksum) != FULL_OBJECT:
            return None
        return checksum if self.checksum_algorithm in ("", checksum.algorithm) else None


async def copy_object(copy: Copy) -> Written:
    source, bucket, attributes = copy.source, copy.bucket, copy.attributes
    at_vendor = source.for_vendor(bucket)
    if at_vendor and not copy.checksum_algorithm:  # a checksum can only be computed here
        try:
            return await commit(_VendorCopy(copy, at_vendor))
        except VendorError as error:
            if not is_declined(error):
                raise
    if not copy.replaces_tags:
        attributes = replace(
            attributes, tags=await tags_of(source.stored.bucket, source.stored.ref)
        )

    async def write(content: Content) -> Written:
        content.checksum_algorithm = copy.checksum_algorithm
        content.known_checksum = copy.inherited_checksum
        return await commit(_StreamedCopy(copy, attributes, content))

    return await source.stream(Span(0, source.info.size), write)


class _StreamedCopy(Put):
    def __init__(self, copy: Copy, attributes: Attributes, content: Content) -> None:
        super().__init__(copy.bucket, copy.key, attributes, copy.condition, content)
        self._copy = copy

    async def judge_condition(self) -> None:
        await super().judge_condition()
        # The bytes were read a while ago, and must not bring back an object replaced since.
        if self._copy.is_onto_itself and await self._copy.source.has_changed():
            raise source_changed()


class _VendorCopy(OneCallChange[Written]):
    def __init__(self, copy: Copy, at_vendor: CopySource) -> None:
        bucket, attributes = copy.bucket, copy.attributes
        super().__init__(
            bucket, ObjectRef(copy.key), copy.condition, attributes.encryption.customer_part()
        )
        self._copy = copy
        self._call = bucket.dialect.copy_object(
            bucket.name, copy.key, at_vendor, attributes, copy.condition, copy.replaces_tags
        )
        info = copy.source.info
        # Some stores ignore the guard on the source. Only its CRC-64 shows which bytes they copied.
        self._checksum = None if info.crc64 is None else copy.inherited_checksum
        if checksum := self._checksum:
            bucket.dialect.header_map.add_checksum(
                self._call.headers, checksum, info.size, info.crc64
            )

    async def carry_out(self) -> Written:
        try:
            written = await super().carry_out()
        except S3Error as error:
            if not self.open_calls:
                await self.lease.clear_intent()
            # The vendor gives one answer for the source's guard and for the client's condition.
            if error.code == "PreconditionFailed" and (
                not self.condition or await self._copy.source.has_changed()
            ):
                raise source_changed() from None
            raise
        if not self.open_calls:
            await self.lease.clear_intent()
        return written

    async def send(self) -> Written:
        longest = _SLOWEST_START_SECONDS + self._copy.source.info.size / _SLOWEST_BYTES_A_SECOND
        longest = min(longest, self.bucket.backend.slow_seconds)
        self._call.window = await Intent.announce(self, longest)
        return await self.bucket.run(self._call)

    @property
    def can_resend(self) -> bool:
        # Of two copies, one could land long after the other was seen to, and after the lock.
        return not (self.lease.is_lock and self.open_calls)

    def is_left_open(self, failure: VendorError) -> bool:
        return failure.may_go_on

    def result_in(self, state: KeyState) -> Written | None:
        info, copy = state.info, self._copy
        if (
            not info
            or info.size != copy.source.info.size
            or not shows(self.bucket, info, copy.attributes)
        ):
            return None
        is_same = info.crc64 is not None and info.crc64 == copy.source.info.crc64
        is_own = self.lease.is_lock or (is_same and self.is_recent(info, copy.attributes))
        return written_as(info) if is_own else None

    async def confirm(self, result: Written) -> Written:
        expected = self._copy.source.info.crc64

        def is_right(info: ObjectInfo) -> bool:
            return info.crc64 == expected

        if None not in (expected, result.crc64) and result.crc64 != expected:
            if not self._copy.is_onto_itself:
                await withdraw_if_damaged(self, result, is_right)
            elif not (info := (await self.look()).info) or not is_right(info):
                raise Damaged(self.bucket, was_stored=True)  # the only copy is never removed
        result.checksum = self._checksum
        return result

    def effects(self, result: Written) -> Sequence[Effect]:
        return [Effect.of_write(self.ref.key, result)]

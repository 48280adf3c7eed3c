"""CopyObject: on the vendor's side where possible, else through the gateway."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from gateway.dialects.base import CopySource
from gateway.dialects.faults import VendorError
from gateway.s3.checksums import FULL_OBJECT, type_of
from gateway.s3.conditions import Span
from gateway.s3.errors import S3Error
from gateway.s3.limits import MIB
from gateway.s3.model import (
    Attributes,
    Checksum,
    ObjectInfo,
    ObjectRef,
    Tags,
    WriteCondition,
    Written,
)
from gateway.store.backend import trials
from gateway.store.backend.bucket import Bucket
from gateway.store.backend.content import BUFFERED_BYTES, Content, Damaged
from gateway.store.commit import conditions
from gateway.store.commit.change import Change
from gateway.store.commit.held_key import HeldKey
from gateway.store.commit.intents import Work
from gateway.store.commit.protocol import commit
from gateway.store.listings.wait import Effect
from gateway.store.reads.copy_source import Source, is_declined, source_changed
from gateway.store.writes.damage import withdraw_if_damaged
from gateway.store.writes.etags import correct_etag, unconfirmed
from gateway.store.writes.puts import Put, watch_write

# How long a vendor's copy is assumed to go on at most, once its answer is lost.
_SLOWEST_START_SECONDS = 60
_SLOWEST_BYTES_A_SECOND = 1 * MIB


class _GuardMisjudged(S3Error):
    """The store may hold the source against another ETag than it shows, as SeaweedFS does."""

    def __init__(self) -> None:
        super().__init__("ServiceUnavailable")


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
        """The version `null` counts, since the copy may replace it."""
        return any(self.source.is_at(self.bucket, self.key, each) for each in ("", "null"))

    async def check_source_again(self, tags: Tags | None = None) -> None:
        """It was read a while ago, and must not bring back what has been replaced since."""
        await self.source.check_is_unchanged()
        if tags is not None and await self.source.tags() != tags:
            raise source_changed()

    @property
    def inherited_checksum(self) -> Checksum | None:
        """A composite checksum describes parts, which the copy does not have."""
        checksum = self.source.info.checksum
        if checksum is None or type_of(checksum) != FULL_OBJECT:
            return None
        return checksum if self.checksum_algorithm in ("", checksum.algorithm) else None


async def copy_object(copy: Copy) -> Written:
    at_vendor = copy.source.for_vendor(copy.bucket)
    if at_vendor is None or copy.checksum_algorithm:  # a checksum can only be computed here
        return await _copy_through_gateway(copy)
    bucket, info = copy.bucket, copy.source.info
    # A put that is lost holds its key for half a lease, and a vendor's copy for over a minute.
    is_small_and_locked = bucket.locks and info.size <= BUFFERED_BYTES
    has_tags = info.tag_count or copy.attributes.tags
    if is_small_and_locked or (has_tags and not await trials.copies_tags(bucket)):
        try:
            return await _copy_through_gateway(copy)
        except VendorError as error:
            if error.code not in ("AccessDenied", "NotImplemented"):  # as reading tags may be
                raise
    try:
        return await commit(_VendorCopy(copy, at_vendor))
    except VendorError as error:
        if not is_declined(error):
            raise
    except _GuardMisjudged:
        pass
    return await _copy_through_gateway(copy)


async def _copy_through_gateway(copy: Copy) -> Written:
    source, attributes = copy.source, copy.attributes
    if not copy.replaces_tags:
        attributes = replace(attributes, tags=await source.tags())

    async def write(content: Content) -> Written:
        content.checksum_algorithm = copy.checksum_algorithm
        content.known_checksum = copy.inherited_checksum
        return await commit(_StreamedCopy(copy, attributes, content))

    return await source.stream(Span(0, source.info.size), write)


class _StreamedCopy(Put):
    def __init__(self, copy: Copy, attributes: Attributes, content: Content) -> None:
        super().__init__(copy.bucket, copy.key, attributes, copy.condition, content)
        self._copy = copy

    async def judge(self, held: HeldKey) -> None:
        copy, tags = self._copy, self._attributes.tags
        await super().judge(held)
        if held.lease or copy.is_onto_itself:
            # Mostly there are none, and a HEAD that counts tags shows if that is still so.
            reads_tags = not copy.replaces_tags and (tags or copy.is_onto_itself)
            await copy.check_source_again(tags if reads_tags else None)


class _VendorCopy(Change[Written]):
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

    async def judge(self, held: HeldKey) -> None:
        await super().judge(held)
        if held.lease:  # the vendor's guard on the source covers its bytes, but not its metadata
            await self._copy.check_source_again()

    async def carry_out(self, held: HeldKey) -> Written:
        copy, size = self._copy, self._copy.source.info.size
        seconds = _SLOWEST_START_SECONDS + size / _SLOWEST_BYTES_A_SECOND
        work = Work(min(seconds, self.bucket.backend.slow_seconds))
        witness = await watch_write(held, "", size, copy.attributes)
        try:
            written = await held.send_with_intent(self._call, witness, work)
        except VendorError as error:
            # The vendor gives one answer for the source's guard and for the client's condition.
            if error.code == "PreconditionFailed":
                await copy.source.check_is_unchanged()
                if self.condition:
                    if not self.bucket.can.may_ignore_parameters:
                        raise
                    await conditions.judge(held, self.condition)
                raise _GuardMisjudged from None
            raise
        await held.end_intent()
        return written

    async def confirm(self, held: HeldKey, result: Written) -> Written:
        source = self._copy.source.info
        expected = source.crc64

        def is_right(info: ObjectInfo) -> bool:
            if None in (expected, info.crc64):
                return (info.etag, info.size) == (source.etag, source.size)
            return info.crc64 == expected

        md5 = None if result.encryption.is_keyed else source.likely_md5
        if not result.etag or (md5 and result.etag != md5.hex()):
            state = await correct_etag(held, result, is_right)
            # An ETag that is no MD5 may change in a copy. The size may not.
            is_own = state and state.info and state.info.etag == result.etag
            if not result.etag or (
                state and state.info and is_own and state.info.size != source.size
            ):
                raise unconfirmed()
        if None not in (expected, result.crc64) and result.crc64 != expected:
            if not self._copy.is_onto_itself:
                await withdraw_if_damaged(held, result, is_right)
            elif not (info := (await held.look()).info) or not is_right(info):
                # The only copy is never removed.
                raise Damaged(self.bucket, self.ref.key, was_stored=True)
        result.checksum = self._checksum
        return result

    def effects(self, result: Written) -> Sequence[Effect]:
        return [Effect.of_write(self.ref.key, result)]

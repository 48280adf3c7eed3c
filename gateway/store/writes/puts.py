"""PutObject, and the end of every copy whose bytes pass through the gateway."""

from collections.abc import Sequence
from contextlib import AbstractAsyncContextManager
from typing import Any

from gateway.dialects.faults import VendorError
from gateway.s3.errors import S3Error
from gateway.s3.model import Attributes, Checksum, ObjectInfo, ObjectRef, WriteCondition, Written
from gateway.store.backend.bucket import Bucket
from gateway.store.backend.content import Content, Transfer
from gateway.store.backend.key_state import KeyState, Witness
from gateway.store.commit.change import Change
from gateway.store.commit.conditions import named_as_in_s3
from gateway.store.commit.held_key import HeldKey
from gateway.store.commit.protocol import commit
from gateway.store.commit.sending import OutcomeUnknown
from gateway.store.listings.wait import Effect
from gateway.store.metadata import metadata_of
from gateway.store.metadata.at_vendor import Draft
from gateway.store.reads.verify import likely_md5
from gateway.store.writes.damage import withdraw_if_damaged


async def put_object(
    bucket: Bucket, key: str, attributes: Attributes, condition: WriteCondition, content: Content
) -> Written:
    return await commit(Put(bucket, key, attributes, condition, content))


def shows(bucket: Bucket, info: ObjectInfo, attributes: Attributes) -> bool:
    """Whether the object has these attributes, as far as a HEAD can tell."""
    kept, found = bucket.dialect.storable(attributes), info.attributes
    same_type = found.content_headers.get("content-type") == kept.content_headers.get(
        "content-type"
    )
    return same_type and (found.metadata, found.marker) == (kept.metadata, kept.marker)


class Put(Change[Written]):
    def __init__(
        self,
        bucket: Bucket,
        key: str,
        attributes: Attributes,
        condition: WriteCondition,
        content: Content,
    ) -> None:
        super().__init__(bucket, ObjectRef(key), condition, attributes.encryption.customer_part())
        self._metadata = metadata_of(bucket)
        self._metadata.check_can_keep(attributes)
        call = bucket.dialect.put_object(bucket.name, key, attributes, condition)
        self._attributes = attributes
        self._content = content
        self._transfer = Transfer(bucket, call, content)
        self._draft = Draft()
        self._marker = attributes.marker

    def streamed(self) -> AbstractAsyncContextManager[object]:
        return self

    async def __aenter__(self) -> None:
        transfer = self._transfer
        if not transfer.is_buffered:  # its headers leave before its bytes are known
            self._add_own_metadata(self._content.known_checksum, None)
        try:
            await transfer.__aenter__()
        except VendorError as error:  # a vendor's guard may refuse before it has the body
            raise named_as_in_s3(error, self.condition) from None
        if transfer.is_buffered:
            self._add_own_metadata(self._checksum(), transfer.crc64())

    async def __aexit__(self, *raised: object) -> None:
        await self._transfer.__aexit__()

    async def write_records(self, held: HeldKey) -> None:
        digests, checksum = self._content.digests, self._checksum()
        self._draft = await self._metadata.draft_put(held, self._attributes, digests, checksum)

    async def carry_out(self, held: HeldKey) -> Written:
        try:
            return await self._send(held)
        except OutcomeUnknown:
            raise
        except S3Error as error:
            await self._draft.discard()
            raise named_as_in_s3(error, self.condition) from None

    async def confirm(self, held: HeldKey, result: Written) -> Written:
        if self._transfer.agrees(result.etag, result.crc64) is False:
            await withdraw_if_damaged(held, result, self._is_these_bytes)
        await self._draft.publish(held)
        result.encryption = self._metadata.encryption_of(result, self._attributes.encryption)
        result.checksum = self._checksum()
        return result

    def effects(self, result: Written) -> Sequence[Effect]:
        return [Effect.of_write(self.ref.key, result)]

    async def _send(self, held: HeldKey) -> Written:
        return await held.send(self._transfer, await self._witness(held))

    async def _witness(self, held: HeldKey) -> Witness[Any, Written] | None:
        if not self._marker:
            return await held.watch_key(self._result_in)

        async def own_object() -> Written | None:
            info = (await held.look()).info
            return Written.of(info) if info and info.attributes.marker == self._marker else None

        return Witness(None, own_object, lambda written: written, sees_token=True)

    def _result_in(self, state: KeyState) -> Written | None:
        info, md5 = state.info, self._content.md5
        if (
            not info
            or info.size != self._content.size
            or not shows(self.bucket, info, self._attributes)
        ):
            return None
        # Other bytes can be this put's, damaged, only if the vendor had no MD5 to refuse them by.
        agrees = self._transfer.agrees(info.etag, info.crc64)
        is_other = likely_md5(info) is not None if agrees is None else not agrees
        return None if md5 and is_other else Written.of(info)

    def _checksum(self) -> Checksum | None:
        return self._transfer.checksum() or self._content.known_checksum

    def _add_own_metadata(self, checksum: Checksum | None, crc64: int | None) -> None:
        if checksum:
            self._metadata.add_checksum(self._transfer.call, checksum, self._content.size, crc64)
        # It spares a look before the put. Without a lock it keeps a winner from losing its retry.
        if not self._marker and (self.bucket.locks or self.condition):
            self._marker = self._metadata.add_marker(self._transfer.call)

    def _is_these_bytes(self, info: ObjectInfo) -> bool:
        return bool(self._transfer.agrees(info.etag, info.crc64))

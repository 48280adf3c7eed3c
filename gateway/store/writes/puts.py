"""PutObject, and the end of every copy whose bytes pass through the gateway."""

from collections.abc import Sequence
from contextlib import AbstractAsyncContextManager

from gateway.dialects.faults import VendorError
from gateway.s3.checksums import MD5
from gateway.s3.errors import S3Error
from gateway.s3.model import Attributes, Checksum, ObjectInfo, ObjectRef, WriteCondition, Written
from gateway.store.backend.bucket import Bucket
from gateway.store.backend.content import Content, Transfer
from gateway.store.backend.key_state import KeyState
from gateway.store.commit.one_call import OneCallChange
from gateway.store.commit.protocol import commit
from gateway.store.listings.wait import Effect
from gateway.store.records import objects
from gateway.store.records.objects import Draft, ObjectRecords
from gateway.store.writes.damage import withdraw_if_damaged


async def put_object(
    bucket: Bucket, key: str, attributes: Attributes, condition: WriteCondition, content: Content
) -> Written:
    return await commit(Put(bucket, key, attributes, condition, content))


def written_as(info: ObjectInfo) -> Written:
    return Written(
        info.etag, info.version_id, info.attributes.encryption, info.crc64, info.modified
    )


def shows(bucket: Bucket, info: ObjectInfo, attributes: Attributes) -> bool:
    """Whether the object has these attributes, as far as a HEAD can tell."""
    kept, found = bucket.dialect.storable(attributes), info.attributes
    same_type = found.content_headers.get("content-type") == kept.content_headers.get(
        "content-type"
    )
    return same_type and (found.metadata, found.marker) == (kept.metadata, kept.marker)


class Put(OneCallChange[Written]):
    def __init__(
        self,
        bucket: Bucket,
        key: str,
        attributes: Attributes,
        condition: WriteCondition,
        content: Content,
    ) -> None:
        super().__init__(bucket, ObjectRef(key), condition, attributes.encryption.customer_part())
        objects.check_attributes_can_be_kept(bucket, attributes)
        call = bucket.dialect.put_object(bucket.name, key, attributes, condition)
        self._attributes = attributes
        self._content = content
        self._transfer = Transfer(bucket, call, content)
        self._draft: Draft | None = None

    @property
    def can_resend(self) -> bool:
        return self._transfer.is_buffered

    def streamed(self) -> AbstractAsyncContextManager[object]:
        return self

    async def __aenter__(self) -> None:
        transfer = self._transfer
        if not transfer.is_buffered:  # its headers leave before its bytes are known
            self._keep_checksum(self._content.known_checksum, None)
        try:
            await transfer.__aenter__()
        except VendorError as error:  # a vendor's guard may refuse before it has the body
            raise self.explained(error) from None
        if transfer.is_buffered:
            self._keep_checksum(self._checksum(), transfer.crc64())

    async def __aexit__(self, *raised: object) -> None:
        await self._transfer.__aexit__()

    async def write_records(self) -> None:
        bucket, attributes = self.bucket, self._attributes
        if objects.attributes_are_in_records(bucket):
            etag = self._content.digests.digest(MD5).hex()
            self._draft = await ObjectRecords(bucket).draft(
                objects.record_of_put(self.ref.key, etag, attributes, self._checksum()),
                (await self.look_before()).info,
                self.check_is_wanted,
                is_needed=bool(self._checksum()) or objects.is_worth_recording(bucket, attributes),
            )

    async def carry_out(self) -> Written:
        try:
            return await super().carry_out()
        except S3Error:
            if self._draft and not self.may_have_landed:
                await ObjectRecords(self.bucket).discard(self._draft)
            raise

    async def send(self) -> Written:
        self._transfer.call.window = await self.lease.window()
        return await self._transfer.finish()

    def result_in(self, state: KeyState) -> Written | None:
        info, attributes = state.info, self._attributes
        if not info or info.size != self._content.size or not shows(self.bucket, info, attributes):
            return None
        if self.lease.is_lock and self.before:
            return written_as(info)  # the key has changed under this lock; `confirm` does the rest
        return (
            written_as(info)
            if self.is_recent(info, attributes) and self._is_these_bytes(info)
            else None
        )

    async def confirm(self, result: Written) -> Written:
        if self._transfer.agrees(result.etag, result.crc64) is False:
            await withdraw_if_damaged(self, result, self._is_these_bytes)
        if self._draft:
            await ObjectRecords(self.bucket).publish(self._draft, self.check_is_wanted)
        if not self.bucket.can.keeps_attributes:
            result.encryption = self._attributes.encryption
        result.checksum = self._checksum()
        return result

    def effects(self, result: Written) -> Sequence[Effect]:
        return [Effect.of_write(self.ref.key, result)]

    def _checksum(self) -> Checksum | None:
        return self._transfer.checksum() or self._content.known_checksum

    def _keep_checksum(self, checksum: Checksum | None, crc64: int | None) -> None:
        if checksum and self.bucket.can.keeps_attributes:
            headers, size = self._transfer.call.headers, self._content.size
            self.bucket.dialect.header_map.add_checksum(headers, checksum, size, crc64)

    def _is_these_bytes(self, info: ObjectInfo) -> bool:
        return bool(self._transfer.agrees(info.etag, info.crc64))

"""PutObject, and the end of every copy whose bytes pass through the gateway."""

from collections.abc import Awaitable, Sequence
from contextlib import AbstractAsyncContextManager
from typing import Any

from gateway.s3.checksums import MD5, Digests
from gateway.s3.errors import S3Error
from gateway.s3.model import Attributes, Checksum, ObjectRef, WriteCondition, Written
from gateway.store.backend.bucket import Bucket
from gateway.store.backend.content import Content, Transfer
from gateway.store.backend.key_state import KeyState, Witness
from gateway.store.commit.change import Change
from gateway.store.commit.held_key import HeldKey
from gateway.store.commit.protocol import commit
from gateway.store.commit.sending import OutcomeUnknown
from gateway.store.listings.wait import Effect
from gateway.store.metadata import metadata_of
from gateway.store.metadata.at_vendor import Draft
from gateway.store.writes.damage import check_put
from gateway.store.writes.spool import Spool
from gateway.upstream import Retries, retrying


def put_object(
    bucket: Bucket,
    key: str,
    attributes: Attributes,
    condition: WriteCondition,
    content: Content,
    spool: Spool | None = None,
) -> Awaitable[Written]:
    """With a `spool`, the body is held whole before the vendor hears of it."""
    return commit(Put(bucket, key, attributes, condition, content, spool))


async def watch_write(
    held: HeldKey, marker: str, size: int, attributes: Attributes
) -> Witness[Any, Written] | None:
    """How a put or a copy knows its object: by its marker, or else by all that a HEAD shows."""

    async def marked_object() -> Written | None:
        info = (await held.look()).info
        return Written.of(info) if info and info.attributes.marker == marker else None

    def result_in(state: KeyState) -> Written | None:
        info, kept = state.info, held.bucket.dialect.storable(attributes)
        fits = info and info.size == size and _described(info.attributes) == _described(kept)
        return Written.of(info) if info and fits else None  # step 6 compares the digest

    if marker:
        return Witness(None, marked_object, lambda written: written, sees_token=True)
    return await held.watch_key(result_in) if held.lease else None


def _described(attributes: Attributes) -> object:
    return attributes.content_headers.get("content-type"), attributes.metadata, attributes.marker


class Put(Change[Written]):
    def __init__(
        self,
        bucket: Bucket,
        key: str,
        attributes: Attributes,
        condition: WriteCondition,
        content: Content,
        spool: Spool | None = None,
    ) -> None:
        super().__init__(bucket, ObjectRef(key), condition, attributes.encryption.customer_part())
        self._metadata = metadata_of(bucket)
        self._metadata.check_can_keep(attributes)
        call = bucket.dialect.put_object(bucket.name, key, attributes, condition)
        self._attributes = attributes
        self._content = content
        self._spool = spool
        self._transfer = Transfer(bucket, call, content)
        self._draft = Draft()
        self._marker = attributes.marker

    def streamed(self) -> AbstractAsyncContextManager[object]:
        return self

    async def __aenter__(self) -> None:
        transfer = self._transfer
        if self._spool:
            await self._hold(self._spool)
            self._add_own_metadata(self._checksum(), transfer.crc64())
        elif not transfer.is_buffered:  # its headers leave before its bytes are known
            self._add_own_metadata(self._content.known_checksum, None)
        await transfer.__aenter__()
        if transfer.is_buffered:
            self._add_own_metadata(self._checksum(), transfer.crc64())

    async def __aexit__(self, *raised: object) -> None:
        await self._transfer.__aexit__()

    async def write_records(self, held: HeldKey) -> None:
        digests, checksum = self._content.digests, self._checksum()
        self._draft = await self._metadata.draft_put(held, self._attributes, digests, checksum)

    async def carry_out(self, held: HeldKey) -> Written:
        witness = await watch_write(held, self._marker, self._content.size, self._attributes)
        try:
            return await held.send(self._transfer, witness)
        except S3Error as error:
            if not isinstance(error, OutcomeUnknown):
                with retrying(Retries.FREE):
                    await self._draft.discard()
            raise

    async def confirm(self, held: HeldKey, result: Written) -> Written:
        await check_put(held, self._transfer, result)
        await self._draft.publish(held)
        result.encryption = self._metadata.encryption_of(result, self._attributes.encryption)
        result.checksum = self._checksum()
        return result

    async def tidy(self) -> None:
        self._metadata.forget(self.ref.key, self._draft.replaced)

    def effects(self, result: Written) -> Sequence[Effect]:
        return [Effect.of_write(self.ref.key, result)]

    async def _hold(self, spool: Spool) -> None:
        """A vendor that is told the MD5 refuses damaged bytes, and keeps the older object."""
        content = self._content
        content.digests.require(MD5)
        async for chunk in content.chunks:
            await spool.add(chunk)
        content.md5, content.chunks = content.digests.digest(MD5), spool.chunks(Digests())

    def _checksum(self) -> Checksum | None:
        return self._transfer.checksum() or self._content.known_checksum

    def _add_own_metadata(self, checksum: Checksum | None, crc64: int | None) -> None:
        if checksum:
            self._metadata.add_checksum(self._transfer.call, checksum, self._content.size, crc64)
        if self.bucket.locks and not self._marker:  # it spares a look before the put
            self._marker = self._metadata.add_marker(self._transfer.call)

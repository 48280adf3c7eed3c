"""A vendor that drops metadata, with no records to keep it in: what would be lost is refused."""

from collections.abc import Awaitable, Callable
from typing import Any

from gateway.dialects.wire import Call
from gateway.s3.errors import S3Error, not_implemented
from gateway.s3.model import Attributes, Checksum, Encryption, ObjectInfo, ObjectRef, Tags, Written
from gateway.store.metadata.at_vendor import Held, Metadata


class DroppedMetadata(Metadata):
    async def tags_of(self, ref: ObjectRef, describe: Callable[[], Awaitable[ObjectInfo]]) -> Tags:
        return (await describe()).attributes.tags

    def check_can_keep(self, attributes: Attributes, *, is_multipart: bool = False) -> None:
        if dropped := self._dropped(attributes):
            reason = "this backend drops it, and the gateway's records are switched off"
            raise not_implemented(f"Keeping {', '.join(dropped)}", reason)
        if is_multipart and "cache-control" in attributes.content_headers:
            reason = "it needs the gateway's records, which are switched off"
            raise not_implemented("Cache-Control on a multipart upload", reason)

    def add_checksum(
        self, call: Call[Any], checksum: Checksum, size: int, crc64: int | None
    ) -> None:
        return

    def add_marker(self, call: Call[Any]) -> str:
        return ""

    def encryption_of(self, written: Written, asked_for: Encryption) -> Encryption:
        return asked_for  # the vendor encrypts, and does not say so

    async def set_tags(self, held: Held, tags: Tags) -> None:
        if not (await held.before()).exists:
            raise S3Error("NoSuchKey")

    def new_marker(self) -> str:
        return ""

    def _dropped(self, attributes: Attributes) -> list[str]:
        kept = self._bucket.dialect.storable(attributes)
        headers = attributes.content_headers.items() - kept.content_headers.items()
        dropped = sorted(name for name, _ in headers)
        if attributes.metadata != kept.metadata:
            dropped.append("user metadata")
        if attributes.tags != kept.tags:
            dropped.append("tags")
        return dropped

"""Where the parts of one upload go, and what is known about them."""

from dataclasses import dataclass
from typing import Self

from gateway.concurrency import map_bounded
from gateway.dialects.base import CopySource, Upload
from gateway.dialects.faults import VendorError
from gateway.s3.errors import S3Error, invalid_argument
from gateway.s3.limits import PART_NUMBER
from gateway.s3.model import NO_ENCRYPTION, Encryption, ObjectInfo, ObjectRef, Part, Written
from gateway.store.backend import Bucket
from gateway.store.records.formats import UploadRecord
from gateway.store.records.uploads import UploadRecords
from gateway.store.writing import Content, send_content


@dataclass(slots=True)
class OpenUpload:
    """`record` is None for an upload begun outside the gateway, or with records off."""

    bucket: Bucket
    upload: Upload
    records: UploadRecords
    record: UploadRecord | None

    @classmethod
    async def load(cls, bucket: Bucket, upload: Upload) -> Self:
        records = UploadRecords(bucket, upload)
        return cls(bucket, upload, records, await records.read_upload())

    @property
    def is_staged(self) -> bool:
        return bool(self.record and self.record.staged)

    @property
    def marker(self) -> str:
        return self.record.marker if self.record else ""

    @property
    def checksum_algorithm(self) -> str:
        return self.record.checksum_algorithm if self.record else ""

    @property
    def encryption(self) -> Encryption:
        return self.record.attributes.encryption.value() if self.record else NO_ENCRYPTION

    async def is_open(self) -> bool:
        try:
            await self.bucket.check_upload_is_open(self.upload)
        except VendorError as error:
            if error.code != "NoSuchUpload":
                raise
            return False
        return True

    async def current_object(self, customer_key: Encryption) -> ObjectInfo | None:
        """What is under the upload's key now."""
        try:
            return await self.bucket.find(self.upload.key, customer_key)
        except VendorError as error:
            if error.status != 400 or not self.bucket.dialect.header_map.takes_customer_keys:
                raise
            return None  # under another customer key, so not this upload's object

    async def put_part(self, number: int, customer_key: Encryption, content: Content) -> Written:
        expected = self.checksum_algorithm
        if expected and content.checksum_algorithm not in ("", expected):
            raise S3Error("InvalidRequest", f"This upload's parts take a {expected} checksum.")
        content.checksum_algorithm = content.checksum_algorithm or expected
        if self.is_staged:
            if customer_key:
                raise invalid_argument("A customer key", "was not given when the upload began")
            await self.bucket.check_upload_is_open(self.upload)
            call = self.records.store.put_call(self.records.staged_name(number), self.encryption)
        else:
            call = self.bucket.dialect.upload_part(self.upload, number, customer_key)
        written = await send_content(self.bucket, call, content)
        written.version_id = ""
        written.encryption = written.encryption or self.encryption
        if written.checksum and self.records.enabled:
            await self.records.write_receipt(Part(number, written.etag), written.checksum)
        return written

    async def uploaded_parts(self, wanted: list[Part] | None) -> list[Part]:
        """At least those `wanted`, or all. NoSuchUpload once the vendor no longer knows it."""
        if not self.is_staged:
            return await self.bucket.all_parts(self.upload)
        await self.bucket.check_upload_is_open(self.upload)
        numbers = [part.number for part in wanted] if wanted else range(1, PART_NUMBER + 1)
        return await self.records.find_staged(numbers)

    async def unstage(self, parts: list[Part]) -> list[Part]:
        """Copies staged parts into the vendor's upload as parts 1 to N, and returns those."""
        store, dialect = self.records.store, self.bucket.dialect

        async def copy(numbered: tuple[int, Part]) -> Part:
            number, part = numbered
            staged = ObjectRef(store.prefix + self.records.staged_name(part.number))
            source = CopySource(store.home.name, staged, part.etag)
            call = dialect.copy_part(self.upload, number, source, None, NO_ENCRYPTION)
            try:
                return Part(number, (await self.bucket.run(call)).etag, part.size)
            except VendorError as error:
                if error.code in ("NoSuchKey", "PreconditionFailed"):
                    raise S3Error("InvalidPart", f"Part {part.number} has changed.") from None
                raise

        return await map_bounded(copy, list(enumerate(parts, 1)))

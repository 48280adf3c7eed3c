"""An object's tags: at the vendor, or in the object's record."""

import time

from gateway.dialects.faults import VendorError
from gateway.s3.errors import S3Error
from gateway.s3.model import Attributes, ObjectRef, Tags
from gateway.store.backend import Bucket
from gateway.store.change import Change
from gateway.store.commit import commit
from gateway.store.reads import Stored
from gateway.store.records import objects
from gateway.store.records.formats import ObjectRecord
from gateway.store.records.objects import ObjectRecords


async def tags_of(bucket: Bucket, ref: ObjectRef) -> Tags:
    if not bucket.can.keeps_attributes:
        return (await Stored(bucket, ref).describe()).attributes.tags
    try:
        return await bucket.run(bucket.dialect.get_tags(bucket.name, ref))
    except VendorError as error:
        if error.code != "NoSuchTagSet":
            raise
        return {}


async def set_tags(bucket: Bucket, ref: ObjectRef, tags: Tags) -> None:
    if bucket.can.keeps_attributes:
        await bucket.run(bucket.dialect.put_tags(bucket.name, ref, tags))
    else:
        objects.check_attributes_can_be_kept(bucket, Attributes(tags=tags))
        await commit(_Retag(bucket, ref, tags))


class _Retag(Change[None]):
    """A new generation of the record, which also holds the metadata: a write like any other."""

    def __init__(self, bucket: Bucket, ref: ObjectRef, tags: Tags) -> None:
        super().__init__(bucket, ref)
        self._tags = tags

    async def carry_out(self) -> None:
        key, info = self.ref.key, (await self.look_before()).info
        if info is None:
            raise S3Error("NoSuchKey")
        if not objects.attributes_are_in_records(self.bucket):
            return
        records = ObjectRecords(self.bucket)
        blank = ObjectRecord(key=key, etag=info.etag, written=time.time())
        # Its place in the order is fixed first, so that a put from now on supersedes it.
        draft = await records.draft(blank, info, self.check_is_wanted, is_needed=True)
        assert draft
        if current := await records.newest(key, info.etag):
            draft.record = current.model_copy(
                update={"format": blank.format, "written": blank.written}
            )
        draft.record.attributes.tags = self._tags
        await records.publish(draft)

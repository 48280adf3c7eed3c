"""An object's tags: at the vendor, or in the object's record."""

from gateway.dialects.faults import VendorError
from gateway.s3.errors import S3Error
from gateway.s3.model import Attributes, ObjectRef, Tags
from gateway.store.backend.bucket import Bucket
from gateway.store.commit.change import Change
from gateway.store.commit.protocol import commit
from gateway.store.reads.objects import Stored
from gateway.store.records import objects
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
        if objects.attributes_are_in_records(self.bucket):
            await ObjectRecords(self.bucket).amend(key, info.etag, self._tags, self.check_is_wanted)

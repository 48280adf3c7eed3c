"""Setting an object's tags."""

from gateway.s3.model import Attributes, ObjectRef, Tags
from gateway.store.backend.bucket import Bucket
from gateway.store.commit.change import Change
from gateway.store.commit.held_key import HeldKey
from gateway.store.commit.protocol import commit
from gateway.store.metadata import metadata_of


async def set_tags(bucket: Bucket, ref: ObjectRef, tags: Tags) -> None:
    metadata_of(bucket).check_can_keep(Attributes(tags=tags))
    await commit(_SetTags(bucket, ref, tags))


class _SetTags(Change[None]):
    def __init__(self, bucket: Bucket, ref: ObjectRef, tags: Tags) -> None:
        super().__init__(bucket, ref)
        self._tags = tags

    async def carry_out(self, held: HeldKey) -> None:
        await metadata_of(self.bucket).set_tags(held, self._tags)

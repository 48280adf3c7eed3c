"""Looking at and opening an object, with exactly the bytes asked for on every vendor."""

from gateway.dialects.faults import VendorError
from gateway.s3.conditions import ByteRange
from gateway.s3.model import NO_ENCRYPTION, Encryption, ObjectInfo, ObjectRef, Tags
from gateway.store.backend import Bucket
from gateway.store.records.objects import ObjectRecords, uses_object_records
from gateway.upstream import Download


async def describe(
    bucket: Bucket, ref: ObjectRef, encryption: Encryption = NO_ENCRYPTION
) -> ObjectInfo:
    info = await bucket.run(bucket.dialect.head_object(bucket.name, ref, encryption))
    if uses_object_records(bucket):
        await ObjectRecords(bucket).restore(ref.key, info)
    return info


async def open_object(
    bucket: Bucket, ref: ObjectRef, encryption: Encryption, byte_range: ByteRange | None
) -> Download:
    """The download holds at least `byte_range`; the caller narrows it and closes it."""
    call = bucket.dialect.get_object(bucket.name, ref, encryption, byte_range)
    download = await bucket.backend.upstream.open(call)
    if uses_object_records(bucket):
        try:
            await ObjectRecords(bucket).restore(ref.key, download.info)
        except BaseException:
            download.close()
            raise
    return download


async def tags_of(bucket: Bucket, ref: ObjectRef) -> Tags:
    if not bucket.can.keeps_attributes:
        return (await describe(bucket, ref)).attributes.tags
    try:
        return await bucket.run(bucket.dialect.get_tags(bucket.name, ref))
    except VendorError as error:
        if error.code != "NoSuchTagSet":
            raise
        return {}

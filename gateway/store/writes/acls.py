"""Canned ACLs of buckets and objects. A `ref` with no key is the bucket."""

from gateway.s3.model import ObjectRef
from gateway.store.backend.bucket import Bucket


async def acl_of(bucket: Bucket, ref: ObjectRef) -> str:
    if not bucket.can.acls:
        await _check_exists(bucket, ref)
        return "private"
    canned = await bucket.run(bucket.dialect.get_acl(bucket.name, ref))
    return canned or await bucket.run(bucket.dialect.get_acl(bucket.name, ObjectRef("")))


async def set_acl(bucket: Bucket, ref: ObjectRef, canned: str) -> None:
    if bucket.can.acls:
        await bucket.run(bucket.dialect.put_acl(bucket.name, ref, canned))
    else:
        bucket.dialect.header_map.from_acl(canned)  # refuses all but the private ones
        await _check_exists(bucket, ref)


async def _check_exists(bucket: Bucket, ref: ObjectRef) -> None:
    if ref.key:
        await bucket.run(bucket.dialect.head_object(bucket.name, ref))
    else:
        await bucket.check_exists()

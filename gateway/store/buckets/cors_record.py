"""A bucket's CORS rules: one record, always read by its name, and overwritten by a change."""

from collections.abc import Awaitable, Callable
from functools import partial

from gateway.s3.cors import Rule, Rules
from gateway.s3.errors import S3Error, not_implemented
from gateway.s3.model import ObjectRef
from gateway.store.backend.bucket import Bucket, unless_absent
from gateway.store.commit.sending import send
from gateway.store.records.formats import Record
from gateway.store.records.store import RecordStore

_NAME = "cors"


class CorsRecord(Record):
    rules: list[Rule]


async def read_rules(bucket: Bucket) -> Rules:
    record = await RecordStore(bucket).read(_NAME, CorsRecord)
    return record.rules if record else ()


async def write_rules(bucket: Bucket, rules: Rules) -> None:
    store, record = await _writable(bucket), CorsRecord(rules=list(rules))
    body = record.to_bytes()
    if await store.write(_NAME, body, partial(send, bucket)):
        return
    # The bucket refuses overwrites. What is there may be an earlier try of this write.
    if await store.read(_NAME, CorsRecord) != record:
        await remove_record(store)
        if not await store.write(_NAME, body, partial(send, bucket)):
            raise S3Error("OperationAborted")


async def delete_rules(bucket: Bucket) -> None:
    await remove_record(await _writable(bucket))


async def remove_record(
    store: RecordStore, check: Callable[[], Awaitable[None]] | None = None
) -> None:
    """`check` runs between finding the record and removing it, and raises to stop."""
    # Asked first, because in a versioned bucket deleting nothing would leave a delete marker.
    if await store.find(_NAME):
        if check:
            await check()
        home, ref = store.home, ObjectRef(store.prefix + _NAME)
        with unless_absent():
            await send(home, home.dialect.delete_object(home.name, ref))


async def _writable(bucket: Bucket) -> RecordStore:
    store = RecordStore(bucket)
    if not store.enabled:
        reason = "it needs records; use `cors` in the gateway's settings"
        raise not_implemented("Changing CORS rules on this backend", reason)
    await bucket.check_exists()  # the record may be kept in another bucket
    return store

"""Dealing with an object that the vendor reports with another digest than it should have."""

from collections.abc import Callable
from contextlib import suppress

from gateway import logs
from gateway.s3.errors import S3Error
from gateway.s3.model import ObjectInfo, ObjectRef, Written
from gateway.store.backend.bucket import unless_absent
from gateway.store.backend.content import Damaged
from gateway.store.backend.key_state import KeyState
from gateway.store.commit.held_key import HeldKey
from gateway.upstream import caller


async def withdraw_if_damaged(
    held: HeldKey, written: Written, is_right: Callable[[ObjectInfo], bool]
) -> None:
    """Raises Damaged, unless it was only the vendor's reply that was garbled.

    Wrong bytes must not stay readable. But `null` is no version of its own: like the bare key, it
    names whatever was written last. So the object is looked at before each try to delete it.
    """
    bucket, key = held.bucket, held.ref.key
    ref = ObjectRef(key, "" if written.version_id == "null" else written.version_id)
    with caller.regardless():
        for _ in range(bucket.backend.settings.attempts):
            with suppress(S3Error):
                info = (await KeyState.read(bucket, ref, held.customer_key)).info
                if info and is_right(info):
                    written.etag = info.etag
                    return
                if info and (ref.version_id or info.etag == written.etag):
                    with unless_absent():
                        await held.send(bucket.dialect.delete_object(bucket.name, ref))
                break
        else:
            logs.error(
                "damaged_object_left", backend=bucket.backend.name, bucket=bucket.name, key=key
            )
    raise Damaged(bucket, key, was_stored=True)

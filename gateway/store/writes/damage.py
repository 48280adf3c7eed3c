"""Dealing with an object that the vendor reports with another digest than it should have."""

from collections.abc import Callable
from typing import Any

from gateway import logs
from gateway.dialects.faults import VendorError
from gateway.s3.errors import S3Error
from gateway.s3.model import ObjectInfo, ObjectRef, Written
from gateway.store.backend.content import Damaged
from gateway.store.backend.key_state import KeyState
from gateway.store.commit.change import Change
from gateway.upstream import caller


async def withdraw_if_damaged(
    change: Change[Any], written: Written, is_right: Callable[[ObjectInfo], bool]
) -> None:
    """Raises Damaged, unless it was only the vendor's reply that was garbled.

    Wrong bytes must not stay readable. But `null` is no version of its own: like the bare key, it
    names whatever was written last. So the object is looked at before each try to delete it.
    """
    bucket, key = change.bucket, change.ref.key
    ref = ObjectRef(key, "" if written.version_id == "null" else written.version_id)
    with caller.regardless():
        for _ in range(bucket.backend.settings.attempts):
            try:
                info = (await KeyState.read(bucket, ref, change.customer_key)).info
                if info and is_right(info):
                    written.etag = info.etag
                    return
                if info and (ref.version_id or info.etag == written.etag):
                    call = bucket.dialect.delete_object(bucket.name, ref)
                    call.window = await change.lease.window()
                    await bucket.send_delete(call, ref)
                break
            except S3Error as error:
                if isinstance(error, VendorError) and error.may_still_happen:
                    change.lease.expect_late_call()
        else:
            logs.error(
                "damaged_object_left", backend=bucket.backend.name, bucket=bucket.name, key=key
            )
    raise Damaged(bucket, was_stored=True)

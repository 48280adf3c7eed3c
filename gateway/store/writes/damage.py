"""Holding a put's object against its bytes, and withdrawing an object that is damaged."""

from collections.abc import Callable
from contextlib import suppress

from gateway import logs
from gateway.dialects.faults import VendorError
from gateway.s3.conditions import Span
from gateway.s3.errors import S3Error
from gateway.s3.model import ObjectInfo, Written, etag_md5
from gateway.store.backend import trials
from gateway.store.backend.bucket import unless_absent
from gateway.store.backend.content import Damaged, Transfer
from gateway.store.backend.key_state import KeyState
from gateway.store.commit.held_key import HeldKey
from gateway.store.commit.sending import no_refusals
from gateway.store.reads.objects import Stored
from gateway.store.writes.etags import correct_etag, ref_of, unconfirmed
from gateway.upstream import caller


async def check_put(held: HeldKey, transfer: Transfer[Written], written: Written) -> None:
    """Raises unless the vendor has stored the bytes sent, as far as it shows."""

    def is_right(info: ObjectInfo) -> bool:
        return bool(transfer.agrees(info.etag, info.crc64))

    if (md5 := transfer.md5()) and written.etag == md5.hex():
        return
    agrees = transfer.agrees(written.etag, written.crc64)
    if agrees is not False and transfer.doubts_etag(written, held.customer_key):
        state = await correct_etag(held, written, is_right)
        info = state.info if state else None
        if info and info.etag == written.etag:
            with no_refusals():
                agrees = is_right(info) or await _is_intact(held, transfer, written, info)
            if agrees and transfer.doubts_etag(written):
                transfer.note_opaque_etag(written)
        elif not written.etag or (state and not agrees):
            raise unconfirmed()
        elif not agrees:
            await _check_unread(held, transfer, written)
    if agrees is False:
        await withdraw_if_damaged(held, written, is_right)


async def _is_intact(
    held: HeldKey, transfer: Transfer[Written], written: Written, info: ObjectInfo
) -> bool | None:
    """False takes two witnesses, since it removes the object. None if it cannot be read."""
    if info.crc64 is not None and transfer.crc64() is not None:
        return False
    if info.size != transfer.size or info.checksum not in (None, transfer.checksum()):
        raise unconfirmed()  # a store may answer with the ETag of a later writer's object
    if not info.likely_md5:  # an ETag of another form says nothing against the bytes
        return True
    stored = Stored(held.bucket, ref_of(held, written), held.customer_key)
    try:
        md5 = await stored.md5_in_two_reads(info, Span(0, info.size))
    except VendorError as error:
        if error.status != 403:  # as from an archive
            raise
        await _check_unread(held, transfer, written)
        return None
    if md5 not in (transfer.md5(), info.likely_md5):
        raise unconfirmed()
    is_told_apart = held.lease or stored.ref.version_id or transfer.checksum()
    if md5 != transfer.md5() and transfer.is_checked_by_vendor and not is_told_apart:
        raise unconfirmed()  # a later writer is likelier than a store that overlooks Content-MD5
    return md5 == transfer.md5()


async def _check_unread(held: HeldKey, transfer: Transfer[Written], written: Written) -> None:
    """For an object that cannot be read, whose ETag may be the MD5 of other bytes."""
    if transfer.is_checked_by_vendor or not etag_md5(written.etag):
        return
    with no_refusals():
        if await trials.gives_md5s(held.bucket, held.ref.key, written.encryption):
            raise unconfirmed()
    transfer.note_opaque_etag(written)


async def withdraw_if_damaged(
    held: HeldKey, written: Written, is_right: Callable[[ObjectInfo], bool]
) -> None:
    """Raises Damaged, unless it was only the vendor's reply that was garbled.

    Wrong bytes must not stay readable. But without a version of its own, the object may have been
    replaced since. So it is looked at before each try to delete it.
    """
    bucket, key, ref = held.bucket, held.ref.key, ref_of(held, written)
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

"""Finding out what a write has stored, when its reply has no ETag or an unexpected one."""

from collections.abc import Callable

from gateway.dialects.faults import VendorError, bad_reply
from gateway.s3.model import ObjectInfo, ObjectRef, Written
from gateway.store.backend.key_state import KeyState
from gateway.store.commit.held_key import HeldKey
from gateway.store.commit.sending import OutcomeUnknown


def ref_of(held: HeldKey, written: Written) -> ObjectRef:
    """`null` is no version of its own: like the bare key, it names whatever was written last."""
    return ObjectRef(held.ref.key, "" if written.version_id == "null" else written.version_id)


async def correct_etag(
    held: HeldKey, written: Written, is_own: Callable[[ObjectInfo], bool]
) -> KeyState | None:
    """Gives `written` the ETag that a HEAD shows, if that is of the write's own object.

    Returns what the HEAD showed, or None if the vendor's credentials may not read.
    """
    try:
        state = await KeyState.read(held.bucket, ref_of(held, written), held.customer_key)
    except VendorError as error:
        if not error.is_denial:
            raise OutcomeUnknown(error) from None
        return None
    if state.info and is_own(state.info):
        written.etag = state.info.etag
        written.version_id = written.version_id or state.info.version_id
    return state


def unconfirmed() -> OutcomeUnknown:
    return OutcomeUnknown(bad_reply("a look did not confirm what a write's reply said"))

"""RestoreObject. It changes nothing that a key shows, and so takes no lock."""

from gateway.store.commit.sending import send
from gateway.store.reads.objects import Stored


async def restore_from_archive(stored: Stored, days: int, tier: str) -> int:
    """Returns the status: 202 if it has begun, 200 if the object was restored already."""
    bucket = stored.bucket
    untiered = bucket.can.classes_without_restore_tiers
    if tier and untiered and (await stored.describe()).attributes.storage_class in untiered:
        tier = ""
    return await send(bucket, bucket.dialect.restore(bucket.name, stored.ref, days, tier))

"""Metadata, tags and checksums on any vendor. No other file asks whether the vendor keeps them."""

from gateway.store.backend.bucket import Bucket
from gateway.store.metadata.at_vendor import Metadata
from gateway.store.metadata.dropped import DroppedMetadata
from gateway.store.metadata.in_records import MetadataInRecords


def metadata_of(bucket: Bucket) -> Metadata:
    if bucket.can.keeps_attributes:
        return Metadata(bucket)
    return MetadataInRecords(bucket) if bucket.records.enabled else DroppedMetadata(bucket)

"""Finding the version that a request names, and testing its conditions."""

from ..call import Call
from ..dates import http_date, parse_http_date
from ..errors import VendorError
from ..model import Bucket, Version
from .attributes import restore_status, version_header
from .dialect import XmlDialect


def find_object(
    call: Call, dialect: XmlDialect, bucket: Bucket, key: str, version_id: str | None
) -> Version:
    version = call.store.find_version(bucket.name, key, version_id)
    if version is None:
        if version_id:
            raise VendorError("NoSuchVersion", "The version does not exist.")
        raise VendorError("NoSuchKey", "The key does not exist.")
    if version.delete_marker:
        raise VendorError(
            dialect.delete_marker_read_error if version_id else "NoSuchKey",
            "The version is a delete marker.",
            headers=deletion_headers(call, bucket, version),
        )
    return version


def named_object(call: Call, dialect: XmlDialect) -> Version:
    return find_object(call, dialect, call.bucket(), call.key, call.parameter("versionId") or None)


def deletion_headers(call: Call, bucket: Bucket, version: Version) -> dict[str, str]:
    marker = {call.vendor.prefix + "delete-marker": "true"} if version.delete_marker else {}
    return version_header(call, bucket, version) | marker


def require_restored(call: Call, dialect: XmlDialect, version: Version) -> None:
    archived = version.attributes.storage_class in dialect.archive_classes
    if archived and not restore_status(call, version):
        raise VendorError("InvalidObjectState", "The object is archived and not restored.")


def check_conditions(
    call: Call, version: Version, prefix: str = "", unchanged_error: str = "NotModified"
) -> None:
    """Each condition counts alone: unlike in S3, an ETag condition does not mask a date."""

    def etag_matches(name: str) -> bool | None:
        header = call.header(prefix + name)
        if header is None:
            return None
        return any(tag.strip().strip('"') in ("*", version.etag) for tag in header.split(","))

    def modified_since(name: str) -> bool | None:
        moment = parse_http_date(call.header(prefix + name) or "")
        return None if moment is None else int(version.modified) > moment

    if etag_matches("if-match") is False or modified_since("if-unmodified-since"):
        raise VendorError("PreconditionFailed", "A condition does not hold.")
    if etag_matches("if-none-match") or modified_since("if-modified-since") is False:
        validators = {"ETag": f'"{version.etag}"', "Last-Modified": http_date(version.modified)}
        raise VendorError(unchanged_error, "The object has not changed.", headers=validators)

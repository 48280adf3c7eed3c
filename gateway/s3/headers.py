"""S3's object headers, read into values and written back."""

import re
from base64 import b64encode
from collections.abc import Mapping, Sequence
from functools import cache
from urllib.parse import parse_qsl

from gateway.s3 import checksums, limits
from gateway.s3.acl import canned_acl
from gateway.s3.bodies import checked_tags
from gateway.s3.dates import http_date
from gateway.s3.errors import S3Error, invalid_argument
from gateway.s3.model import (
    CONTENT_HEADERS,
    DEFAULT_CONTENT_TYPE,
    NO_ENCRYPTION,
    Attributes,
    Checksum,
    Encryption,
    ObjectInfo,
    ObjectRef,
    Tags,
    Written,
)
from gateway.s3.request import check_bucket_name, checked_version_id, unescape
from gateway.text import header_text

METADATA_PREFIX = "x-amz-meta-"
# Field of `Encryption`: header name after the `x-amz-` or vendor prefix.
CUSTOMER_KEY_HEADERS = {
    "customer_algorithm": "server-side-encryption-customer-algorithm",
    "customer_key": "server-side-encryption-customer-key",
    "customer_key_md5": "server-side-encryption-customer-key-md5",
}
ENCRYPTION_HEADERS = {
    "algorithm": "server-side-encryption",
    "kms_key_id": "server-side-encryption-aws-kms-key-id",
    "kms_context": "server-side-encryption-context",
    "bucket_key": "server-side-encryption-bucket-key-enabled",
    **CUSTOMER_KEY_HEADERS,
}
# HTTP allows none of these in a value, but a vendor's own tools can store them.
_UNSENDABLE = re.compile("[\x00-\x08\x0a-\x1f\x7f\ud800-\udfff]")


def mail_safe(value: str) -> str:
    """A metadata value as S3 returns it: ASCII as it is, anything else by RFC 2047."""
    return value if value.isascii() else _encoded_word(value)


def sendable(headers: dict[str, str]) -> dict[str, str]:
    """Stored headers, with any value that HTTP cannot carry encoded by RFC 2047."""
    if not _UNSENDABLE.search("".join(headers.values())):
        return headers
    return {
        name: _encoded_word(value) if _UNSENDABLE.search(value) else value
        for name, value in headers.items()
    }


def _encoded_word(value: str) -> str:
    return f"=?UTF-8?B?{b64encode(header_text(value).encode()).decode()}?="


def read_attributes(headers: Mapping[str, str]) -> Attributes:
    storage_class = headers.get("x-amz-storage-class", "")
    if not storage_class.isascii():
        raise S3Error("InvalidStorageClass")
    return Attributes(
        content_headers=_content_headers(headers),
        metadata=_metadata(headers),
        storage_class=storage_class,
        acl=canned_acl(headers),
        tags=_tags(headers["x-amz-tagging"]) if "x-amz-tagging" in headers else {},
        encryption=read_encryption(headers),
    )


def _content_headers(headers: Mapping[str, str]) -> dict[str, str]:
    found = {name: header_text(value) for name in CONTENT_HEADERS if (value := headers.get(name))}
    if len("".join(found.values()).encode()) > limits.CONTENT_HEADER_BYTES:
        raise S3Error("MetadataTooLarge", "Content-Type and the headers like it are too large.")
    if codings := found.pop("content-encoding", ""):
        kept = [each for each in codings.split(",") if each.strip().lower() != "aws-chunked"]
        if codings := ",".join(kept).strip():
            found["content-encoding"] = codings
    found.setdefault("content-type", DEFAULT_CONTENT_TYPE)
    return found


def _metadata(headers: Mapping[str, str]) -> dict[str, str]:
    metadata = {
        name.removeprefix(METADATA_PREFIX): header_text(value)
        for name, value in headers.items()
        if name.startswith(METADATA_PREFIX)
    }
    if not metadata:
        return metadata
    if "" in metadata:
        raise invalid_argument(METADATA_PREFIX, "needs a name")
    if (
        sum(len((name + value).encode()) for name, value in metadata.items())
        > limits.METADATA_BYTES
    ):
        raise S3Error("MetadataTooLarge")
    return {name: mail_safe(value) for name, value in metadata.items()}


def _tags(header: str) -> Tags:
    try:
        return checked_tags(parse_qsl(header_text(header), keep_blank_values=True, errors="strict"))
    except ValueError:
        raise invalid_argument("x-amz-tagging", "must be URL-encoded UTF-8") from None


@cache
def _encryption_fields(prefix: str) -> dict[str, str]:
    return {prefix + name: field for field, name in ENCRYPTION_HEADERS.items()}


def read_encryption(headers: Mapping[str, str], prefix: str = "x-amz-") -> Encryption:
    fields = _encryption_fields(prefix)
    if fields.keys().isdisjoint(headers):
        return NO_ENCRYPTION
    given = {field: headers[name] for name, field in fields.items() if name in headers}
    # A bucket key concerns only KMS, which may also be the bucket's default.
    is_not_kms = given.get("algorithm") == "AES256" or "customer_algorithm" in given
    if given.get("bucket_key", "").lower() in (("false", "true") if is_not_kms else ("false",)):
        del given["bucket_key"]
    encryption = Encryption(**given)
    name = prefix + "server-side-encryption"
    if not all(value and value.isascii() for value in given.values()):
        raise invalid_argument(name, "headers must be ASCII and not empty")
    if encryption.algorithm not in ("", "AES256", "aws:kms", "aws:kms:dsse"):
        raise invalid_argument(name, "must be AES256 or aws:kms")
    if (encryption.kms_key_id or encryption.kms_context) and "kms" not in encryption.algorithm:
        raise invalid_argument(name, "must be aws:kms when a KMS key or context is given")
    if given.keys() & CUSTOMER_KEY_HEADERS.keys():
        _check_customer_key(encryption, name)
    return encryption


def _check_customer_key(encryption: Encryption, name: str) -> None:
    if encryption.algorithm:
        raise invalid_argument(name, "cannot be combined with a customer key")
    if encryption.customer_algorithm != "AES256":
        raise S3Error("InvalidEncryptionAlgorithmError")
    key = checksums.decode_digest(encryption.customer_key, 32)
    key_md5 = checksums.decode_digest(encryption.customer_key_md5, 16)
    if key is None or key_md5 != checksums.digest_of(checksums.MD5, key):
        raise invalid_argument(name + "-customer-key", "must be 256 bits and match its MD5")


def read_copy_source(header: str) -> tuple[str, ObjectRef]:
    path, separator, version_id = header.partition("?versionId=")
    if "?" in path:
        raise invalid_argument("x-amz-copy-source", "takes no parameter but versionId")
    # As in a query, `+` is a space here: s5cmd relies on it.
    bucket, _, key = unescape(path.replace("+", " ")).removeprefix("/").partition("/")
    if not key:
        raise invalid_argument("x-amz-copy-source", "must be BUCKET/KEY")
    check_bucket_name(bucket)
    return bucket, ObjectRef(key, checked_version_id(unescape(version_id) if separator else None))


def listed_values(headers: Mapping[str, str], name: str, allowed: Sequence[str]) -> set[str]:
    values = {each.strip() for each in headers.get(name, "").split(",")} - {""}
    if not values.issubset(allowed):
        raise invalid_argument(name, f"may list only {', '.join(allowed)}")
    return values


def replaces(headers: Mapping[str, str], directive: str) -> bool:
    value = headers.get(directive, "COPY")
    if value not in ("COPY", "REPLACE"):
        raise invalid_argument(directive, "must be COPY or REPLACE")
    return value == "REPLACE"


def encryption_headers(encryption: Encryption) -> dict[str, str]:
    if encryption is NO_ENCRYPTION:
        return {}
    return sendable(
        {
            f"x-amz-{name}": value
            for field, name in ENCRYPTION_HEADERS.items()
            if field != "customer_key" and (value := getattr(encryption, field))
        }
    )


def version_headers(version_id: str) -> dict[str, str]:
    return {"x-amz-version-id": version_id} if version_id else {}


def written_headers(written: Written) -> dict[str, str]:
    return version_headers(written.version_id) | encryption_headers(written.encryption)


def checksum_headers(checksum: Checksum | None) -> dict[str, str]:
    return {f"x-amz-checksum-{checksum.algorithm.lower()}": checksum.value} if checksum else {}


def object_headers(info: ObjectInfo) -> dict[str, str]:
    attributes = info.attributes
    headers = {
        "ETag": f'"{info.etag}"',
        "Last-Modified": http_date(int(info.modified)),
        "Accept-Ranges": "bytes",
        "content-type": DEFAULT_CONTENT_TYPE,
        **attributes.content_headers,
    }
    if info.version_id or attributes.encryption is not NO_ENCRYPTION:
        headers |= version_headers(info.version_id) | encryption_headers(attributes.encryption)
    for name, value in attributes.metadata.items():
        headers[METADATA_PREFIX + name] = value
    if attributes.storage_class not in ("", "STANDARD"):
        headers["x-amz-storage-class"] = attributes.storage_class
    if info.tag_count:
        headers["x-amz-tagging-count"] = str(info.tag_count)
    if info.restore:
        headers["x-amz-restore"] = info.restore
    if info.expiration:
        headers["x-amz-expiration"] = info.expiration
    return sendable(headers)

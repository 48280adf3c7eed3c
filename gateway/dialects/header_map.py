"""Object headers under a vendor's names, in both directions, driven by tables."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from gateway.dialects.faults import bad_reply
from gateway.dialects.metadata import MARKER, MetadataRules, checksum_entry
from gateway.dialects.wire import Head, Reply
from gateway.s3 import limits
from gateway.s3.conditions import Span
from gateway.s3.dates import parse_date
from gateway.s3.errors import S3Error, not_implemented
from gateway.s3.headers import ENCRYPTION_HEADERS, mail_safe, sendable
from gateway.s3.model import (
    CONTENT_HEADERS,
    NO_ENCRYPTION,
    Attributes,
    Checksum,
    Encryption,
    ObjectInfo,
    Written,
    bare_etag,
)
from gateway.s3.request import escape
from gateway.text import header_text, whole_number

UNKNOWN_SIZE = -1

_CONTENT_RANGE = re.compile(r"bytes[ =]?([0-9]{1,19})-([0-9]{1,19})/([0-9]{1,19})", re.IGNORECASE)
_ETAG = re.compile(r"[!#-+\--~]*")  # with a quote or a comma inside, it is two of them


def content_range(reply: Head) -> tuple[Span, int] | None:
    """The bytes that the reply holds and the object's size. Some stores send it with a 200."""
    text = reply.headers.get("content-range")
    if text is None and reply.status != 206:
        return None
    length = whole_number(reply.headers.get("content-length", ""))
    if length == 0 and text and text.endswith("/0"):
        return Span(0, 0), 0  # each store has its own spelling for the last byte of nothing
    if match := _CONTENT_RANGE.fullmatch(text or ""):
        span, size = Span(int(match[1]), int(match[2]) + 1), int(match[3])
        if span.size > 0 and span.stop <= size and length in (None, span.size):
            return span, size
    raise bad_reply("a range does not fit its Content-Range and length")


def checked_etag(text: str) -> str:
    """Empty if there is none."""
    etag = bare_etag(text.removeprefix("W/"))
    if not _ETAG.fullmatch(etag):
        raise bad_reply("an ETag could not be read")
    return etag


def checked_id(text: str) -> str:
    """Of a version or an upload. Empty if there is none."""
    text = text.strip()
    if text and not (text.isascii() and text.isprintable() and ", " not in text):
        raise bad_reply("an id could not be read")
    return text


def checked_crc64(text: str) -> int | None:
    crc64 = whole_number(text.strip())
    if crc64 is None and text.strip():
        raise bad_reply("a CRC-64 could not be read")
    return crc64


def shown_etag(etag: str, object_type: str) -> str:
    """An appended object's ETag looks like an MD5 and is none. A suffix tells clients that."""
    return f"{etag}-1" if object_type.lower() == "appendable" and "-" not in etag else etag


class _Prefixed(dict[str, str]):
    def __init__(self, prefix: str) -> None:
        self._prefix = prefix

    def __missing__(self, name: str) -> str:
        return self.setdefault(name, self._prefix + name)


@dataclass(frozen=True)
class HeaderMap:
    prefix: str
    # S3's value: the vendor's. None passes every value through.
    storage_classes: Mapping[str, str] | None = None
    acls: Mapping[str, str] | None = None
    encryption_algorithms: Mapping[str, str] | None = None
    # Vendor's class in upper case: S3's, where the two differ.
    class_names: Mapping[str, str] = field(default_factory=dict)
    encryption_headers: Mapping[str, str] = field(default_factory=lambda: ENCRYPTION_HEADERS)
    object_acl_header: str = "acl"
    metadata: MetadataRules = field(default_factory=MetadataRules)

    @cached_property
    def named(self) -> Mapping[str, str]:
        """Names with the prefix. A reply is asked for a dozen, which are slow to join."""
        return _Prefixed(self.prefix)

    @property
    def takes_customer_keys(self) -> bool:
        return "customer_key" in self.encryption_headers

    @property
    def mirrored_headers(self) -> tuple[str, ...]:
        return self.metadata.mirrored_headers

    def from_attributes(self, attributes: Attributes) -> dict[str, str]:
        prefix = self.prefix
        headers = attributes.content_headers | self.from_encryption(attributes.encryption)
        headers |= self.from_acl(attributes.acl)
        for name, value in self.metadata.entries_for(attributes).items():
            headers[f"{prefix}meta-{name}"] = value
        if storage_class := self._vendor_class(attributes.storage_class):
            headers[f"{prefix}storage-class"] = storage_class
        if attributes.tags:
            pairs = (f"{escape(key)}={escape(value)}" for key, value in attributes.tags.items())
            headers[f"{prefix}tagging"] = "&".join(pairs)
        return sendable(headers)  # a copy's come from its source

    def add_checksum(
        self, headers: dict[str, str], checksum: Checksum, size: int, crc64: int | None
    ) -> None:
        """Adds it to a write's `headers`, if there is room beside the client's own metadata."""
        self._add_if_room(headers, *checksum_entry(checksum, size, crc64))

    def add_marker(self, headers: dict[str, str], marker: str) -> bool:
        """Likewise. False if there is no room."""
        return self._add_if_room(headers, MARKER, marker)

    def _add_if_room(self, headers: dict[str, str], name: str, value: str) -> bool:
        stem = f"{self.prefix}meta-"
        # Counted with the prefixes, since no vendor says whether it counts them.
        used = sum(len(each) + len(headers[each]) for each in headers if each.startswith(stem))
        has_room = used + len(stem + name + value) <= (self.metadata.limit or limits.METADATA_BYTES)
        if has_room:
            headers[stem + name] = value
        return has_room

    def from_acl(self, acl: str, *, on_bucket: bool = False) -> dict[str, str]:
        if on_bucket and acl == "bucket-owner-full-control":
            acl = "private"
        if acl and self.acls is not None:
            if acl not in self.acls:
                raise not_implemented(f"The ACL {acl}", "this backend has nothing like it")
            acl = self.acls[acl]
        return {self.prefix + ("acl" if on_bucket else self.object_acl_header): acl} if acl else {}

    def from_encryption(self, encryption: Encryption, infix: str = "") -> dict[str, str]:
        headers: dict[str, str] = {}
        if encryption is NO_ENCRYPTION:
            return headers
        for name, s3_header in ENCRYPTION_HEADERS.items():
            value = getattr(encryption, name)
            if not value:
                continue
            if name not in self.encryption_headers:
                raise not_implemented(f"x-amz-{infix}{s3_header}", "this backend lacks it")
            if name == "algorithm" and self.encryption_algorithms is not None:
                if value not in self.encryption_algorithms:
                    raise not_implemented(f"Encryption with {value}", "this backend lacks it")
                value = self.encryption_algorithms[value]
            headers[self.prefix + infix + self.encryption_headers[name]] = value
        return headers

    def to_encryption(self, headers: Mapping[str, str]) -> Encryption:
        named = self.named
        if (
            named["server-side-encryption"] not in headers
            and named["server-side-encryption-customer-algorithm"] not in headers
        ):
            return NO_ENCRYPTION
        found = {
            name: mail_safe(headers.get(self.prefix + header, ""))
            for name, header in self.encryption_headers.items()
            if name != "customer_key"
        }
        if self.encryption_algorithms is not None:
            s3_names = {vendor: s3 for s3, vendor in self.encryption_algorithms.items()}
            found["algorithm"] = s3_names.get(found["algorithm"], "")
        return Encryption(**found)

    def to_storage_class(self, vendor_class: str) -> str:
        name = vendor_class.strip().upper()
        return self.class_names.get(name, name)

    def to_version_id(self, headers: Mapping[str, str]) -> str:
        text = headers.get(self.named["version-id"], "")
        return text and checked_id(text)

    def to_written(self, reply: Reply, etag: str | None = None) -> Written:
        """`etag` is from the reply's document, if it has one. The header then does not count."""
        headers = reply.headers
        return Written(
            checked_etag(headers.get("etag", "") if etag is None else etag),
            self.to_version_id(headers),
            self.to_encryption(headers),
            checked_crc64(headers.get(f"{self.prefix}hash-crc64ecma", "")),
        )

    def to_info(self, reply: Reply) -> ObjectInfo:
        headers, named = reply.headers, self.named
        sent = content_range(reply)
        size = sent[1] if sent else whole_number(headers.get("content-length", ""))
        etag, date = checked_etag(headers.get("etag", "")), headers.get("last-modified", "")
        modified = parse_date(date)
        if not etag or modified is None or date.count(":") > 3:  # with more, it is two dates
            raise bad_reply("an object came without its ETag or date")
        attributes = Attributes(
            {name: header_text(headers[name]) for name in CONTENT_HEADERS if name in headers},
            storage_class=self.to_storage_class(headers.get(named["storage-class"], "")),
            encryption=self.to_encryption(headers),
        )
        object_type = headers.get(named["object-type"], "")
        tags, expiration = headers.get(named["tagging-count"]), headers.get(named["expiration"], "")
        info = ObjectInfo(
            UNKNOWN_SIZE if size is None else size,
            shown_etag(etag, object_type),
            modified,
            attributes,
            self.to_version_id(headers),
            (tags and whole_number(tags)) or 0,
            headers.get(named["restore"], ""),
            expiration and mail_safe(expiration),
            checked_crc64(headers.get(named["hash-crc64ecma"], "")),
            is_plain=object_type.lower() not in ("appendable", "symlink"),
        )
        stem = named["meta-"]
        if stem in "\n".join(headers):  # far quicker than the loop, for the many that have none
            for header in headers:
                if header.startswith(stem):
                    self.metadata.read_entry(header[len(stem) :], headers[header], info)
        return info

    def _vendor_class(self, storage_class: str) -> str:
        if not storage_class or self.storage_classes is None:
            return storage_class
        if storage_class not in self.storage_classes:
            offered = ", ".join(self.storage_classes)
            raise S3Error("InvalidStorageClass", f"This backend's storage classes are {offered}.")
        return self.storage_classes[storage_class]

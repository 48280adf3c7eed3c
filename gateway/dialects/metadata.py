"""An object's metadata at the vendor: the client's entries, and the gateway's own beside them.

This is a stored format: see docs/records.md.
"""

import re
import zlib
from base64 import urlsafe_b64decode, urlsafe_b64encode
from dataclasses import dataclass
from urllib.parse import quote, unquote

from gateway.s3 import limits
from gateway.s3.checksums import DIGEST_BYTES, decode_digest
from gateway.s3.errors import S3Error
from gateway.s3.headers import mail_safe
from gateway.s3.model import Attributes, Checksum, ObjectInfo

_RESERVED = "s3gw-"
MARKER = _RESERVED + "upload"
_CHECKSUM = _RESERVED + "sum"
_ESCAPED = _RESERVED + "n-"
_MIRRORED = _RESERVED + "h-"
_PACKED = _RESERVED + "z-"
_PORTABLE_NAME = re.compile(r"[a-z0-9-]+")
_ESCAPED_NAME = re.compile(_ESCAPED + r"((?:[a-z0-9]|-(?:2[134567abde]|5[ef]|60|7[ce]))+)")


def checksum_entry(checksum: Checksum, size: int, crc64: int | None) -> tuple[str, str]:
    """Size and CRC-64 tie it to the bytes: a vendor's tool may carry metadata over to others."""
    return (
        _CHECKSUM,
        f"{checksum.algorithm}:{checksum.value}:{size}:{'' if crc64 is None else crc64}",
    )


def _read_checksum(text: str, info: ObjectInfo) -> Checksum | None:
    algorithm, value, size, crc64, *_ = *text.split(":"), "", "", ""
    is_valid = algorithm in DIGEST_BYTES and decode_digest(value, DIGEST_BYTES[algorithm])
    is_of_these_bytes = size == str(info.size) and crc64 in ("", str(info.crc64))
    return Checksum(algorithm, value) if is_valid and is_of_these_bytes else None


def _pack(value: str) -> str:
    return urlsafe_b64encode(zlib.compress(value.encode(), 9)).decode()


def _unpack(text: str) -> str:
    try:
        return (
            zlib.decompressobj()
            .decompress(urlsafe_b64decode(text), limits.CONTENT_HEADER_BYTES)
            .decode()
        )
    except (ValueError, zlib.error):
        return ""


def _size(entries: dict[str, str]) -> int:
    return sum(len(name) + len(value) for name, value in entries.items())


@dataclass(frozen=True)
class MetadataRules:
    limit: int | None = None  # bytes of names and values, where the vendor states one
    escapes_names: bool = True
    # Content headers that the vendor may lose or replace. A copy is kept as metadata.
    mirrored_headers: tuple[str, ...] = ()

    def entries_for(self, attributes: Attributes) -> dict[str, str]:
        entries = {self._stored_name(name): value for name, value in attributes.metadata.items()}
        if attributes.marker:
            entries[MARKER] = attributes.marker
        mirrors = {
            name: value
            for name in self.mirrored_headers
            if (value := attributes.content_headers.get(name))
        }
        for name, value in mirrors.items():
            entries[_MIRRORED + name] = quote(value, safe=" =;,\"/*'")
        if self.limit is None or _size(entries) <= self.limit:
            return entries
        for name, value in mirrors.items():  # escaping makes a Chinese file name many times longer
            if len(packed := _pack(value)) < len(entries[_MIRRORED + name]):
                del entries[_MIRRORED + name]
                entries[_PACKED + name] = packed
        if _size(entries) > self.limit:
            raise self._too_large(_size(attributes.metadata), _size(entries) - self.limit)
        return entries

    def read_entry(self, name: str, value: str, info: ObjectInfo) -> None:
        attributes = info.attributes
        if name == MARKER:
            attributes.marker = value
        elif name == _CHECKSUM:
            info.checksum = _read_checksum(value, info)
        elif (
            name.startswith((_MIRRORED, _PACKED))
            and name[len(_MIRRORED) :] in self.mirrored_headers
        ):
            text = unquote(value) if name.startswith(_MIRRORED) else _unpack(value)
            if text and text.isprintable():
                attributes.content_headers.setdefault(name[len(_MIRRORED) :], text)
        else:
            if escaped := _ESCAPED_NAME.fullmatch(name):
                name = re.sub(r"-(..)", lambda found: chr(int(found[1], 16)), escaped[1])
            attributes.metadata[name] = mail_safe(value)

    def _stored_name(self, name: str) -> str:
        fits = not self.escapes_names or _PORTABLE_NAME.fullmatch(name)
        if fits and not name.startswith(_RESERVED):
            return name
        return _ESCAPED + re.sub(r"[^a-z0-9]", lambda found: f"-{ord(found[0]):02x}", name)

    def _too_large(self, given: int, excess: int) -> S3Error:
        room = max(given - excess, 0)
        message = (
            f"This backend keeps {self.limit} bytes of metadata. The gateway needs some, for "
            "escaped names, an upload's marker and copies of Content-Disposition and "
            f"Content-Language. That leaves {room} for this request's metadata, which has {given}."
        )
        return S3Error(
            "MetadataTooLarge", message, details={"Size": str(given), "MaxSizeAllowed": str(room)}
        )

"""The XML documents that answer listings, and their continuation tokens."""

import re
from base64 import b64decode, urlsafe_b64encode
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

from gateway.s3.acl import OWNER
from gateway.s3.dates import xml_date
from gateway.s3.errors import invalid_argument
from gateway.s3.model import UNKNOWN_DATE, Entry, ListPage, ListQuery, Part
from gateway.s3.request import escape_path, escape_paths
from gateway.s3.results import checksum_leaf, quoted
from gateway.s3.xml import document, escape, leaves, node

_PLAIN_ETAGS = re.compile("[0-9A-Za-z-]*")
_TOKEN_VERSION = b"1"
_OWNER = node("Owner", OWNER)
OWNERS = node("Initiator", OWNER) + _OWNER


def make_token(after: str) -> str:
    return urlsafe_b64encode(_TOKEN_VERSION + after.encode()).decode()


def read_token(token: str) -> str:
    try:
        raw = b64decode(token, b"-_", validate=True)
        if raw.startswith(_TOKEN_VERSION):
            return raw[1:].decode()
    except ValueError:
        pass
    raise invalid_argument("continuation-token", "is not one that this gateway gave out")


@lru_cache(maxsize=32)
def _storage_class(name: str) -> str:
    return leaves(StorageClass=name or "STANDARD")


@dataclass(frozen=True, slots=True)
class Listing:
    bucket: str
    query: ListQuery
    page: ListPage[Entry]
    url_encoded: bool

    def objects_v1(self) -> bytes:
        page = self.page
        # S3 gives NextMarker only with a delimiter; otherwise the last key is the marker.
        has_next = page.truncated and self.query.delimiter
        head = leaves(
            Name=self.bucket,
            Marker=self._text(self.query.after.key),
            NextMarker=self._text(page.next.key) if has_next else None,
            MaxKeys=self.query.limit,
        )
        return self._document("ListBucketResult", head, self._objects(_OWNER))

    def objects_v2(self, token: str | None, start_after: str | None, with_owner: bool) -> bytes:
        page = self.page
        head = leaves(
            Name=self.bucket,
            StartAfter=self._text(start_after) if start_after else None,
            ContinuationToken=token,
            NextContinuationToken=make_token(page.next.key) if page.truncated else None,
            KeyCount=len(page.entries) + len(page.prefixes),
            MaxKeys=self.query.limit,
        )
        owner = _OWNER if with_owner else ""
        return self._document("ListBucketResult", head, self._objects(owner))

    def versions(self) -> bytes:
        head = leaves(Name=self.bucket, MaxKeys=self.query.limit) + self._markers("VersionIdMarker")
        return self._document("ListVersionsResult", head, map(self._version, self.page.entries))

    def uploads(self) -> bytes:
        head = leaves(Bucket=self.bucket, MaxUploads=self.query.limit)
        head += self._markers("UploadIdMarker")
        return self._document(
            "ListMultipartUploadsResult", head, map(self._upload, self.page.entries)
        )

    def _text(self, text: str) -> str:
        return escape_path(text) if self.url_encoded else text

    def _document(self, root: str, head: str, rows: Iterable[str]) -> bytes:
        common = leaves(
            Prefix=self._text(self.query.prefix),
            Delimiter=self._text(self.query.delimiter) or None,
            EncodingType="url" if self.url_encoded else None,
            IsTruncated=self.page.truncated,
        )
        prefixes = (
            node("CommonPrefixes", leaves(Prefix=self._text(each))) for each in self.page.prefixes
        )
        return document(root, head, common, *rows, *prefixes)

    def _markers(self, id_name: str) -> str:
        after, following = self.query.after, self.page.next
        markers: dict[str, str | None] = {"KeyMarker": self._text(after.key), id_name: after.id}
        if self.page.truncated:
            markers["NextKeyMarker"] = self._text(following.key)
            markers[f"Next{id_name}"] = following.id or None
        return leaves(**markers)

    def _identity(self, entry: Entry) -> str:
        return leaves(Key=self._text(entry.key), LastModified=xml_date(entry.modified))

    def _objects(self, owner: str) -> list[str]:
        """The usual row is spelt out, because it is most of the work of a listing."""
        entries = self.page.entries
        keys = [entry.key for entry in entries]
        keys = escape_paths(keys) if self.url_encoded else [escape(key) for key in keys]
        are_plain = _PLAIN_ETAGS.fullmatch("".join([entry.etag or " " for entry in entries]))
        return [
            f"<Contents><Key>{key}</Key><LastModified>{xml_date(entry.modified)}</LastModified>"
            f'<ETag>"{entry.etag}"</ETag><Size>{entry.size}</Size>'
            f"{_storage_class(entry.storage_class)}{owner}</Contents>"
            if are_plain and not entry.restore
            else node("Contents", self._identity(entry), self._stored(entry), owner)
            for key, entry in zip(keys, entries, strict=True)
        ]

    def _version(self, entry: Entry) -> str:
        head = self._identity(entry) + leaves(VersionId=entry.id, IsLatest=entry.is_latest)
        if entry.is_delete_marker:
            return node("DeleteMarker", head, _OWNER)
        return node("Version", head, self._stored(entry), _OWNER)

    def _upload(self, entry: Entry) -> str:
        fields = leaves(
            Key=self._text(entry.key),
            UploadId=entry.id,
            StorageClass=entry.storage_class or "STANDARD",
            # A made-up date could get a live upload aborted as stale.
            Initiated=None if entry.modified == UNKNOWN_DATE else xml_date(entry.modified),
        )
        return node("Upload", fields, OWNERS)

    def _stored(self, entry: Entry) -> str:
        fields = leaves(ETag=quoted(entry.etag), Size=entry.size) + _storage_class(
            entry.storage_class
        )
        if (restore := entry.restore) and self.query.with_restore:
            expires = xml_date(restore.expires) if restore.expires else None
            fields += node(
                "RestoreStatus",
                leaves(IsRestoreInProgress=restore.is_running, RestoreExpiryDate=expires),
            )
        return fields


def part_row(part: Part) -> str:
    fields = leaves(
        PartNumber=part.number,
        LastModified=part.modified or None,
        ETag=quoted(part.etag) if part.etag else None,
        Size=part.size,
    )
    return node("Part", fields, checksum_leaf(part.checksum))


def buckets(entries: Iterable[Entry], region: str, prefix: str | None, token: str | None) -> bytes:
    rows = (
        node(
            "Bucket",
            leaves(Name=entry.key, CreationDate=xml_date(entry.modified), BucketRegion=region),
        )
        for entry in entries
    )
    return document(
        "ListAllMyBucketsResult",
        _OWNER,
        node("Buckets", *rows),
        leaves(ContinuationToken=token, Prefix=prefix),
    )

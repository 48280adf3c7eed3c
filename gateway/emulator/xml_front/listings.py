"""Listings of objects, versions, uploads and parts."""

import base64
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice, takewhile
from urllib.parse import quote

from aiohttp import web

from ..call import Call
from ..dates import iso_milliseconds
from ..errors import VendorError
from ..model import Upload, Version
from ..paging import Selection, paginate
from ..uploads import named_upload, open_uploads
from .dialect import XmlDialect
from .documents import leaf, leaves, node, xml_reply

_LARGEST_PAGE = 1000
# Its base64 starts with "+/+/", which trips a caller that does not decode or escape tokens.
_TOKEN_START = b"\xfb\xff\xbf"

# Yields versions from a key on.
Scan = Callable[[bytes], Iterator[Version]]


class Names:
    """Writes keys and prefixes as the request's encoding-type asks."""

    def __init__(self, call: Call, dialect: XmlDialect) -> None:
        self.encoding = call.parameter("encoding-type") or None
        if self.encoding not in (None, "url"):
            raise VendorError("InvalidArgument", "encoding-type must be url.")
        self._unescaped = dialect.listing.unescaped
        self._delimiter = call.parameter("delimiter")

    def __call__(self, name: str) -> str:
        return quote(name, safe=self._unescaped) if self.encoding else name

    def groups(self, prefixes: list[str], element: str = "CommonPrefixes") -> str:
        return "".join(node(element, leaf("Prefix", self(name))) for name in prefixes)

    def echo(self, selection: Selection) -> str:
        return leaves(Prefix=self(selection.prefix), Delimiter=self(self._delimiter))


def page_limit(
    call: Call, dialect: XmlDialect, name: str, default: int, most: int = _LARGEST_PAGE
) -> int:
    limit = call.number(name, default)
    if limit < 0 or (dialect.listing.refuses_odd_page_sizes and not 1 <= limit <= most):
        raise VendorError("InvalidArgument", f"{name} must be from 1 to {most}.")
    return min(limit, most)


def _selection(call: Call, dialect: XmlDialect, marker: str, limit: int) -> Selection:
    prefix, delimiter, rules = (
        call.parameter("prefix"),
        call.parameter("delimiter"),
        dialect.listing,
    )
    if len(delimiter) > 1:
        raise VendorError(rules.delimiter_error, "The delimiter is one character.")
    longest = rules.longest_marker
    if longest and max(len(prefix.encode()), len(marker.encode())) > longest:
        raise VendorError("InvalidArgument", f"A prefix or marker has at most {longest} bytes.")
    return Selection(prefix, delimiter, marker, limit)


def _key_selection(call: Call, dialect: XmlDialect, marker: str) -> tuple[Selection, int]:
    """The selection for objects or versions, and the page size to report."""
    limit = page_limit(call, dialect, "max-keys", dialect.listing.default_keys)
    selection = _selection(call, dialect, marker, call.page_size(limit))
    if call.behaves("ofs-bucket"):
        selection = replace(selection, delimiter=selection.delimiter or "/")
    return selection, limit


def _listed_versions(call: Call) -> Scan:
    store, bucket = call.store, call.wire.bucket
    if call.behaves("stale-listing"):
        store.history.advance()
        return partial(store.stale_versions, bucket)
    store.history.catch_up(bucket)  # if the switch is turned on later, this stays shown
    return partial(store.versions, bucket)


def _listed_objects(call: Call) -> Scan:
    versions = _listed_versions(call)
    return lambda start: (v for v in versions(start) if v.latest and not v.delete_marker)


def _facts(call: Call, dialect: XmlDialect, version: Version) -> str:
    modified = leaf("LastModified", iso_milliseconds(version.modified))
    if version.delete_marker:
        return modified
    content = leaves(
        ETag=f'"{version.etag}"', Size=version.size, StorageClass=version.attributes.storage_class
    )
    return modified + content + dialect.object_details(call, version)


def _contents(call: Call, dialect: XmlDialect, versions: list[Version], owner: str) -> str:
    names = Names(call, dialect)
    return "".join(
        node("Contents", leaf("Key", names(version.key)), _facts(call, dialect, version), owner)
        for version in versions
    )


async def list_objects(call: Call, dialect: XmlDialect) -> web.Response:
    names = Names(call, dialect)
    selection, limit = _key_selection(call, dialect, call.parameter("marker"))
    page = paginate(_listed_objects(call), selection)
    head = leaves(
        Name=call.wire.bucket,
        EncodingType=names.encoding,
        Marker=names(selection.marker),
        MaxKeys=limit,
        IsTruncated=page.truncated,
        NextMarker=names(page.last_name) if page.truncated else None,
    )
    body = names.groups(page.prefixes) + _contents(call, dialect, page.entries, dialect.owner(call))
    return xml_reply(call, node("ListBucketResult", head, names.echo(selection), body))


def _token_marker(token: str) -> str:
    try:
        raw = base64.b64decode(token, validate=True)
        if raw.startswith(_TOKEN_START):
            return raw.removeprefix(_TOKEN_START).decode()
    except ValueError:
        pass
    raise VendorError("InvalidArgument", "The continuation token was not issued here.")


async def list_objects_v2(call: Call, dialect: XmlDialect) -> web.Response:
    if call.parameter("list-type") != "2":
        raise VendorError("InvalidArgument", "list-type must be 2.")
    names = Names(call, dialect)
    token, start_after = call.parameter("continuation-token"), call.parameter("start-after")
    selection, limit = _key_selection(call, dialect, _token_marker(token) if token else start_after)
    page = paginate(_listed_objects(call), selection)
    next_token = base64.b64encode(_TOKEN_START + page.last_name.encode()).decode()
    head = leaves(
        Name=call.wire.bucket,
        EncodingType=names.encoding,
        StartAfter=names(start_after) or None,
        ContinuationToken=names(token) or None,
        MaxKeys=limit,
        KeyCount=len(page.entries) + len(page.prefixes),
        IsTruncated=page.truncated,
        NextContinuationToken=names(next_token) if page.truncated else None,
    )
    owner = dialect.owner(call) if call.parameter("fetch-owner") == "true" else ""
    body = _contents(call, dialect, page.entries, owner) + names.groups(page.prefixes)
    return xml_reply(call, node("ListBucketResult", head, names.echo(selection), body))


def _versions_after(scan: Scan, key: str, version_id: str) -> set[str]:
    """The key's versions that are older than the marker; all, if that one has been deleted."""
    if not version_id:
        return set()
    if not key:
        raise VendorError("InvalidArgument", "version-id-marker needs key-marker.")
    found = takewhile(lambda v: v.key == key, scan(key.encode()))
    ids = [version.version_id for version in found]
    return set(ids[ids.index(version_id) + 1 :] if version_id in ids else ids)


async def list_versions(call: Call, dialect: XmlDialect) -> web.Response:
    names, versioned = Names(call, dialect), bool(call.bucket().versioning)
    selection, limit = _key_selection(call, dialect, call.parameter("key-marker"))
    scan = _listed_versions(call)
    older = _versions_after(scan, selection.marker, call.parameter("version-id-marker"))
    page = paginate(scan, selection, lambda v: v.version_id in older)

    def shown_id(version: Version | None) -> str:
        return version.version_id if version and versioned else ""

    head = leaves(
        Name=call.wire.bucket,
        EncodingType=names.encoding,
        KeyMarker=names(selection.marker),
        VersionIdMarker=call.parameter("version-id-marker"),
        MaxKeys=limit,
        IsTruncated=page.truncated,
        NextKeyMarker=names(page.last_name) if page.truncated else None,
        NextVersionIdMarker=shown_id(page.last_entry) if page.truncated else None,
    )
    entries = (
        node(
            "DeleteMarker" if version.delete_marker else "Version",
            leaves(Key=names(version.key), VersionId=shown_id(version), IsLatest=version.latest),
            _facts(call, dialect, version),
            dialect.owner(call),
        )
        for version in page.entries
    )
    body = names.groups(page.prefixes) + "".join(entries)
    return xml_reply(call, node("ListVersionsResult", head, names.echo(selection), body))


async def list_uploads(call: Call, dialect: XmlDialect) -> web.Response:
    names, rules = Names(call, dialect), dialect.listing
    limit = page_limit(call, dialect, "max-uploads", _LARGEST_PAGE)
    selection = _selection(call, dialect, call.parameter("key-marker"), limit)
    id_marker = call.parameter("upload-id-marker")

    def follows_marker(upload: Upload) -> bool:
        return bool(id_marker) and upload.upload_id > id_marker

    page = paginate(partial(open_uploads, call), selection, follows_marker)
    head = leaves(
        Bucket=call.wire.bucket,
        KeyMarker=names(selection.marker),
        UploadIdMarker=id_marker,
        MaxUploads=limit,
        IsTruncated=rules.uploads_booleans[page.truncated],
    ) + leaf(rules.uploads_encoding_element, names.encoding)
    if page.truncated or rules.always_sends_next_markers:
        last_id = page.last_entry.upload_id if page.last_entry else ""
        head += leaves(NextKeyMarker=names(page.last_name), NextUploadIdMarker=last_id)
    entries = (
        node(
            "Upload",
            leaves(Key=names(upload.key), UploadId=upload.upload_id),
            dialect.upload_details(call, upload),
            leaf("Initiated", rules.multipart_date(upload.initiated)),
        )
        for upload in page.entries
    )
    spelling = "CommonPrefixs" if call.behaves("misspelt-common-prefixes") else "CommonPrefixes"
    body = "".join(entries) + names.groups(page.prefixes, spelling)
    return xml_reply(call, node("ListMultipartUploadsResult", head, names.echo(selection), body))


async def list_parts(call: Call, dialect: XmlDialect) -> web.Response:
    names, rules, upload = Names(call, dialect), dialect.listing, named_upload(call)
    limit = page_limit(call, dialect, "max-parts", _LARGEST_PAGE)
    marker = call.number("part-number-marker", 0)
    found = list(islice(call.store.parts(upload, marker), limit + 1))
    parts, truncated = found[:limit], len(found) > limit
    last = parts[-1].number if parts else marker
    head = leaves(
        Bucket=call.wire.bucket,
        Key=names(upload.key),
        UploadId=upload.upload_id,
        PartNumberMarker=marker if marker or not rules.always_sends_next_markers else None,
        NextPartNumberMarker=last if truncated or rules.always_sends_next_markers else None,
        MaxParts=limit,
        IsTruncated=truncated,
    ) + leaf(rules.parts_encoding_element, names.encoding)
    entries = (
        node(
            "Part",
            leaves(PartNumber=part.number, LastModified=rules.multipart_date(part.modified)),
            leaves(ETag=f'"{part.etag}"', Size=part.size),
            dialect.part_details(part),
        )
        for part in parts
    )
    details = dialect.upload_details(call, upload)
    return xml_reply(call, node("ListPartsResult", head, details, *entries))

"""What each call's reply must show before it is believed, in every dialect.

A reply that shows less is an error that clients retry. What carries no meaning may differ: the
root element's name, a field that is repeated or that nobody needs, the order of rows. Where a
reply is only in doubt, the caller finds out: docs/vendor-replies.md lists those cases.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from hashlib import md5
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

from gateway.dialects.faults import VendorError, bad_reply
from gateway.dialects.header_map import UNKNOWN_SIZE
from gateway.dialects.wire import Call, Reply
from gateway.s3.bucket_settings import SETTINGS
from gateway.s3.model import Entry, ListPage, ObjectInfo, PartPage, Written, bare_etag

T = TypeVar("T")

EMPTY_MD5 = md5(usedforsecurity=False).hexdigest()
_ABSENCES = ("NoSuchKey", "NoSuchVersion", "NoSuchUpload")
_DIGEST = re.compile(r"[0-9A-Fa-f]{32}")


@dataclass(slots=True)
class Seen:
    call: Call[Any]
    reply: Reply
    has_request_id: bool  # which a proxy that answers in the vendor's place would not give
    version_id: str


class Rule(NamedTuple):
    statuses: tuple[int, ...] = (200,)
    # Of the reply as it came. They raise.
    checks: tuple[Callable[[Seen], None], ...] = ()
    # The document's usual root element, and fields of which one must be there if it has another.
    # A document without `may_be_bare` needs one in any case. JSON has only the fields.
    root: str = ""
    fields: tuple[str, ...] = ()
    may_be_bare: bool = False
    # The rows that the document may hold.
    rows: tuple[str, ...] = ()
    # Of what was read from the reply. It raises, or tidies the value.
    then: Callable[[Seen, Any], None] | None = None


def _not_a_proxys_ok(seen: Seen) -> None:
    if seen.reply.status == 200 and not seen.has_request_id:
        raise bad_reply("a delete was answered with status 200 and no request id")


def _not_a_web_page(seen: Seen) -> None:
    """A web server gives a page an ETag and a date as a store does, but no digest as the ETag."""
    headers = seen.reply.headers
    if seen.has_request_id or "html" not in headers.get("content-type", ""):
        return
    if not _DIGEST.search(headers.get("etag", "")):
        raise bad_reply("a web page came in place of the vendor's reply")


def _the_version_asked_for(seen: Seen) -> None:
    """A store without versions may send the current object whatever is asked."""
    asked = seen.call.query.get("versionId")
    if asked and asked != (seen.version_id or "null"):
        raise bad_reply("the reply is not of the version that was asked for")


def _not_the_object_itself(seen: Seen) -> None:
    """A store that lacks a sub-resource may overlook it in the request."""
    _, headers, body = seen.reply
    etag = bare_etag(headers.get("etag", ""))
    if seen.call.key and etag and "last-modified" in headers:
        _not_a_web_page(seen)
        root = RULES[seen.call.name].root.encode()
        if root not in body or etag == md5(body, usedforsecurity=False).hexdigest():
            raise VendorError("NotImplemented", f"This backend lacks {seen.call.name}.")


def _not_the_buckets_listing(seen: Seen) -> None:
    if b"<ListBucketResult" in seen.reply.body:
        raise VendorError("NotImplemented", f"This backend lacks {seen.call.name}.")


def _the_source_was_read(seen: Seen) -> None:
    """A store that cannot copy may take the request for the upload of an empty part."""
    _, headers, body = seen.reply
    if not body.strip() and bare_etag(headers.get("etag", "")) == EMPTY_MD5:
        raise VendorError("NotImplemented", "This backend lacks UploadPartCopy.")


def _has_a_size(seen: Seen, info: ObjectInfo) -> None:
    if info.size == UNKNOWN_SIZE or (not info.size and info.crc64):
        raise bad_reply("an object came without its size")


def _has_an_etag(seen: Seen, written: Written) -> None:
    if not written.etag:
        raise bad_reply("a write was answered without an ETag")


def _has_an_etag_or_a_request_id(seen: Seen, written: Written) -> None:
    if not seen.has_request_id:
        _has_an_etag(seen, written)


def _rows_asked_for(seen: Seen, page: ListPage[Entry]) -> None:
    names = [entry.key for entry in page.entries]
    if len(set(names)) < len(names):
        page.entries = _without_repeats(
            page.entries, lambda entry: (entry.key, entry.id), lambda entry: entry
        )
    if page.names_in_doubt:
        return
    prefix, delimiter = seen.call.query.get("prefix", ""), seen.call.query.get("delimiter", "")
    if not all(name.endswith(delimiter) for name in page.prefixes):
        raise bad_reply("a common prefix does not end in the delimiter")
    if prefix and (names := names + page.prefixes):
        # All that lie between these two begin alike.
        is_inside = min(names).startswith(prefix) and max(names).startswith(prefix)
        if not is_inside:
            raise bad_reply("a listing holds a name outside its prefix")


def _parts_in_order(seen: Seen, page: PartPage) -> None:
    if any(part.number >= following.number for part, following in pairwise(page.parts)):
        parts = _without_repeats(
            page.parts, lambda part: (part.number, part.etag), lambda part: part.size
        )
        page.parts = sorted(parts, key=lambda part: part.number)


def _without_repeats(
    rows: list[T], name_of: Callable[[T], object], facts_of: Callable[[T], object]
) -> list[T]:
    kept: dict[object, T] = {}
    for row in rows:
        if facts_of(kept.setdefault(name_of(row), row)) != facts_of(row):
            raise bad_reply("a list describes one thing in two ways")
    return list(kept.values())


_DONE = Rule((200, 201, 204))
_DELETED = Rule((200, 204), (_not_a_proxys_ok,))
_OBJECT = Rule((200, 206), (_not_a_web_page, _the_version_asked_for))
_LISTING = Rule(then=_rows_asked_for)
_PAGING = ("IsTruncated", "HasNext")

RULES = {
    "ListBuckets": _LISTING._replace(root="ListAllMyBucketsResult", fields=("Buckets", "Owner")),
    "HeadBucket": Rule(),
    "CreateBucket": _DONE._replace(
        root="CreateBucketResult",
        fields=("Bucket", "Location", "CreateBucketResponse"),
        may_be_bare=True,
    ),
    "DeleteBucket": _DELETED,
    "GetBucketVersioning": Rule(
        root="VersioningConfiguration", fields=("Status",), may_be_bare=True
    ),
    "PutBucketVersioning": _DONE,
    "GetBucketAcl": Rule(
        checks=(_not_the_buckets_listing,),
        root="AccessControlPolicy",
        fields=("AccessControlList",),
    ),
    "PutBucketAcl": _DONE,
    "ListObjects": _LISTING._replace(
        root="ListBucketResult", fields=(*_PAGING, "Contents", "MaxKeys"), rows=("Contents",)
    ),
    "ListObjectVersions": _LISTING._replace(
        root="ListVersionsResult",
        fields=(*_PAGING, "Version", "DeleteMarker", "MaxKeys"),
        rows=("Version", "DeleteMarker"),
    ),
    "ListMultipartUploads": _LISTING._replace(
        root="ListMultipartUploadsResult",
        fields=(*_PAGING, "Upload", "MaxUploads", "Bucket"),
        rows=("Upload",),
    ),
    # `HeaderMap.to_info` holds a range against its length, and `Download` the body against both.
    "GetObject": _OBJECT,
    "HeadObject": _OBJECT._replace(then=_has_a_size),
    "PutObject": _DONE._replace(checks=(_not_a_web_page,), then=_has_an_etag_or_a_request_id),
    "CopyObject": Rule(root="CopyObjectResult", fields=("ETag", "LastModified")),
    "DeleteObject": _DELETED,
    # OSS has no row for a key that it refuses, and so none at all if it refuses every key.
    "DeleteObjects": Rule(root="DeleteResult", fields=("Deleted", "Error"), may_be_bare=True),
    "GetObjectTagging": Rule(
        checks=(_not_the_object_itself,), root="Tagging", fields=("TagSet",), may_be_bare=True
    ),
    "PutObjectTagging": _DONE,
    "DeleteObjectTagging": _DELETED,
    "GetObjectAcl": Rule(
        checks=(_not_the_object_itself,), root="AccessControlPolicy", fields=("AccessControlList",)
    ),
    "PutObjectAcl": _DONE,
    "RestoreObject": Rule((200, 202)),
    "CreateMultipartUpload": Rule(
        (200, 201), root="InitiateMultipartUploadResult", fields=("UploadId",)
    ),
    "UploadPart": _DONE._replace(checks=(_not_a_web_page,), then=_has_an_etag),
    "UploadPartCopy": Rule(
        checks=(_the_source_was_read,), root="CopyPartResult", fields=("ETag",), then=_has_an_etag
    ),
    "ListParts": Rule(
        root="ListPartsResult", fields=("Part", "UploadId"), rows=("Part",), then=_parts_in_order
    ),
    "CompleteMultipartUpload": Rule(
        (200, 201), root="CompleteMultipartUploadResult", fields=("ETag", "Location")
    ),
    "AbortMultipartUpload": _DELETED,
    **{each.operation("GET"): Rule(checks=(_not_the_buckets_listing,)) for each in SETTINGS},
    **{each.operation("PUT"): _DONE for each in SETTINGS},
    **{each.operation("DELETE"): _DELETED for each in SETTINGS},
}


def believed(call: Call[T], reply: Reply, request_id: str, version_id: str) -> T:
    """The result in a 2xx reply. Raises unless the reply shows all that it must."""
    rule, seen = RULES[call.name], Seen(call, reply, bool(request_id), version_id)
    if reply.status not in rule.statuses:
        raise bad_reply(f"{call.name} was answered with status {reply.status}")
    for check in rule.checks:
        check(seen)
    result = call.read(reply)
    if rule.then:
        rule.then(seen, result)
    return result


def is_truncated(flag: str, *, has_marker: bool, is_full: bool) -> bool:
    """For a page of a listing. Where its signs disagree, asking for another page finds out."""
    flag = flag.strip().lower()
    if flag not in ("true", "false", ""):
        raise bad_reply("a listing does not say whether it goes on")
    if flag == "false":  # some stores name a next marker on the last page too
        return has_marker and is_full
    return flag == "true" or has_marker or is_full


def size_is_in_doubt(call: Call[Any], headers: Mapping[str, str], info: ObjectInfo) -> bool:
    """For a GET: whether it takes a HEAD to know that the body is the whole object."""
    if "content-range" in headers:
        return False
    if "range" in call.headers:  # the store has ignored the range, or sent it without saying so
        return True
    return info.size == UNKNOWN_SIZE or (not info.size and info.etag != EMPTY_MD5)


def doubt_about(error: VendorError, call: Call[Any], reply: Reply, is_vendors: bool) -> str:
    """Why a refusal is not to be believed, or empty. A proxy's 404 page deletes no object.

    `is_vendors` if the reply has a request id, or a code that the vendor is known to use.
    """
    (status, headers, body), code = reply, error.vendor_code
    if error.transient:
        return ""
    if error.code in _ABSENCES and status not in (200, 400, 404):
        return f"{code} came with status {status}"
    if not 400 <= status < 500:
        return ""
    is_html = "html" in headers.get("content-type", "")
    is_page = not code and (body.strip() or (is_html and not is_vendors))
    # A HEAD cannot have a code. `Upstream` confirms its 404 with a GET.
    if is_page or (status == 404 and call.method != "HEAD" and not is_vendors):
        return f"status {status} came from something other than the vendor"
    if not code and "etag" in headers and (status == 404 or call.method not in ("GET", "HEAD")):
        return f"status {status} came with an object's ETag"
    return ""

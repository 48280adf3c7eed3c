"""The XML replies that COS, OSS and S3 share, read by local name into values."""

import re
from collections.abc import Callable, Sequence
from itertools import repeat

from gateway.dialects.faults import ErrorInside, bad_reply, safe_word
from gateway.dialects.header_map import shown_etag
from gateway.dialects.plain_rows import Columns
from gateway.s3 import xml
from gateway.s3.dates import parse_date
from gateway.s3.errors import S3Error
from gateway.s3.model import (
    Deleted,
    Entry,
    ListPage,
    ObjectRef,
    Part,
    Position,
    RestoreState,
    bare_etag,
)
from gateway.text import whole_number

_EXPIRY = re.compile(r'expiry-date="([^"]{1,64})"')
_ROWS = ("Contents", "Version", "DeleteMarker", "Upload")


def root_of(body: bytes, *names: str) -> xml.Element:
    try:
        root = xml.parse(body)
    except S3Error:
        raise bad_reply("the reply is empty, cut short or not XML") from None
    if xml.name_of(root) == "Error":
        raise ErrorInside
    if xml.name_of(root) not in names:
        raise bad_reply(f"the reply is not a {names[0]}")
    return root


def error_fields(body: bytes) -> dict[str, str]:
    try:
        return xml.fields(xml.parse(body, "Error"))
    except S3Error:
        return {}


def is_true(text: str | None) -> bool:
    return (text or "").strip().lower() == "true"


def number(text: str) -> int:
    value = whole_number(text.strip())
    if value is None:
        raise bad_reply("a number could not be read")
    return value


def head_fields(root: xml.Element) -> dict[str, str]:
    """Vendors spell names such as EncodingType in several ways, so case and `-` are dropped."""
    return {name.lower().replace("-", ""): text for name, text in xml.leaf_fields(root).items()}


def listing(
    root: xml.Element,
    unescape: Callable[[str], str],
    always_escaped: bool,
    read_date: Callable[[str], float],
    storage_class: Callable[[str], str],
    lifted: Columns | None = None,
) -> ListPage[Entry]:
    head = head_fields(root)
    escaped = always_escaped or head.get("encodingtype", "").strip() == "url"

    def name(text: str) -> str:
        return unescape(text) if escaped else xml.exact_text(text, root)

    def names(texts: list[str]) -> list[str]:
        """All in one go, which is several times cheaper, unless one holds the separator."""
        joined = "\n".join(texts)
        found = name(joined.replace("%2F", "/") if escaped else joined).split("\n")
        return found if len(found) == len(texts) else [name(each) for each in texts]

    def entry(element: xml.Element) -> Entry:
        found, kind = xml.fields(element), xml.name_of(element)
        row_id = (found.get("UploadId") or found.get("UploadID") or found.get("VersionId")) or ""
        is_stored = kind in ("Contents", "Version")
        if not found.get("Key"):
            raise bad_reply("a listed entry has no key")
        return Entry(
            name(found["Key"]),
            read_date(found.get("LastModified") or found.get("Initiated", "")),
            row_id.strip() or ("" if kind == "Contents" else "null"),
            number(found.get("Size", "")) if is_stored else 0,
            shown_etag(bare_etag(found.get("ETag", "")), found.get("Type", "").strip()),
            storage_class(found.get("StorageClass", "")),
            is_true(found.get("IsLatest", "true")),
            kind == "DeleteMarker",
            _restore_state(element, found)
            if "RestoreStatus" in found or "RestoreInfo" in found
            else None,
        )

    prefixes = [
        name(prefix.text or "")
        for group in xml.children(root, "CommonPrefixes", "CommonPrefixs")  # COS has both
        for prefix in xml.children(group, "Prefix")
    ]
    next_id = head.get("nextversionidmarker") or head.get("nextuploadidmarker")
    following = Position(
        name(head.get("nextmarker") or head.get("nextkeymarker", "")),
        (next_id or head.get("nextcontinuationtoken", "")).strip(),
    )
    entries = [entry(element) for element in xml.children(root, *_ROWS)]
    if lifted:
        keys = names(lifted["Key"])
        if [each.key for each in entries] != keys[:1]:
            raise bad_reply("a listing's rows are not where they belong")
        entries = (
            [Entry(key, 0) for key in keys]
            if len(lifted) == 1
            else _lifted_entries(keys, lifted, read_date, storage_class)
        )
    page = ListPage(entries, prefixes, is_true(head.get("istruncated")), following)
    if not escaped:
        listed = (*(each.key for each in entries), *prefixes, following.key)
        page.may_be_escaped = any("%" in each or "+" in each for each in listed)
    return page


def _lifted_entries(
    keys: list[str],
    lifted: Columns,
    read_date: Callable[[str], float],
    storage_class: Callable[[str], str],
) -> list[Entry]:
    etags = list(map(bare_etag, lifted["ETag"]))
    if set(types := lifted.get("Type", [])) - {"Normal"}:
        etags = [shown_etag(etag, kind.strip()) for etag, kind in zip(etags, types, strict=True)]
    classes = lifted.get("StorageClass") or [""] * len(keys)
    shown = {each: storage_class(each) for each in set(classes)}
    dates, sizes = map(read_date, lifted["LastModified"]), map(number, lifted["Size"])
    return list(map(Entry, keys, dates, repeat(""), sizes, etags, map(shown.__getitem__, classes)))


def _restore_state(row: xml.Element, found: dict[str, str]) -> RestoreState | None:
    """OSS writes it as in its header, COS as one word, and S3 as two fields."""
    if text := found.get("RestoreInfo", "").strip():
        expiry = _EXPIRY.search(text)
        return RestoreState(
            'ongoing-request="true"' in text, parse_date(expiry[1]) if expiry else None
        )
    if (word := found.get("RestoreStatus", "").strip().upper()) in ("ONGOING", "DONE"):
        return RestoreState(word == "ONGOING")
    fields = next(map(xml.fields, xml.children(row, "RestoreStatus")), {})
    if "IsRestoreInProgress" not in fields:
        return None
    return RestoreState(
        is_true(fields["IsRestoreInProgress"]), parse_date(fields.get("RestoreExpiryDate", ""))
    )


def parts(root: xml.Element) -> list[Part]:
    rows = xml.columns(root, "Part", "PartNumber", "ETag", "Size", "LastModified")
    return [Part(number(n), bare_etag(etag), number(size), date) for n, etag, size, date in rows]


def delete_outcomes(
    root: xml.Element, refs: Sequence[ObjectRef], s3_error: Callable[[str], S3Error]
) -> list[Deleted]:
    """One outcome for each key asked for. A key that the vendor leaves out has failed."""
    rows = {}
    for element in xml.children(root, "Deleted", "Error"):
        found = xml.fields(element)
        if xml.name_of(element) == "Error":
            found["Code"] = safe_word(found.get("Code")) or "InternalError"
        rows[ObjectRef(found.get("Key", ""), found.get("VersionId", "").strip())] = found

    def outcome(ref: ObjectRef) -> Deleted:
        unversioned = rows.get(ObjectRef(ref.key)) if ref.version_id == "null" else None
        found = rows.get(ref) or unversioned or {"Code": "InternalError"}
        if found.get("Code", "NoSuchKey") != "NoSuchKey":
            error = s3_error(found["Code"])
            return Deleted(ref, error_code=error.code, error_message=error.message)
        marker_id = found.get("DeleteMarkerVersionId", "").strip()
        return Deleted(ref, is_true(found.get("DeleteMarker")), marker_id)

    return [outcome(ref) for ref in refs]

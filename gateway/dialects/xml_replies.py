"""The XML replies that COS, OSS and S3 share, read by local name into values."""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from itertools import repeat

from gateway.dialects import columns
from gateway.dialects.faults import ErrorInside, bad_reply, safe_word
from gateway.dialects.header_map import checked_id, shown_etag
from gateway.dialects.plain_rows import Columns
from gateway.dialects.reply_rules import RULES, is_truncated
from gateway.s3 import xml
from gateway.s3.dates import parse_date
from gateway.s3.errors import S3Error
from gateway.s3.model import (
    UNKNOWN_DATE,
    Deleted,
    Entry,
    ListPage,
    ListQuery,
    ObjectRef,
    Part,
    PartPage,
    Position,
    RestoreState,
    bare_etag,
)
from gateway.text import whole_number

_EXPIRY = re.compile(r'expiry-date="([^"]{1,64})"')
_VERSION_ROWS = ("Version", "DeleteMarker")
_ROWS = ("Contents", *_VERSION_ROWS, "Upload")
_ROOTS = {rule.root for rule in RULES.values()}
_COPY_ROOTS = {"CopyObjectResult", "CopyPartResult"}
_MAY_REPEAT = ("ChecksumAlgorithm", "CommonPrefixes", "CommonPrefixs")
_ESCAPED = re.compile(r"(?:[\n!-$&-~]++|%[0-9A-Fa-f]{2})*+")


def document(call_name: str, body: bytes) -> xml.Element:
    """The root of a document that is what the call's rule asks for."""
    rule, root = RULES[call_name], _parsed(body)
    name = xml.name_of(root)
    is_of_another_call = name != rule.root and name in _ROOTS and {name, rule.root} != _COPY_ROOTS
    spellings, other_rows = _telltales(call_name)
    shows_its_kind = (name == rule.root and rule.may_be_bare) or _has(root, *spellings)
    if not shows_its_kind or _has(root, *other_rows) or (is_of_another_call and not rule.rows):
        raise bad_reply(f"the reply is not a {rule.root}")
    return root


@cache
def _telltales(call_name: str) -> tuple[set[str], list[str]]:
    """The fields that show a document to be this call's, and the rows that show it not to be."""
    rule = RULES[call_name]
    spellings = {*rule.fields, *[field.replace("Id", "ID") for field in rule.fields]}
    return spellings, [row for row in (*_ROWS, "Part") if rule.rows and row not in rule.rows]


def rooted(body: bytes, name: str) -> xml.Element:
    """For a document that may be empty, so that only its root shows what it is."""
    if xml.name_of(root := _parsed(body)) != name:
        raise bad_reply(f"the reply is not a {name}")
    return root


def _parsed(body: bytes) -> xml.Element:
    try:
        root = xml.parse(body)
    except S3Error:
        raise bad_reply("the reply is empty, cut short or not XML") from None
    if xml.name_of(root) == "Error" or _has(root, "Code"):
        raise ErrorInside
    return root


def _has(parent: xml.Element, *names: str) -> bool:
    return bool(names) and next(xml.children(parent, *names), None) is not None


def error_fields(body: bytes) -> dict[str, str]:
    try:
        root = xml.parse(body)
        return row_fields(next(xml.children(root, "Error"), root))
    except S3Error:
        return {}


def row_fields(row: xml.Element) -> dict[str, str]:
    found = xml.fields(row)
    return found if len(found) == len(row) else _unambiguous(row, str)


def _unambiguous(elements: Iterable[xml.Element], spelt: Callable[[str], str]) -> dict[str, str]:
    found: dict[str, str] = {}
    for element in elements:
        name, text = xml.name_of(element), element.text or ""
        if found.setdefault(spelt(name), text) != text and name not in _MAY_REPEAT:
            raise bad_reply("a field is given twice, with two values")
    return found


def is_true(text: str | None) -> bool:
    word = (text or "").strip().lower()
    if word not in ("true", "false", ""):
        raise bad_reply("a flag is neither true nor false")
    return word == "true"


def number(text: str) -> int:
    value = whole_number(text.strip())
    if value is None:
        raise bad_reply("a number could not be read")
    return value


def head_fields(root: xml.Element) -> dict[str, str]:
    """Vendors spell names such as EncodingType in several ways, so case and `-` are dropped."""
    return _unambiguous(xml.leaves_of(root), lambda name: name.lower().replace("-", ""))


def listing(
    root: xml.Element,
    query: ListQuery,
    unescape: Callable[[str], str],
    always_escaped: bool,
    read_date: Callable[[str], float],
    storage_class: Callable[[str], str],
    lifted: Columns | None = None,
) -> ListPage[Entry]:
    head = head_fields(root)
    escaped = (always_escaped and query.escaped) or head.get("encodingtype", "").strip() == "url"
    as_sent: list[str] = []
    unflagged: list[Entry] = []  # versions that do not say whether they are the latest

    def name(text: str) -> str:
        as_sent.append(text)
        return unescape(_without_usual_escapes(text)) if escaped else xml.exact_text(text, root)

    def names(texts: list[str]) -> list[str]:
        """All in one go, which is several times cheaper, unless one holds the separator."""
        joined = "\n".join(texts)
        found = name(joined).split("\n")
        return found if len(found) == len(texts) else [name(each) for each in texts]

    def entry(element: xml.Element) -> Entry:
        found, kind = row_fields(element), xml.name_of(element)
        row_id = (found.get("UploadId") or found.get("UploadID") or found.get("VersionId")) or ""
        is_stored = kind in ("Contents", "Version")
        if not found.get("Key") or (kind == "Upload" and not row_id.strip()):
            raise bad_reply("a listed entry has no key, or an upload no id")
        date = found.get("LastModified") or found.get("Initiated", "")
        listed = Entry(
            name(found["Key"]),
            UNKNOWN_DATE if kind == "Upload" and not date.strip() else read_date(date),
            checked_id(row_id) or ("" if kind == "Contents" else "null"),
            number(found.get("Size", "")) if is_stored else 0,
            shown_etag(bare_etag(found.get("ETag", "")), found.get("Type", "").strip()),
            storage_class(found.get("StorageClass", "")),
            kind not in _VERSION_ROWS or is_true(found.get("IsLatest")),
            kind == "DeleteMarker",
            _restore_state(element, found)
            if "RestoreStatus" in found or "RestoreInfo" in found
            else None,
        )
        if kind in _VERSION_ROWS and not found.get("IsLatest"):
            unflagged.append(listed)
        return listed

    groups = list(xml.children(root, "CommonPrefixes", "CommonPrefixs"))  # COS has both
    prefixes = [
        name(it.text) for group in groups for it in xml.children(group, "Prefix") if it.text
    ]
    if 0 < len(prefixes) < len(groups):  # an empty group by itself only says that there are none
        raise bad_reply("a common prefix is listed without its name")
    next_id = head.get("nextversionidmarker") or head.get("nextuploadidmarker")
    following = Position(
        name(head.get("nextmarker") or head.get("nextkeymarker", "")),
        (next_id or "").strip() or _token(head.get("nextcontinuationtoken", ""), root),
    )
    entries = [entry(element) for element in xml.children(root, *_ROWS)]
    if unflagged:
        _flag_latest(unflagged, {query.after.key, *[it.key for it in entries if it.is_latest]})
    if lifted:
        keys = names(lifted["Key"])
        if [each.key for each in entries] != keys[:1]:
            raise bad_reply("a listing's rows are not where they belong")
        entries = (
            [Entry(key, 0) for key in keys]
            if len(lifted) == 1
            else _lifted_entries(keys, lifted, read_date, storage_class)
        )
    truncated = is_truncated(
        head.get("istruncated", ""),
        has_marker=any(following),
        is_full=len(entries) + len(prefixes) >= query.limit,
    )
    in_doubt = _may_be_misread("\n".join(as_sent), escaped, was_asked_to=query.escaped)
    return ListPage(entries, prefixes, truncated, following, in_doubt)


def _without_usual_escapes(text: str) -> str:
    """`unquote` takes a step for each escape, and most keys have only these."""
    return text.replace("%2F", "/").replace("%3D", "=").replace("%3A", ":")


def _flag_latest(versions: list[Entry], keys_with_one: set[str]) -> None:
    for version in sorted(versions, key=lambda each: -each.modified):
        version.is_latest = version.key not in keys_with_one
        keys_with_one.add(version.key)


def _may_be_misread(names: str, is_escaped: bool, *, was_asked_to: bool) -> bool:
    if not (is_escaped or was_asked_to):
        return "\ufffd" in names  # some stores put it for what XML cannot hold
    # Some escape without saying so, and others say so without doing it.
    return ("%" in names or "+" in names) and not (is_escaped and _ESCAPED.fullmatch(names))


def _token(text: str, root: xml.Element) -> str:
    """Some stores use the last key, whose spaces count."""
    return text.strip() if text.startswith("\n") else xml.exact_text(text, root)


def _lifted_entries(
    keys: list[str],
    lifted: Columns,
    read_date: Callable[[str], float],
    storage_class: Callable[[str], str],
) -> list[Entry]:
    etags = columns.etags(lifted["ETag"])
    if set(types := lifted.get("Type", [])) - {"Normal"}:
        etags = [shown_etag(etag, kind.strip()) for etag, kind in zip(etags, types, strict=True)]
    classes = lifted.get("StorageClass") or [""] * len(keys)
    shown = {each: storage_class(each) for each in set(classes)}
    dates = columns.dates(lifted["LastModified"], read_date)
    sizes = columns.numbers(lifted["Size"], number)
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


def part_page(root: xml.Element, limit: int, storage_class: Callable[[str], str]) -> PartPage:
    head, names = head_fields(root), ("PartNumber", "ETag", "Size", "LastModified")
    rows = xml.columns(root, "Part", *names) or [
        [row.get(name, "") for name in names] for row in map(row_fields, xml.children(root, "Part"))
    ]
    parts = [Part(number(n), bare_etag(etag), number(size), date) for n, etag, size, date in rows]
    # The next marker says nothing here: S3 names one on every page.
    flag, is_full = head.get("istruncated", ""), len(parts) >= limit
    truncated = is_truncated(flag, has_marker=False, is_full=is_full)
    return PartPage(parts, truncated, storage_class(head.get("storageclass", "")))


def delete_outcomes(
    root: xml.Element, refs: Sequence[ObjectRef], s3_error: Callable[[str], S3Error]
) -> list[Deleted]:
    """One outcome for each key asked for. A key that the vendor leaves out has failed."""
    rows, markers = {}, {}
    # An error outweighs a row that says otherwise.
    for element in (*xml.children(root, "Deleted"), *xml.children(root, "Error")):
        found = row_fields(element)
        if xml.name_of(element) == "Error":
            found["Code"] = safe_word(found.get("Code")) or "InternalError"
        key = found.get("Key", "")
        rows[ObjectRef(key, found.get("VersionId", "").strip())] = found
        markers[ObjectRef(key, found.get("DeleteMarkerVersionId", "").strip())] = found
    # Some stores name the new delete marker as the version. Others leave out `null`, or the id
    # of a marker that they have removed.
    asked = set(refs)
    spare = {ref.key: found for ref, found in rows.items() if ref not in asked}

    def outcome(ref: ObjectRef) -> Deleted:
        other = rows.get(ObjectRef(ref.key)) if ref.version_id == "null" else markers.get(ref)
        other = other if ref.version_id else spare.get(ref.key)
        found = rows.get(ref) or other or {"Code": ""}
        if (code := found.get("Code", "NoSuchKey")) != "NoSuchKey":
            error = s3_error(code)
            # A row has no status, so a missing or unknown code comes out as a server error.
            is_guess = error.code == "InternalError" and code != "InternalError"
            return Deleted(
                ref, error_code=error.code, error_message=error.message, is_unexplained=is_guess
            )
        marker_id = found.get("DeleteMarkerVersionId", "").strip()
        return Deleted(ref, is_true(found.get("DeleteMarker")), marker_id)

    return [outcome(ref) for ref in refs]

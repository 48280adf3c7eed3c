"""Trials of plain objects: bytes, digests, headers, keys, ranges, copies and records."""

import gzip
import secrets
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial

from gateway.commands.check.diagnosis import vendor_code
from gateway.commands.check.report import Row
from gateway.commands.check.scratch import Scratch, is_refusal, refusal_of
from gateway.concurrency import map_bounded
from gateway.dialects.faults import VendorError
from gateway.s3.checksums import MD5, digest_of
from gateway.s3.conditions import ByteRange, Span
from gateway.s3.errors import S3Error
from gateway.s3.model import UNCONDITIONAL, Attributes
from gateway.store.records.store import RecordStore

DO_NOT_USE = "Do not trust this backend with data until the cause is known."
ETAG_BY_HEAD = "The gateway takes the ETag from a HEAD."
_DAMAGE_UNSEEN = "Puts work, but the gateway can miss damage between itself and the vendor."

_AWKWARD_KEYS = {
    "space": "a b",
    "+": "c+d",
    "%": "e%2Ff%",
    "?": "g?h=i&j#k",
    "//": "l//m",
    "Chinese": "文件/名",
    "./": "n/./o",
    "../": "p/../q",
}
_ADVICE_ON_KEYS = {
    "refused": "A client that writes a refused key gets an error, and nothing is stored.",
    "renamed": "Avoid keys that are renamed: one can replace another.",
    "misread": "A misread key gets a signature error or a redirect, so the vendor or something "
    "on the way changes its path. Clients get an error.",
    "not read back": "Avoid keys that are not read back: what is written to them is out of reach.",
    "not listed": "Tools that rely on listings will miss keys that are not listed as written.",
}
_CONTENT_HEADERS = {
    "content-type": "application/x-probe",
    "cache-control": "max-age=61",
    "content-disposition": 'attachment; filename="probe"',
    "content-encoding": "gzip",
    "content-language": "zh-CN",
    "expires": "Fri, 01 Jan 2100 00:00:00 GMT",
}
_RANGED = bytes(range(32))


async def round_trip(scratch: Scratch, row: Row) -> None:
    row.assumed = "a read gives what was written"
    body = secrets.token_bytes(1024)
    written = await scratch.put("plain", body)
    if await scratch.read("plain") != body:
        row.wrong("other bytes came back", DO_NOT_USE)
    elif not written.etag:
        row.harmless("the same bytes, but the put gives no ETag", ETAG_BY_HEAD)
    elif (await scratch.head("plain")).etag != written.etag:
        row.wrong("the put and a HEAD give different ETags", "Conditions on ETags can fail.")
    else:
        row.holds("the same bytes and ETag")


async def stored_digest(scratch: Scratch, row: Row) -> None:
    """Where the vendor promises no digest, the gateway still holds the ETag against the MD5."""
    promised, body = scratch.bucket.can.stored_digest, secrets.token_bytes(1024)
    algorithm = promised or MD5
    name, digest = "MD5" if algorithm == MD5 else "CRC-64", digest_of(algorithm, body)
    row.assumed = f"a put returns the {name}"
    if algorithm == MD5:
        is_right = await scratch.put_for_etag("digest", body) == digest.hex()
    elif (crc64 := (await scratch.put("digest", body)).crc64) is None:
        return row.harmless(f"no {name}", _DAMAGE_UNSEEN)
    else:
        is_right = crc64 == int.from_bytes(digest)
    if is_right:
        return row.holds(f"the right {name}")
    if not promised:
        return row.harmless("an ETag that is not the MD5", _DAMAGE_UNSEEN)
    harm = "The gateway takes such a put for damaged, and fails it unless a HEAD shows it is not."
    return row.wrong(f"another {name}", harm)


async def stated_digests(scratch: Scratch, row: Row) -> None:
    bucket, dialect = scratch.bucket, scratch.bucket.dialect
    row.assumed = "a put that does not match them is refused"
    checked: list[str] = []
    ignored: list[str] = []
    for name, add, size in (("MD5", dialect.add_md5, 16), ("SHA-256", dialect.add_sha256, 32)):
        key = f"{scratch.prefix}stated-{name}"
        call = dialect.put_object(bucket.name, key, Attributes(), UNCONDITIONAL)
        call.body, call.is_harmless, unstated = b"other bytes", True, dict(call.headers)
        add(call, secrets.token_bytes(size))
        if call.headers == unstated:
            continue  # the dialect has no way to state this one
        try:
            await scratch.store(call)
        except VendorError as error:
            if error.transient:  # any other will do: a wrong SHA-256 can show as a bad signature
                raise
        (ignored if await bucket.find(key) else checked).append(name)
    seen = _grouped({"checked": checked, "not checked": ignored})
    if ignored:
        why = "Bytes that are damaged on the way can be stored before the gateway notices."
        return row.harmless(seen, why)
    return row.holds(seen)


def _grouped(groups: Mapping[str, Sequence[str]]) -> str:
    return "; ".join(f"{fate}: {' '.join(names)}" for fate, names in groups.items() if names)


async def records(owner: Scratch, row: Row, scratch: Scratch) -> None:
    """`scratch` lies among the records, which may be in another bucket than `owner`."""
    row.assumed = "they can be written, read, listed and deleted"
    store = RecordStore(owner.bucket)
    if not store.enabled:
        return row.moot("records are switched off")
    folder, body, step = scratch.prefix.removeprefix(store.prefix), b"probe", "write"
    advice = (
        f"Let the key write, read, list and delete under {store.prefix} in {store.home.name}, "
        "or set records.bucket or records.enabled: false."
    )
    try:
        await scratch.store(scratch.with_body(store.put_call(folder + "record"), body))
        step = "read"
        if await scratch.read("record") != body:
            return row.wrong("other bytes came back", DO_NOT_USE)
        step = "list"
        await scratch.await_listing("record")
        if not (entries := [each async for each in store.entries(folder, with_versions=True)]):
            return row.wrong("a record is not listed", advice)
        step = "delete"
        await store.remove(entries)
        if await store.find(folder + "record"):
            return row.wrong("a deleted record is still there", advice)
    except S3Error as error:
        if error.code != "AccessDenied":
            raise
        return row.wrong(f"no permission to {step} them", advice)
    return row.holds("all four work")


async def metadata(scratch: Scratch, row: Row) -> None:
    bucket, given = scratch.bucket, Attributes(metadata={"colour": "Blue green", "with_mark": "1"})
    relied_on = bucket.can.keeps_attributes
    row.assumed = "it is kept" if relied_on else "it is dropped, so records keep it"
    headers = bucket.dialect.header_map.from_attributes(given)
    if refusal := await refusal_of(scratch.put("metadata", b"m", headers=headers)):
        seen, harm = f"refused with {vendor_code(refusal)}", "Writes with such metadata will fail."
    else:
        seen = _fate_of(given.metadata, (await scratch.head("metadata")).attributes.metadata)
        harm = "Clients will not get such x-amz-meta-* headers back as they wrote them."
    if (seen == "kept") == relied_on:
        row.holds(seen)
    elif relied_on:
        row.wrong(seen, harm)
    else:
        row.harmless(seen, "The gateway keeps it in records all the same.")


def _fate_of(given: Mapping[str, str], found: Mapping[str, str]) -> str:
    if not found:
        return "dropped"
    new_names = {value: name for name, value in found.items() if name not in given}
    fates: dict[str, list[str]] = defaultdict(list)
    for name, value in given.items():
        if name not in found and value in new_names:
            fates["renamed"].append(f"{name} to {new_names[value]}")
        elif found.get(name) != value:
            fates["changed" if name in found else "dropped"].append(name)
    return _grouped(fates) or "kept"


async def content_headers(scratch: Scratch, row: Row) -> None:
    dialect = scratch.bucket.dialect
    sent = dialect.storable(Attributes(dict(_CONTENT_HEADERS))).content_headers
    relied_on = sent.keys() - set(dialect.header_map.mirrored_headers)
    may_be_lost = [name for name in _CONTENT_HEADERS if name not in relied_on]
    row.assumed = f"only these may be lost: {', '.join(may_be_lost)}" if may_be_lost else "all kept"
    await scratch.put("headers", gzip.compress(b"h"), headers=sent)
    found = (await scratch.head("headers")).attributes.content_headers
    lost = [name for name, value in sent.items() if found.get(name) != value]
    seen = f"lost or changed: {', '.join(lost)}" if lost else "all that were sent are kept"
    if relied_on.isdisjoint(lost):
        row.holds(seen)
    else:
        row.wrong(seen, "Clients will not get these headers back as they stored them.")


async def awkward_keys(scratch: Scratch, row: Row) -> None:
    # A folder for each, so that a listing shows what became of it.
    names = {label: f"keys/{n}/{key}" for n, (label, key) in enumerate(_AWKWARD_KEYS.items())}
    names = {label: name for label, name in names.items() if _is_allowed(scratch, name)}
    row.assumed = f"kept as they are: {' '.join(names)}"
    fates: dict[str, list[str]] = defaultdict(list)
    found = await map_bounded(partial(_fate_of_key, scratch), list(names.values()))
    for label, fate in zip(names, found, strict=True):
        if fate:
            fates[fate].append(label)
    advice = " ".join(_ADVICE_ON_KEYS[fate] for fate in fates)
    if not fates:
        row.holds("all read and listed unchanged")
    elif fates.keys() == {"refused"}:
        row.harmless(_grouped(fates), advice)
    else:
        row.wrong(_grouped(fates), advice)


async def _fate_of_key(scratch: Scratch, name: str) -> str:
    """Empty if it is kept as it is."""
    body = name.encode()
    try:
        await scratch.put(name, body)
    except VendorError as error:
        if error.transient:
            raise
        return "misread" if error.fault else "refused"
    listed = await scratch.await_listing("/".join(name.split("/")[:2]) + "/")
    if name not in listed and body in [await scratch.content(other) for other in listed]:
        return "renamed"
    if await scratch.content(name) != body:
        return "not read back"
    return "" if name in listed else "not listed"


def _is_allowed(scratch: Scratch, name: str) -> bool:
    try:
        scratch.bucket.check_key(scratch.prefix + name)
    except S3Error:
        return False
    return True


async def closed_range(scratch: Scratch, row: Row) -> None:
    await _range(scratch, row, ByteRange(2, 9), may_refuse=False)


async def open_range(scratch: Scratch, row: Row) -> None:
    await _range(scratch, row, ByteRange(20, None))


async def suffix_range(scratch: Scratch, row: Row) -> None:
    await _range(scratch, row, ByteRange(None, 5), relied_on=scratch.bucket.can.suffix_ranges)


async def range_past_the_end(scratch: Scratch, row: Row) -> None:
    await _range(scratch, row, ByteRange(2, 64), expects_refusal=True)


async def _range(
    scratch: Scratch,
    row: Row,
    asked: ByteRange,
    *,
    relied_on: bool = True,
    may_refuse: bool = True,
    expects_refusal: bool = False,
) -> None:
    name, wanted = f"range{asked.first}-{asked.last}", asked.within(len(_RANGED))
    row.assumed = "cut to fit, or 416" if expects_refusal else "exactly those bytes"
    if not relied_on:
        row.assumed = "nothing: it is never sent"
    await scratch.put(name, _RANGED)
    try:
        span, body = await scratch.read_span(name, asked)
    except VendorError as error:
        if not is_refusal(error):
            raise
        seen, is_416 = f"refused with {vendor_code(error)}", error.code == "InvalidRange"
        if not relied_on or (is_416 and expects_refusal):
            return row.holds(seen)
        if is_416 and may_refuse:
            return row.harmless(seen, "The gateway asks again with exact positions.")
        return row.wrong(seen, "Such reads will fail.")

    seen = "the whole object" if span == Span(0, len(_RANGED)) else span.as_range().header()
    if relied_on and body != _RANGED[span.start : span.stop]:
        return row.wrong("other bytes than it claims", DO_NOT_USE)
    if span == wanted or not relied_on:
        return row.holds(f"{seen} for {asked.header()}")
    if span.start <= wanted.start and wanted.stop <= span.stop:
        return row.harmless(seen, "The gateway cuts the range out, which is slow on large objects.")
    return row.wrong(f"{seen} for {asked.header()}", "Such reads will fail.")


async def range_of_empty_object(scratch: Scratch, row: Row) -> None:
    row.assumed = "416, or no bytes"
    await scratch.put("empty", b"")
    refusal = await refusal_of(scratch.read("empty", ByteRange(0, None)))
    if refusal is None:
        row.holds("no bytes")
    elif refusal.code == "InvalidRange":
        row.holds(f"refused with {vendor_code(refusal)}")
    else:
        row.wrong(f"refused with {vendor_code(refusal)}", "Clients that expect 416 will fail.")


async def copy(scratch: Scratch, row: Row) -> None:
    bucket, body = scratch.bucket, secrets.token_bytes(64)
    if not bucket.can.copy:
        row.assumed = "the vendor has none"
        return row.moot("the gateway reads and writes instead")
    row.assumed = "the vendor copies an object"
    await scratch.copy("original", await scratch.put_for_etag("original", body), "copy")
    if await scratch.read("copy") != body:
        return row.wrong("the copy has other bytes", DO_NOT_USE)
    return row.holds("the same bytes")

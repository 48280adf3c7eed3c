"""Trials of plain objects: bytes, digests, headers, keys, ranges, copies and records."""

import gzip
import secrets

from gateway.commands.check.diagnosis import vendor_code
from gateway.commands.check.report import Row
from gateway.commands.check.scratch import Scratch, is_refusal, refusal_of
from gateway.concurrency import map_bounded
from gateway.dialects.faults import VendorError
from gateway.s3.checksums import MD5, digest_of
from gateway.s3.conditions import ByteRange, Span
from gateway.s3.errors import S3Error
from gateway.s3.model import Attributes
from gateway.store.records.store import RecordStore

DO_NOT_USE = "Do not trust this backend with data until the cause is known."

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
    elif (await scratch.head("plain")).etag != written.etag:
        row.wrong("the put and a HEAD give different ETags", "Conditions on ETags will fail.")
    else:
        row.holds("the same bytes and ETag")


async def stored_digest(scratch: Scratch, row: Row) -> None:
    algorithm = scratch.bucket.can.stored_digest
    if not algorithm:
        row.assumed = "nothing"
        return row.moot("this dialect has none")
    name = "MD5" if algorithm == MD5 else "CRC-64"
    row.assumed = f"a put returns the {name}"
    body = secrets.token_bytes(1024)
    written, digest = await scratch.put("digest", body), digest_of(algorithm, body)
    if algorithm != MD5 and written.crc64 is None:
        why = "Puts work, but the gateway cannot see damage between itself and the vendor."
        return row.harmless(f"no {name}", why)
    if (
        written.etag == digest.hex()
        if algorithm == MD5
        else written.crc64 == int.from_bytes(digest)
    ):
        return row.holds(f"the right {name}")
    return row.wrong(f"another {name}", "The gateway will take every put for damaged and fail it.")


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
    refusal = await refusal_of(scratch.put("metadata", b"m", headers=headers))
    kept = not refusal and (await scratch.head("metadata")).attributes.metadata == given.metadata
    seen = f"refused with {vendor_code(refusal)}" if refusal else "kept" if kept else "dropped"
    if kept == relied_on:
        row.holds(seen)
    elif kept:
        row.harmless(seen, "The gateway keeps it in records all the same.")
    else:
        advice = "Clients will lose their x-amz-meta-* headers. Look for a proxy that strips them."
        row.wrong(seen, advice)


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
        row.wrong(seen, "Clients will not get back the headers that they stored.")


async def awkward_keys(scratch: Scratch, row: Row) -> None:
    names = {label: f"keys/{key}" for label, key in _AWKWARD_KEYS.items()}
    names = {label: name for label, name in names.items() if _is_allowed(scratch, name)}
    row.assumed = f"kept as they are: {' '.join(names)}"

    async def comes_back(name: str) -> bool:
        try:
            await scratch.put(name, name.encode())
            return await scratch.read(name) == name.encode()
        except VendorError as error:
            if error.transient:
                raise
            return False  # a key that is altered on the way shows as a bad signature

    came_back = await map_bounded(comes_back, list(names.values()))
    listed = await scratch.await_listing("keys/", sum(came_back))
    pairs = zip(names.items(), came_back, strict=True)
    if bad := [label for (label, name), is_back in pairs if not (is_back and name in listed)]:
        advice = "Avoid such keys: one could replace another. Look for a proxy that tidies paths."
        row.wrong(f"refused or renamed: {' '.join(bad)}", advice)
    else:
        row.holds("all read and listed unchanged")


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
    written = await scratch.put("original", body)
    await scratch.copy("original", written.etag, "copy")
    if await scratch.read("copy") != body:
        return row.wrong("the copy has other bytes", DO_NOT_USE)
    return row.holds("the same bytes")

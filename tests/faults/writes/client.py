"""S3 requests, each written into the history of the keys that it concerns."""

import asyncio
import base64
import hashlib
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from urllib.parse import quote
from xml.etree import ElementTree

from tests.faults import client as http
from tests.faults.writes import history as h
from tests.faults.writes.vendor import md5

HUNG_UP, CUT_SHORT = "clients that hung up while waiting", "clients that hung up inside the body"
RETRIED = "writes retried by their client"
FAULTS = (HUNG_UP, CUT_SHORT, RETRIED)
_PATIENCE_SECONDS = 20
_BODILESS_ERRORS = {"404": h.MISSING, "500": "InternalError", "503": "ServiceUnavailable"}


@dataclass(frozen=True)
class Manner:
    """How a request is sent."""

    gateway: int
    patience: float = _PATIENCE_SECONDS
    cuts_body: bool = False


def _metadata_headers(stamp):
    """The stamp twice, since vendors keep user metadata and content headers in different ways."""
    return {"x-amz-meta-stamp": stamp, "Content-Language": stamp} if stamp else {}


def _stamp_in(headers):
    found = headers.get("x-amz-meta-stamp", ""), headers.get("Content-Language", "")
    return found[0] if found[0] == found[1] else " mixed with ".join(found)


def _md5_header(body):
    return {"Content-MD5": base64.b64encode(hashlib.md5(body).digest()).decode()}


def _condition_headers(op):
    if op.if_match:
        return {"If-Match": f'"{op.if_match}"'}
    return {"If-None-Match": "*"} if op.create_only else {}


def _rows(answer, name):
    rows = ElementTree.fromstring(answer.body).iterfind(f"{{*}}{name}")
    return [{cell.tag.partition("}")[2]: cell.text for cell in row} for row in rows]


def _upload_target(key, op):
    return f"/{key.name}?uploadId={quote(op.upload, safe='')}"


class Client:
    """Each method takes an operation that says what to send, and returns it as it went."""

    def __init__(self, session, gateways):
        self.requests = 0
        self.counts = Counter()  # of faults, and of the kinds of request that succeeded
        self._session, self._gateways = session, gateways

    async def put(self, key, op, body, manner):
        headers = _metadata_headers(op.stamp) | (_md5_header(body) if op.has_md5 else {})
        return await self._write(key, op, manner, "PUT", f"/{key.name}", body, headers)

    async def copy(self, key, op, source, source_etag, with_checksum, manner):
        """The source's ETag is a condition, so that the bytes to expect are known."""
        headers = {
            "x-amz-copy-source": f"/{source.name}",
            "x-amz-copy-source-if-match": f'"{source_etag}"',
            **({"x-amz-checksum-algorithm": "CRC32"} if with_checksum else {}),
            **({} if op.keeps_metadata else {"x-amz-metadata-directive": "REPLACE"}),
            **_metadata_headers(op.stamp),
        }
        return await self._write(key, op, manner, "PUT", f"/{key.name}", b"", headers)

    async def complete(self, key, op, etags, manner):
        """`etags` is by part number."""
        rows = "".join(
            f"<Part><PartNumber>{number}</PartNumber><ETag>{etag}</ETag></Part>"
            for number, etag in etags.items()
        )
        body = f"<CompleteMultipartUpload>{rows}</CompleteMultipartUpload>".encode()
        return await self._write(key, op, manner, "POST", _upload_target(key, op), body, {})

    async def delete(self, key, op, manner):
        return await self._write(key, op, manner, "DELETE", f"/{key.name}", b"", {})

    async def delete_many(self, keys, manner):
        bucket = keys[0].name.partition("/")[0]
        names = [key.name.partition("/")[2] for key in keys]
        rows = "".join(f"<Object><Key>{name}</Key></Object>" for name in names)
        body = f"<Delete>{rows}</Delete>".encode()
        op, answer = await self._send(
            h.Operation(h.DELETE), manner, "POST", f"/{bucket}?delete", body, _md5_header(body)
        )
        outcomes = dict.fromkeys(names, "not in the result" if answer else op.answer)
        if answer:
            outcomes |= {row["Key"]: h.OK for row in _rows(answer, "Deleted")}
            outcomes |= {row["Key"]: row["Code"] for row in _rows(answer, "Error")}
        for key, name in zip(keys, names, strict=True):
            key.operations.append(replace(op, answer=outcomes[name]))
        return op

    async def create_upload(self, key, stamp, manner):
        op, answer = await self._send(
            h.Operation(h.CREATE),
            manner,
            "POST",
            f"/{key.name}?uploads",
            headers=_metadata_headers(stamp),
        )
        op.upload = answer.text_of("UploadId") if answer else ""
        key.operations.append(op)
        return op

    async def put_part(self, key, op, number, body, manner):
        target = f"{_upload_target(key, op)}&partNumber={number}"
        headers = _md5_header(body) if op.has_md5 else {}
        return await self._write(key, op, manner, "PUT", target, body, headers)

    async def list_parts(self, key, upload, manner):
        op = h.Operation(h.LIST_PARTS, upload=upload)
        op, answer = await self._send(op, manner, "GET", _upload_target(key, op))
        key.operations.append(op)
        return [row["ETag"].strip('"') for row in _rows(answer, "Part")] if answer else []

    async def abort(self, key, upload, manner):
        op = h.Operation(h.ABORT, upload=upload)
        return await self._write(key, op, manner, "DELETE", _upload_target(key, op), b"", {})

    async def read(self, key, kind, manner, version=""):
        target = f"/{key.name}" + (f"?versionId={quote(version, safe='')}" if version else "")
        method = "HEAD" if kind == h.HEAD else "GET"
        op, answer = await self._send(h.Operation(kind, version=version), manner, method, target)
        if answer:
            op.content = None if kind == h.HEAD else md5(answer.body)
            op.size, op.stamp = int(answer.headers["Content-Length"]), _stamp_in(answer.headers)
            op.etag = answer.headers["ETag"].strip('"')
        key.operations.append(op)
        return op

    async def list(self, keys, manner):
        """The keys share a folder."""
        bucket, folder, _ = keys[0].name.split("/")
        target = f"/{bucket}?list-type=2&prefix={folder}%2F"
        op, answer = await self._send(h.Operation(h.LIST), manner, "GET", target)
        rows = {row["Key"]: row for row in _rows(answer, "Contents")} if answer else {}
        for key in keys:
            if row := rows.get(key.name.partition("/")[2]):
                key.operations.append(
                    replace(op, etag=row["ETag"].strip('"'), size=int(row["Size"]))
                )
            else:
                key.operations.append(replace(op, answer=h.MISSING if answer else op.answer))
        return op

    async def _write(self, key, op, manner, method, target, body, headers):
        op, answer = await self._send(op, manner, method, target, body, headers)
        if answer and op.kind not in (h.DELETE, h.ABORT):
            etag = answer.text_of("ETag") if answer.body else answer.headers["ETag"]
            op.etag, op.version = etag.strip('"'), answer.headers.get("x-amz-version-id", "")
        key.operations.append(op)
        return op

    async def _send(self, op, manner, method, target, body=b"", headers=None):
        """A copy of `op` with its times and answer, and the answer itself if it is a success."""
        self.requests += 1
        raw, answer = self._gateways.all[manner.gateway].raw, None
        request = method, target, body, (headers or {}) | _condition_headers(op)
        op = replace(op, gateway=manner.gateway, start=time.monotonic())
        if manner.cuts_body and body:
            self.counts[CUT_SHORT] += await http.hang_up(raw, *request, sent=len(body) - 1)
            op.answer = h.CUT_SHORT
        else:
            with suppress(TimeoutError):
                async with asyncio.timeout(manner.patience) as patience:
                    answer = await http.send(self._session, raw, *request)
            self.counts[HUNG_UP] += patience.expired()
        op.end = time.monotonic()
        if answer:
            error = http.error_of(answer) or h.OK
            op.answer = _BODILESS_ERRORS.get(error, error) if method == "HEAD" else error
        return op, answer if op.answer == h.OK else None

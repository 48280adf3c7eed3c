"""An upstream for writes that stores nothing. An upload's id is `<parts>-<merge seconds>-...`."""

import asyncio
import hashlib
import re
import sys
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from urllib.parse import quote

from aiohttp import web

from bench import certificates, payloads
from gateway.store.records.formats import UploadRecord

_DATE = "2026-01-01T00:00:00.000Z"
_RECORD = UploadRecord(key="k", upload_id="u", marker="m").to_bytes()
_RECORD_HEADERS = {"Last-Modified": "Thu, 01 Jan 2026 00:00:00 GMT"}
_RECORD_HEADERS |= payloads.digest_headers([_RECORD])


def page(root: str, rows: list[str], truncated: bool) -> bytes:
    head = f"<EncodingType>url</EncodingType><IsTruncated>{str(truncated).lower()}</IsTruncated>"
    return f"<{root}>{head}{''.join(rows)}</{root}>".encode()


def not_found() -> web.Response:
    """The gateway takes a 404 that has no request id for a proxy's."""
    headers = {f"x-{vendor}-request-id": "1" for vendor in ("cos", "oss", "jss")}
    return web.Response(status=404, headers=headers)


def listing_row(key: str, size: int, etag: str, modified: datetime) -> str:
    return (
        f'<Contents><Key>{quote(key)}</Key><Size>{size}</Size><ETag>"{etag}"</ETag>'
        f"<LastModified>{modified:%Y-%m-%dT%H:%M:%S}.000Z</LastModified></Contents>"
    )


def _numbers(after: int, count: int) -> range:
    return range(after + 1, min(after + 1000, count) + 1)


@cache
def _parts_page(after: int, count: int) -> bytes:
    rows = [
        f"<Part><PartNumber>{number}</PartNumber><LastModified>{_DATE}</LastModified>"
        f'<ETag>"{payloads.part_etag(number)}"</ETag><Size>{payloads.PART_SIZE}</Size></Part>'
        for number in _numbers(after, count)
    ]
    return page("ListPartsResult", rows, after + 1000 < count)


@cache
def _merged_etag(count: int) -> str:
    """By OSS's formula, or the gateway would look at the object to confirm it."""
    text = "".join(map(payloads.part_etag, range(1, count + 1))).upper()
    return f"{hashlib.md5(text.encode()).hexdigest()}-{count}"


def _receipts_page(prefix: str, after: int, count: int) -> bytes:
    rows = [
        f"<Contents><Key>{quote(prefix)}{number:05}.{payloads.part_etag(number)}.CRC32."
        f"{payloads.part_crc32(number).hex()}</Key><LastModified>{_DATE}</LastModified>"
        '<ETag>"d41d8cd98f00b204e9800998ecf8427e"</ETag><Size>0</Size>'
        "<Owner><ID>1250000000</ID><DisplayName>1250000000</DisplayName></Owner>"
        "<StorageClass>STANDARD</StorageClass></Contents>"
        for number in _numbers(after, count)
    ]
    return page("ListBucketResult", rows, after + 1000 < count)


async def receive(request: web.BaseRequest) -> tuple[int, dict[str, str]]:
    """A body's size and digests. A large one is known to be made of blocks, and is not hashed."""
    if (request.content_length or 0) < len(payloads.BLOCK):
        body = await request.content.read()
        return len(body), payloads.digest_headers([body])
    size = 0
    while data := await request.content.readany():
        size += len(data)
    return size, payloads.headers_of_blocks(size)


class Vendor:
    def __init__(self) -> None:
        self._part_count = 0
        self._merged: list[str] = []  # the last merged object's row in a listing

    async def handle(self, request: web.BaseRequest) -> web.Response:
        query = request.query
        if request.method == "PUT":
            return web.Response(headers=(await receive(request))[1])
        if "delete" in query:
            keys = re.findall("<Key>.*?</Key>", await request.text())
            rows = [f"<Deleted>{key}</Deleted>" for key in keys]
            return web.Response(body=page("DeleteResult", rows, False))
        await request.release()
        if "uploadId" in query:
            self._part_count, merge_seconds = map(int, query["uploadId"].split("-")[:2])
            if request.method == "GET":
                after = int(query.get("part-number-marker", 0))
                return web.Response(body=_parts_page(after, self._part_count))
            return web.Response(body=await self._merge(self._part_count, merge_seconds))
        if "prefix" in query:
            return web.Response(body=self._listing(query["prefix"], query.get("marker", "")))
        if request.path.endswith("/upload"):
            return web.Response(body=_RECORD, headers=_RECORD_HEADERS)
        return not_found()

    async def _merge(self, count: int, seconds: int) -> bytes:
        await asyncio.sleep(seconds)
        etag = _merged_etag(count)
        self._merged = [listing_row("k", count * payloads.PART_SIZE, etag, datetime.now(UTC))]
        return page("CompleteMultipartUploadResult", [f"<ETag>{etag}</ETag>"], False)

    def _listing(self, prefix: str, marker: str) -> bytes:
        if "/uploads/" in prefix and "/fences/" not in prefix:
            prefix = prefix.removesuffix("parts/") + "parts/"
            after = int(marker.removeprefix(prefix)[:5] or 0)
            return _receipts_page(prefix, after, self._part_count)
        return page("ListBucketResult", self._merged if prefix == "k" else [], False)


async def serve(
    handle: Callable[[web.BaseRequest], Awaitable[web.Response]], port: str, folder: str
) -> None:
    tls = certificates.server_context(Path(folder))
    server = web.Server(handle, access_log=None)
    listening = await asyncio.get_running_loop().create_server(
        server, "127.0.0.1", int(port), backlog=4096, ssl=tls
    )
    await listening.serve_forever()


if __name__ == "__main__":
    asyncio.run(serve(Vendor().handle, *sys.argv[1:]))

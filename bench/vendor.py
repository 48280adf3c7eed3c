"""An upstream for writes that stores nothing. An upload's id is `<parts>-<merge seconds>-...`."""

import asyncio
import sys
from functools import cache
from urllib.parse import quote

from aiohttp import web

from bench import payloads
from gateway.store.records.formats import UploadRecord

_DATE = "2026-01-01T00:00:00.000Z"
_OBJECT_HEADERS = {"ETag": '"1"', "Last-Modified": "Thu, 01 Jan 2026 00:00:00 GMT"}
_RECORD = UploadRecord(key="k", upload_id="u", marker="m")


def _page(root: str, rows: list[str], truncated: bool) -> bytes:
    head = f"<EncodingType>url</EncodingType><IsTruncated>{str(truncated).lower()}</IsTruncated>"
    return f"<{root}>{head}{''.join(rows)}</{root}>".encode()


def _numbers(after: int, count: int) -> range:
    return range(after + 1, min(after + 1000, count) + 1)


@cache
def _parts_page(after: int, count: int) -> bytes:
    rows = [
        f"<Part><PartNumber>{number}</PartNumber><LastModified>{_DATE}</LastModified>"
        f'<ETag>"{payloads.part_etag(number)}"</ETag><Size>{payloads.PART_SIZE}</Size></Part>'
        for number in _numbers(after, count)
    ]
    return _page("ListPartsResult", rows, after + 1000 < count)


def _receipts_page(prefix: str, after: int, count: int) -> bytes:
    rows = [
        f"<Contents><Key>{quote(prefix)}{number:05}.{payloads.part_etag(number)}.CRC32."
        f"{payloads.part_crc32(number).hex()}</Key><LastModified>{_DATE}</LastModified>"
        '<ETag>"d41d8cd98f00b204e9800998ecf8427e"</ETag><Size>0</Size>'
        "<Owner><ID>1250000000</ID><DisplayName>1250000000</DisplayName></Owner>"
        "<StorageClass>STANDARD</StorageClass></Contents>"
        for number in _numbers(after, count)
    ]
    return _page("ListBucketResult", rows, after + 1000 < count)


class Vendor:
    def __init__(self) -> None:
        self._part_count = 0

    async def handle(self, request: web.BaseRequest) -> web.Response:
        size = 0
        while data := await request.content.readany():
            size += len(data)
        query = request.query
        if request.method == "PUT":
            etag, crc64 = payloads.hex_digest("md5", size), str(payloads.crc64(size))
            checks = {f"x-{vendor}-hash-crc64ecma": crc64 for vendor in ("cos", "oss")}
            return web.Response(headers={"ETag": f'"{etag}"', **checks})
        if "uploadId" in query:
            self._part_count, merge_seconds = map(int, query["uploadId"].split("-")[:2])
            if request.method == "GET":
                after = int(query.get("part-number-marker", 0))
                return web.Response(body=_parts_page(after, self._part_count))
            await asyncio.sleep(merge_seconds)
            etag = f"<ETag>{payloads.part_etag(0)}-{self._part_count}</ETag>"
            return web.Response(body=_page("CompleteMultipartUploadResult", [etag], False))
        if "prefix" in query:
            after = int(query.get("marker", "").removeprefix(query["prefix"])[:5] or 0)
            return web.Response(body=_receipts_page(query["prefix"], after, self._part_count))
        return web.Response(body=_RECORD.to_bytes(), headers=_OBJECT_HEADERS)


async def _serve(port: int) -> None:
    server = web.Server(Vendor().handle, access_log=None)
    listening = await asyncio.get_running_loop().create_server(
        server, "127.0.0.1", port, backlog=4096
    )
    await listening.serve_forever()


if __name__ == "__main__":
    asyncio.run(_serve(int(sys.argv[1])))

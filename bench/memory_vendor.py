"""A vendor for puts. It remembers each key's digests, lists at once, and counts requests."""

import asyncio
import sys
from bisect import bisect_left, insort
from datetime import UTC, datetime
from email.utils import format_datetime
from itertools import takewhile
from typing import NamedTuple

from aiohttp import web

from bench.vendor import listing_row, not_found, page, receive, serve

COUNT_PATH = "/requests-so-far"


class _Stored(NamedTuple):
    size: int
    etag: str
    modified: datetime
    headers: dict[str, str]


class MemoryVendor:
    def __init__(self) -> None:
        self._requests = 0
        self._objects: dict[str, _Stored] = {}
        self._keys: list[str] = []  # sorted

    async def handle(self, request: web.BaseRequest) -> web.Response:
        if request.path == COUNT_PATH:
            return web.Response(text=str(self._requests))
        self._requests += 1
        key, query = request.path.removeprefix("/bench")[1:], request.query
        if request.method == "PUT":
            return self._put(key, *await receive(request))
        if "maxKeys" in query:
            return self._jss_list(query["prefix"], query.get("marker", ""), int(query["maxKeys"]))
        if "prefix" in query:
            return self._list(query["prefix"], query.get("marker", ""), int(query["max-keys"]))
        if request.method == "HEAD" and not key:
            return web.Response()
        if request.method == "HEAD" and (stored := self._objects.get(key)):
            return web.Response(headers=stored.headers | {"Content-Length": str(stored.size)})
        return not_found()

    def _put(self, key: str, size: int, digests: dict[str, str]) -> web.Response:
        if key not in self._objects:
            insort(self._keys, key)
        now = datetime.now(UTC)
        headers = digests | {"Last-Modified": format_datetime(now, True)}
        self._objects[key] = _Stored(size, digests["ETag"].strip('"'), now, headers)
        return web.Response(headers=headers)

    def _keys_and_one_more(self, prefix: str, marker: str, limit: int) -> list[str]:
        start = bisect_left(self._keys, max(prefix, marker + "\0"))
        near = self._keys[start : start + limit + 1]
        return list(takewhile(lambda key: key.startswith(prefix), near))

    def _jss_list(self, prefix: str, marker: str, limit: int) -> web.Response:
        keys = self._keys_and_one_more(prefix, marker, limit)
        found = {key: self._objects[key] for key in keys[:limit]}
        rows = [
            {"Key": key, "Size": size, "ETag": etag, "LastModified": headers["Last-Modified"]}
            for key, (size, etag, _, headers) in found.items()
        ]
        return web.json_response({"HasNext": len(keys) > limit, "Contents": rows})

    def _list(self, prefix: str, marker: str, limit: int) -> web.Response:
        keys = self._keys_and_one_more(prefix, marker, limit)
        rows = [listing_row(key, *self._objects[key][:3]) for key in keys[:limit]]
        return web.Response(body=page("ListBucketResult", rows, len(keys) > limit))


if __name__ == "__main__":
    asyncio.run(serve(MemoryVendor().handle, *sys.argv[1:]))

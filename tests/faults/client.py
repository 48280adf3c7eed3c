"""An S3 client for many requests at once, which can also hang up half way."""

import asyncio
from contextlib import suppress
from xml.etree import ElementTree

import aiohttp
from yarl import URL

from tests.support.clients import Answer


def open_session():
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0),
        auto_decompress=False,
        skip_auto_headers=("Content-Type",),
        timeout=aiohttp.ClientTimeout(total=60),
    )


async def send(session, raw, method, target, body=b"", headers=None):
    """The answer, or None if the connection broke. `raw` is the RawClient that signs."""
    signed = raw.sign(method, target, body, headers)
    url = URL(raw.url + target, encoded=True)
    try:
        async with session.request(method, url, headers=signed, data=body or None) as response:
            return Answer(response.status, response.headers, await response.read())
    except aiohttp.ClientError:
        return None


async def hang_up(raw, method, target, body=b"", headers=None, *, sent=None, received=0):
    """Resets the connection after `sent` bytes of the body and `received` of the answer.

    Returns whether it got that far.
    """
    signed = raw.sign(method, target, body, headers) | {"Content-Length": len(body)}
    lines = [f"{method} {target} HTTP/1.1", *(f"{name}: {signed[name]}" for name in signed)]
    with suppress(OSError, asyncio.IncompleteReadError):
        reader, writer = await asyncio.open_connection(*raw.address)
        try:
            writer.write("\r\n".join([*lines, "", ""]).encode() + body[:sent])
            await writer.drain()
            await (reader.readexactly(received) if received else asyncio.sleep(0.02))
            return True
        finally:
            writer.transport.abort()
    return False


def error_of(answer):
    """S3's error code, also from inside a 200. Empty for a success."""
    if answer.body.startswith(b"<?xml") and ElementTree.fromstring(answer.body).tag == "Error":
        return answer.code
    return "" if answer.status < 300 else str(answer.status)


def part_list_xml(etags):
    rows = [
        f"<Part><PartNumber>{number}</PartNumber><ETag>{etag}</ETag></Part>"
        for number, etag in enumerate(etags, 1)
    ]
    return f"<CompleteMultipartUpload>{''.join(rows)}</CompleteMultipartUpload>".encode()

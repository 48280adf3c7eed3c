"""Request and response bodies, streamed between the socket and the disk."""

import asyncio
import base64
import hashlib
import re
import zlib
from collections.abc import AsyncIterator, Mapping

from aiohttp import web
from aiohttp.http import HttpProcessingError

from .blobs import Blob
from .call import Call
from .errors import VendorError
from .model import Version
from .vendors import LARGEST_UPLOAD, MIB

_IDLE_SECONDS = 60
_LARGEST_CONTROL_BODY = 2 * MIB
_HEX_MD5 = re.compile(r"[0-9a-f]{32}")
_BASE64_MD5 = re.compile(r"[A-Za-z0-9+/]{22}==")


async def read_control_body(call: Call) -> bytes:
    chunks = _arriving(call, _LARGEST_CONTROL_BODY, call.vendor.large_document_error)
    return b"".join([chunk async for chunk in chunks])


def check_content_md5(call: Call, actual: bytes) -> None:
    if _declared_md5(call) not in (None, actual):
        raise VendorError(call.vendor.wrong_digest_error, "Content-MD5 does not match the body.")


async def receive_blob(call: Call, *, allow_chunked: bool) -> Blob:
    """Store the request's body. Nothing is left behind unless all of it came and it checks out."""
    chunked = "chunked" in (call.header("transfer-encoding") or "").lower()
    if call.http.content_length is None and not (chunked and allow_chunked):
        raise VendorError("MissingContentLength", "The request needs a Content-Length.")
    received = hashlib.md5() if _declared_md5(call) else None
    corrupt_next = call.behaves("wrong-checksum")

    async def checked() -> AsyncIterator[bytes]:
        nonlocal corrupt_next
        async for chunk in _arriving(call, LARGEST_UPLOAD, call.vendor.large_put_error):
            if received:
                received.update(chunk)
            yield bytes([chunk[0] ^ 0xFF]) + chunk[1:] if corrupt_next else chunk
            corrupt_next = False
        if received:
            check_content_md5(call, received.digest())

    return await call.store.blobs.write(checked())


async def send_object(
    call: Call,
    version: Version,
    headers: Mapping[str, str],
    span: range | None,
    *,
    gzip: bool = False,
) -> web.StreamResponse:
    """Answer a GET or HEAD with the whole object, or with the bytes at `span`."""
    head = dict(headers)
    if span is not None:
        head["Content-Range"] = content_range(span, version.size)
    wanted = range(version.size) if span is None else span
    if gzip:
        head["Content-Encoding"] = "gzip"
        del head["ETag"]
    else:
        head |= {"Content-Length": str(len(wanted)), "Accept-Ranges": "bytes"}
    if call.wire.method == "HEAD":
        return await call.start_reply(200, head)
    segments = call.store.segments(call.wire.bucket, version.key, version.version_id)
    with call.store.blobs.holding(segments):
        reply = await call.start_reply(200 if span is None else 206, head)
        chunks = call.store.blobs.read(segments, wanted)
        async for chunk in _gzipped(chunks) if gzip else chunks:
            await reply.write(chunk)
    return reply


def content_range(span: range, size: int) -> str:
    return f"bytes {span.start}-{span.stop - 1}/{size}"


def accepts_gzip(call: Call) -> bool:
    return "gzip" in (call.header("accept-encoding") or "")


async def _gzipped(chunks: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    compressor = zlib.compressobj(level=1, wbits=16 + zlib.MAX_WBITS)
    async for chunk in chunks:
        yield compressor.compress(chunk)
    yield compressor.flush()


def _declared_md5(call: Call) -> bytes | None:
    text = call.header("content-md5")
    if text is None:
        return None
    in_hex = call.vendor.hex_content_md5
    if not (_HEX_MD5 if in_hex else _BASE64_MD5).fullmatch(text):
        form = "lower-case hex" if in_hex else "base64"
        raise VendorError(call.vendor.malformed_digest_error, f"Content-MD5 must be {form}.")
    return bytes.fromhex(text) if in_hex else base64.b64decode(text)


async def _arriving(call: Call, limit: int, too_large_error: str) -> AsyncIterator[bytes]:
    declared, size = call.http.content_length or 0, 0
    while max(declared, size) <= limit:
        try:
            async with asyncio.timeout(_IDLE_SECONDS):
                chunk = await call.http.content.readany()
        except TimeoutError:
            raise VendorError("RequestTimeout", "The rest of the body did not arrive.") from None
        except (ConnectionError, HttpProcessingError, web.RequestPayloadError):
            raise VendorError("IncompleteBody", "The body broke off.") from None
        if not chunk:
            if size < declared:
                raise VendorError("IncompleteBody", "The body is shorter than Content-Length.")
            return
        size += len(chunk)
        yield chunk
    raise VendorError(too_large_error, f"The body exceeds {limit} bytes.")

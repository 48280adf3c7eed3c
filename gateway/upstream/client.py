"""Calls to one backend: signed, sent, judged, and tried again where that is safe."""

import asyncio
import random
import re
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

import aiohttp
from yarl import URL

from gateway import logs, metrics, tls
from gateway.config.keys import RotatingKeys
from gateway.config.schema import BackendSettings
from gateway.dialects.base import Dialect
from gateway.dialects.faults import ErrorInside, VendorError, bad_reply
from gateway.dialects.wire import Call, Reply
from gateway.paging import RESERVED_PREFIX
from gateway.s3.limits import KIB, MIB
from gateway.s3.model import Buffer, ObjectInfo
from gateway.upstream.body import StreamedBody
from gateway.upstream.download import Download
from gateway.upstream.network import NETWORK_ERRORS, network_error

T = TypeVar("T")

MAX_REPLY_BYTES = 32 * MIB
POOL_IDLE_SECONDS = 15
# aiohttp waits, with no time limit, for a vendor to read a body longer than this.
_UNWATCHED_BYTES = 64 * KIB
_NO_AUTO_HEADERS = frozenset({"Accept", "Content-Type"})
_DIGEST = re.compile(r"[0-9A-Fa-f]{32}")


def backoff(attempt: int, first: float = 0.1, longest: float = 5.0) -> float:
    """Seconds to wait after the given failed attempt, counted from 0, with jitter."""
    return min(first * 2.0 ** min(attempt, 16), longest) * random.uniform(0.5, 1.0)


def _is_web_page(reply: Reply) -> bool:
    """A web server gives a page an ETag and a date as a store does, but no digest as the ETag."""
    headers = reply.headers
    is_file = "html" in headers.get("content-type", "") and "last-modified" in headers
    return is_file and not _DIGEST.search(headers.get("etag", ""))


def _trace_to_fill(call: Call[Any], status: int) -> logs.Trace | None:
    """A log line names one vendor call: the operation's own, a failed one, or else the first."""
    trace = logs.current_trace.get()
    if not trace or not trace.vendor_request_id:
        return trace
    is_own = call.name == trace.operation and not call.key.startswith(RESERVED_PREFIX)
    return trace if is_own or (status >= 300 and status != 404) else None


async def _in_one_chunk(data: bytes) -> AsyncIterator[Buffer]:
    yield data


class Upstream:
    def __init__(
        self, name: str, settings: BackendSettings, dialect: Dialect, slow_seconds: float
    ) -> None:
        self._name = name
        self._settings = settings
        self._dialect = dialect
        self._keys = RotatingKeys(settings)
        self._timeouts = {
            slow: aiohttp.ClientTimeout(
                connect=settings.connect_timeout_seconds,
                sock_read=slow_seconds if slow else settings.stall_seconds,
            )
            for slow in (False, True)
        }
        self._connect_timeout = aiohttp.ClientTimeout(connect=settings.connect_timeout_seconds)
        # The pool has no limit of its own: requests are bounded at the door, and a second
        # limit could leave a write waiting for a connection that only it can free.
        connector = aiohttp.TCPConnector(
            limit=0,
            keepalive_timeout=POOL_IDLE_SECONDS,
            ssl=tls.upstream_context(settings.ca_file) if settings.ca_file else True,
        )
        self._session = aiohttp.ClientSession(
            connector=connector,
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
            skip_auto_headers=_NO_AUTO_HEADERS,
            max_field_size=32 * 1024,
            max_headers=1024,
        )
        # aiohttp would repeat a PUT by itself, conditional or not, under the old signature.
        self._session._retry_connection = False
        self.vendor_date = ""

    async def close(self) -> None:
        await self._session.close()

    async def run(self, call: Call[T]) -> T:
        if len(call.body) <= _UNWATCHED_BYTES:
            return await self._retrying(call, lambda: self._exchange(call))

        def attempt() -> Awaitable[T]:
            return self._stream(call, self._body(call, _in_one_chunk(call.body), len(call.body)))

        return await self._retrying(call, attempt)

    async def send(self, call: Call[T], chunks: AsyncIterator[Buffer], size: int) -> T:
        """Runs a call whose body is streamed. It is tried again only if no byte was taken."""
        call.headers["content-length"] = str(size)
        call.replayable = False
        body = self._body(call, chunks, size)
        return await self._retrying(
            call, lambda: self._stream(call, body), lambda error: not body.started
        )

    async def open(self, call: Call[ObjectInfo]) -> Download:
        async def attempt() -> Download:
            response = await self._request(call, None)
            try:
                has_object = response.status in (200, 206)
                body = b"" if has_object else await self._read_body(response)
                return Download(response, self._judge(call, response, body), self._report)
            except BaseException:
                response.close()
                raise

        return await self._retrying(call, attempt)

    async def _retrying(
        self,
        call: Call[Any],
        attempt: Callable[[], Awaitable[T]],
        was_not_sent: Callable[[VendorError], bool] = lambda error: error.never_sent,
    ) -> T:
        failures = 0
        while True:
            started = time.perf_counter()
            try:
                return await attempt()
            except VendorError as error:
                self._report(call.name, error)
                failures += 1
                may_repeat = call.replayable or was_not_sent(error)
                if not (error.transient and may_repeat and failures < self._settings.attempts):
                    raise
            finally:
                elapsed = time.perf_counter() - started
                metrics.upstream_duration(call.name, self._name).observe(elapsed)
            metrics.retries(self._name).inc()
            await asyncio.sleep(backoff(failures - 1))

    def _body(self, call: Call[Any], chunks: AsyncIterator[Buffer], size: int) -> StreamedBody:
        return StreamedBody(chunks, size, self._settings.stall_seconds, awaits_reply=not call.slow)

    async def _stream(self, call: Call[T], body: StreamedBody) -> T:
        try:
            result = await self._exchange(call, body)
        except VendorError:
            if failure := body.failure:
                raise failure from None
            raise
        finally:
            body.stop_watching()
            await asyncio.sleep(0)  # lets a cancelled writer let go of the source
        if not body.is_sent:
            raise bad_reply("the vendor reported success before it had the whole body")
        return result

    async def _exchange(self, call: Call[T], body: StreamedBody | None = None) -> T:
        response = await self._request(call, body)
        try:
            reply_body = await self._read_body(response)
        finally:
            response.release()
        if call.method == "HEAD" and response.status in (400, 403):
            await self._raise_setup_fault(call)
        return self._judge(call, response, reply_body)

    async def _raise_setup_fault(self, call: Call[Any]) -> None:
        """A refused HEAD has no body to tell a bad key or clock from a denial; a GET has."""
        probe = replace(call, method="GET", read=lambda reply: None)
        response = await self._request(probe, None)
        try:
            if response.status in (400, 403):
                self._judge(probe, response, await self._read_body(response))
        except VendorError as error:
            if error.fault:
                raise
        finally:
            response.release()

    async def _request(self, call: Call[Any], body: StreamedBody | None) -> aiohttp.ClientResponse:
        dialect = self._dialect
        method, target, headers = dialect.sign(call, self._keys.current(), int(time.time()))
        host, connect_to = headers["host"], self._settings.connect_to
        renamed = connect_to and dialect.scheme == "https"
        headers["user-agent"] = "s3-dialect-gateway"
        timeout = self._connect_timeout if body and body.awaits_reply else self._timeouts[call.slow]
        try:
            return await self._session.request(
                method,
                URL(f"{dialect.scheme}://{connect_to or host}{target}", encoded=True),
                headers=headers,
                data=body or call.body or None,
                allow_redirects=False,
                timeout=timeout,
                server_hostname=URL(f"//{host}").raw_host if renamed else None,
            )
        except NETWORK_ERRORS as error:
            raise network_error(error) from None

    async def _read_body(self, response: aiohttp.ClientResponse) -> bytes:
        body = bytearray()
        try:
            while data := await response.content.readany():
                body += data
                if len(body) > MAX_REPLY_BYTES:
                    raise bad_reply("the reply is too large")
        except NETWORK_ERRORS as error:
            raise network_error(error) from None
        return bytes(body)

    def _judge(self, call: Call[T], response: aiohttp.ClientResponse, body: bytes) -> T:
        headers = {name.lower(): value for name, value in response.headers.items()}
        reply = Reply(response.status, headers, body)
        request_id = self._dialect.request_id(reply)
        self.vendor_date = headers.get("date", "")
        trace = _trace_to_fill(call, reply.status)
        if trace:
            trace.vendor_request_id, trace.vendor_code = request_id, ""
        try:
            if 200 <= reply.status < 300:
                if not request_id and call.key and _is_web_page(reply):
                    raise bad_reply("a web page came in place of the vendor's reply")
                with suppress(ErrorInside):
                    return call.read(reply)
            raise self._dialect.error(call, reply)
        except VendorError as error:
            error.request_id = error.request_id or request_id
            if trace:
                trace.vendor_request_id, trace.vendor_code = error.request_id, error.vendor_code
            raise

    def _report(self, operation: str, error: VendorError) -> None:
        if error.fault and not error.reported:
            error.reported = True
            metrics.upstream_faults(self._name, error.fault.value).inc()
            (logs.warning if error.transient else logs.error)(
                "backend_fault",
                backend=self._name,
                operation=operation,
                fault=error.fault.value,
                cause=error.cause,
                vendor_status=error.vendor_status,
                vendor_code=error.vendor_code,
                vendor_request_id=error.request_id,
            )

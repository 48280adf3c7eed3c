"""The only code that talks to a vendor: pools, time-outs and retries."""

import asyncio
import random
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

import aiohttp
from aiohttp.abc import AbstractStreamWriter
from aiohttp.http import HttpProcessingError, StreamWriter
from yarl import URL

from gateway import logs, metrics, tls
from gateway.config.keys import RotatingKeys
from gateway.config.schema import BackendSettings
from gateway.dialects.base import Dialect
from gateway.dialects.faults import ErrorInside, Fault, VendorError, bad_reply, fault_error
from gateway.dialects.header_map import content_range
from gateway.dialects.wire import Call, Reply
from gateway.s3.conditions import Span
from gateway.s3.limits import MIB
from gateway.s3.model import Buffer, ObjectInfo
from gateway.stall import StallGuard

T = TypeVar("T")

MAX_REPLY_BYTES = 32 * MIB
POOL_IDLE_SECONDS = 15
# RuntimeError is how aiohttp reports a read from a connection that has just closed.
_NETWORK_ERRORS = (aiohttp.ClientError, HttpProcessingError, OSError, RuntimeError)
_NO_AUTO_HEADERS = frozenset({"Accept", "Content-Type"})


def backoff(attempt: int, first: float = 0.1, longest: float = 5.0) -> float:
    """Seconds to wait after the given failed attempt, counted from 0, with jitter."""
    return min(first * 2.0 ** min(attempt, 16), longest) * random.uniform(0.5, 1.0)


def _network_error(error: BaseException) -> VendorError:
    cause = type(error).__name__  # aiohttp's messages quote URLs and headers
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        return fault_error(Fault.TLS, getattr(error.certificate_error, "verify_message", cause))
    if isinstance(error, aiohttp.ClientSSLError):
        return fault_error(Fault.TLS, "the handshake failed")
    if isinstance(error, aiohttp.ClientConnectorDNSError):
        return fault_error(Fault.DNS, cause)
    if isinstance(error, aiohttp.ClientConnectorError | aiohttp.ConnectionTimeoutError):
        return fault_error(Fault.CONNECT, type(getattr(error, "os_error", error)).__name__)
    return fault_error(Fault.TIMEOUT if isinstance(error, TimeoutError) else Fault.CUT, cause)


class _StreamedBody(aiohttp.Payload):
    """A body that can be sent once. If its source fails, the connection is broken off."""

    _autoclose = True

    def __init__(self, chunks: AsyncIterator[Buffer], size: int, stall_seconds: float) -> None:
        super().__init__(chunks)
        self._size = self._unsent = size
        self._stall_seconds = stall_seconds
        self.started = False
        self.failure: Exception | None = None

    @property
    def is_sent(self) -> bool:
        return self._unsent == 0

    def decode(self, encoding: str = "utf-8", errors: str = "strict") -> str:
        raise TypeError("a streamed body cannot be read twice")

    async def write(self, writer: AbstractStreamWriter) -> None:
        assert isinstance(writer, StreamWriter)
        if writer.transport is None:
            raise ConnectionResetError
        transport, self.started = writer.transport, True
        guard = StallGuard(transport, self._stall_seconds)
        try:
            while (chunk := await self._next_chunk()) is not None:
                self._unsent -= len(chunk)
                await writer.write(chunk, drain=False)
                if writer.protocol.writing_paused:
                    guard.start()
                    await writer.drain()
                    guard.stop()
        except BaseException:
            transport.abort()
            raise
        finally:
            guard.stop()
            if guard.tripped:
                self.failure = fault_error(Fault.TIMEOUT, "the vendor stopped reading")

    async def _next_chunk(self) -> Buffer | None:
        try:
            return await anext(self._value, None)
        except Exception as error:
            self.failure = error  # aiohttp would report it as a network error
            raise


class Download:
    """An object's body, or `span` of it, on its way from the vendor."""

    def __init__(
        self, response: aiohttp.ClientResponse, info: ObjectInfo, on_error: Callable[..., None]
    ) -> None:
        self.info = info
        sent = content_range(response.headers) if response.status == 206 else None
        self.span = Span(sent[0], sent[1] + 1) if sent else Span(0, info.size)
        self._position = self.span.start
        self._response = response
        self._on_error = on_error

    def narrow(self, span: Span) -> None:
        """For a vendor that sent more than was asked."""
        if span.start < self.span.start or span.stop > self.span.stop:
            raise bad_reply("the vendor sent another range than was asked for")
        self.span = span

    async def read(self) -> bytes:
        """The next bytes, or none at the end. A body that ends early is an error."""
        start, stop = self.span
        while self._position < stop:
            try:
                data, _ = await self._response.content.readchunk()
                if not data and self._response.content.at_eof():
                    raise aiohttp.ClientPayloadError
            except _NETWORK_ERRORS as error:
                failure = _network_error(error)
                self._on_error("GetObject", failure)
                raise failure from None
            offset, self._position = self._position, self._position + len(data)
            if data := data[max(start - offset, 0) : stop - offset]:
                return data
        return b""

    def close(self) -> None:
        self._response.release()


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
        return await self._retrying(call, lambda: self._exchange(call))

    async def send(self, call: Call[T], chunks: AsyncIterator[Buffer], size: int) -> T:
        """Runs a call whose body is streamed. It is tried again only if no byte was taken."""
        call.headers["content-length"] = str(size)
        call.replayable = False
        body = _StreamedBody(chunks, size, self._settings.stall_seconds)

        async def attempt() -> T:
            try:
                result = await self._exchange(call, body)
            except VendorError:
                if body.failure:
                    raise body.failure from None
                raise
            finally:
                await asyncio.sleep(0)  # lets a cancelled writer let go of the source
            if not body.is_sent:
                raise bad_reply("the vendor reported success before it had the whole body")
            return result

        return await self._retrying(call, attempt, lambda: not body.started)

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
        body_is_fresh: Callable[[], bool] = lambda: True,
    ) -> T:
        failures = 0
        while True:
            started = time.perf_counter()
            try:
                return await attempt()
            except VendorError as error:
                self._report(call.name, error)
                failures += 1
                may_repeat = call.replayable or (error.never_sent and body_is_fresh())
                if not (error.transient and may_repeat and failures < self._settings.attempts):
                    raise
            finally:
                elapsed = time.perf_counter() - started
                metrics.upstream_duration(call.name, self._name).observe(elapsed)
            metrics.retries(self._name).inc()
            await asyncio.sleep(backoff(failures - 1))

    async def _exchange(self, call: Call[T], body: _StreamedBody | None = None) -> T:
        response = await self._request(call, body)
        try:
            reply_body = await self._read_body(response)
        finally:
            response.release()
        if call.method == "HEAD" and response.status == 403:
            await self._raise_setup_fault(call)
        return self._judge(call, response, reply_body)

    async def _raise_setup_fault(self, call: Call[Any]) -> None:
        """A HEAD's 403 has no body to tell a bad vendor key from a denial; a GET's has."""
        probe = replace(call, method="GET", read=lambda reply: None)
        response = await self._request(probe, None)
        try:
            if response.status == 403:
                self._judge(probe, response, await self._read_body(response))
        except VendorError as error:
            if error.fault:
                raise
        finally:
            response.release()

    async def _request(self, call: Call[Any], body: _StreamedBody | None) -> aiohttp.ClientResponse:
        dialect = self._dialect
        method, target, headers = dialect.sign(call, self._keys.current(), int(time.time()))
        host, connect_to = headers["host"], self._settings.connect_to
        renamed = connect_to and dialect.scheme == "https"
        headers["user-agent"] = "s3-dialect-gateway"
        try:
            return await self._session.request(
                method,
                URL(f"{dialect.scheme}://{connect_to or host}{target}", encoded=True),
                headers=headers,
                data=body or call.body or None,
                allow_redirects=False,
                timeout=self._timeouts[call.slow],
                server_hostname=URL(f"//{host}").raw_host if renamed else None,
            )
        except _NETWORK_ERRORS as error:
            raise _network_error(error) from None

    async def _read_body(self, response: aiohttp.ClientResponse) -> bytes:
        body = bytearray()
        try:
            while data := await response.content.readany():
                body += data
                if len(body) > MAX_REPLY_BYTES:
                    raise bad_reply("the reply is too large")
        except _NETWORK_ERRORS as error:
            raise _network_error(error) from None
        return bytes(body)

    def _judge(self, call: Call[T], response: aiohttp.ClientResponse, body: bytes) -> T:
        headers = {name.lower(): value for name, value in response.headers.items()}
        reply = Reply(response.status, headers, body)
        request_id = self._dialect.request_id(reply)
        self.vendor_date = headers.get("date", "")
        if trace := logs.current_trace.get():
            trace.vendor_request_id = request_id
        try:
            if 200 <= reply.status < 300:
                with suppress(ErrorInside):
                    return call.read(reply)
            raise self._dialect.error(call, reply)
        except VendorError as error:
            error.request_id = error.request_id or request_id
            raise

    def _report(self, operation: str, error: VendorError) -> None:
        trace = logs.current_trace.get()
        if trace and error.vendor_code:
            trace.vendor_code = error.vendor_code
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

"""Calls to one backend: signed, sent and judged. A change gets one try, and other calls more."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from gateway import clock, health, logs, metrics
from gateway.config.access_keys import Credentials
from gateway.config.schema import BackendSettings
from gateway.dialects.base import Dialect
from gateway.dialects.faults import Fault, Outcome, VendorError, bad_reply
from gateway.dialects.header_map import UNKNOWN_SIZE
from gateway.dialects.reply_rules import size_is_in_doubt
from gateway.dialects.wire import Call, Reply, Window
from gateway.names import RESERVED_PREFIX
from gateway.s3.errors import S3Error
from gateway.s3.limits import KIB
from gateway.s3.model import Buffer, ObjectInfo
from gateway.upstream import caller
from gateway.upstream.billing import count_call
from gateway.upstream.body import LastLook, StreamedBody
from gateway.upstream.budget import Retries, RetryBudget, current_retries
from gateway.upstream.delays import backoff
from gateway.upstream.download import Download
from gateway.upstream.pool import Pool
from gateway.upstream.response import Response
from gateway.upstream.vendor_clock import VendorClock
from gateway.upstream.vendor_credentials import vendor_credentials

T = TypeVar("T")

# A body up to this size fits the socket's buffers, so sending it cannot stall.
_UNWATCHED_BYTES = 64 * KIB


def _trace_to_fill(call: Call[Any], status: int) -> logs.Trace | None:
    """A log line names one vendor call: the operation's own, a failed one, or else the first."""
    trace = logs.current_trace.get()
    if not trace or not trace.vendor_request_id:
        return trace
    is_own = call.name == trace.operation and not call.key.startswith(RESERVED_PREFIX)
    return trace if is_own or (status >= 300 and status != 404) else None


async def _in_one_chunk(data: bytes) -> AsyncIterator[Buffer]:
    yield data


def too_late() -> S3Error:
    return S3Error("ServiceUnavailable", "The key's lock ran out before the write was sent.")


async def last_look(window: Window | None) -> None:
    """Comes just before a change's last byte leaves, and raises to stop it."""
    await caller.check_caller_waits()
    if window and clock.now() > window.send_by:
        raise too_late()


class Upstream:
    def __init__(
        self, name: str, settings: BackendSettings, dialect: Dialect, slow_seconds: float
    ) -> None:
        self._name = name
        self._settings = settings
        self._dialect = dialect
        self._slow_seconds = slow_seconds
        self._pool = Pool(settings, dialect.scheme)
        self._credentials = vendor_credentials(name, settings)
        self._health = health.backends[name]
        self.clock = VendorClock()
        self.budget = RetryBudget(name)

    async def close(self) -> None:
        await self._credentials.close()
        await self._pool.close()

    def key_expiry(self) -> float | None:
        """In Unix time. None for credentials from the settings, and 0 while there are none."""
        return self._credentials.expiry()

    def run(self, call: Call[T], window: Window | None = None) -> Awaitable[T]:
        """`window` is for a change under a lock."""
        look = partial(last_look, window) if call.is_change else None

        async def attempt() -> T:
            if window:
                call.expires = int(self.clock.now() + window.ends - clock.now())
            if len(call.body) <= _UNWATCHED_BYTES:
                return await self._exchange(call, call.body, look)
            body = await self._body(call, _in_one_chunk(call.body), len(call.body), look)
            return await self._stream(call, body)

        async def attempt_in_window(window: Window) -> T:
            """The signature runs out with the lease, so it depends on the vendor's clock."""
            assumed_lead = self.clock.now() - clock.now()
            try:
                return await attempt()
            except VendorError as error:
                if error.fault is not Fault.CLOCK:
                    raise
                await last_look(window)
                if self.clock.now() - clock.now() < assumed_lead + 1:
                    raise
            return await attempt()  # the refusal has told the right time

        tried = partial(attempt_in_window, window) if window else attempt
        return self._retrying(call, tried, lambda: not call.is_change)

    async def stream(
        self, call: Call[T], chunks: AsyncIterator[Buffer], size: int, look: LastLook | None = None
    ) -> T:
        """Runs a call whose body is streamed. It is tried again only if no byte has left."""
        call.headers["content-length"] = str(size)
        body = await self._body(call, chunks, size, look)
        return await self._retrying(
            call, lambda: self._stream(call, body), lambda: not body.started
        )

    def open(self, call: Call[ObjectInfo]) -> Awaitable[Download]:
        async def attempt() -> Download:
            credentials = await self._credentials.current()
            response = await self._request(call, b"", credentials)
            try:
                has_object = response.status in (200, 206)
                body = b"" if has_object else await response.read_all()
                info = self._judge(call, response, body, credentials)
                if size_is_in_doubt(call, response.headers, info):
                    await self._measure(call, info)
                return Download(response, info, self._report)
            except BaseException:
                response.release()
                raise

        return self._retrying(call, attempt, lambda: True)

    async def _measure(self, get: Call[ObjectInfo], info: ObjectInfo) -> None:
        """Sets the size of the object that a GET has begun to send whole, or raises."""
        headers = {name: value for name, value in get.headers.items() if name != "range"}
        head = replace(get, name="HeadObject", method="HEAD", headers=headers)
        measured = await self._exchange(head, b"")
        # With no length, a range could not be told from the whole before its bytes have left.
        sizes = [measured.size] if "range" in get.headers else [measured.size, UNKNOWN_SIZE]
        if measured.etag != info.etag or info.size not in sizes:
            raise bad_reply("a HEAD did not confirm the size of what a GET sent")
        info.size = measured.size

    async def _retrying(
        self, call: Call[Any], attempt: Callable[[], Awaitable[T]], may_repeat: Callable[[], bool]
    ) -> T:
        failures = 0
        while True:
            started = time.perf_counter()
            try:
                result = await attempt()
                self.budget.note_success(call.bucket, failures)
                self._health.note_answer()
                return result
            except VendorError as error:
                self._report(call.name, error)
                if not error.fault:  # such as a missing key, which is an answer too
                    self.budget.note_success(call.bucket, failures)
                    if not error.is_denial:
                        self._health.note_answer()
                pause, failures = backoff(failures), failures + 1
                if not (error.transient and may_repeat()):
                    raise
                is_patient = current_retries.get() is Retries.PATIENT
                if not is_patient and not (
                    failures < self._settings.attempts
                    and caller.has_time_to_retry(time.perf_counter() - started, pause)
                    and self.budget.allows_retry(call.bucket)
                ):
                    raise
            finally:
                elapsed = time.perf_counter() - started
                metrics.upstream_duration(call.name, self._name).observe(elapsed)
            await asyncio.sleep(pause)
            if is_patient:
                await self.budget.await_token(call.bucket)
            metrics.retries(self._name).inc()

    async def _body(
        self, call: Call[Any], chunks: AsyncIterator[Buffer], size: int, look: LastLook | None
    ) -> StreamedBody:
        stall_seconds = self._settings.stall_seconds
        body = StreamedBody(chunks, size, stall_seconds, awaits_reply=not call.slow, last_look=look)
        try:
            await body.await_first_bytes()
        except VendorError as error:  # of a copy's source
            error.outcome = Outcome.NOT_SENT
            raise
        return body

    async def _stream(self, call: Call[T], body: StreamedBody) -> T:
        try:
            result = await self._exchange(call, body)
        except VendorError as error:
            failure = body.failure or error
            if isinstance(failure, VendorError) and failure.outcome.is_unknown and not body.is_sent:
                failure.outcome = Outcome.NOT_SENT
            raise failure from None
        finally:
            body.stop_watching()
        if body.is_answered_early:
            raise bad_reply("the vendor reported success before it had the whole body")
        return result

    async def _exchange(
        self, call: Call[T], body: bytes | StreamedBody, look: LastLook | None = None
    ) -> T:
        credentials = await self._credentials.current()
        response = await self._request(call, body, credentials, look)
        try:
            if call.on_version and response.status == 200:
                call.on_version(self._dialect.header_map.to_version_id(response.headers))
            if call.method == "GET" and response.is_too_large:
                self._judge(call, response, b"", credentials)  # its head may show what it is
            reply_body = await response.read_all()
        finally:
            response.release()
        if call.method == "HEAD" and self._is_unclear(response):
            await self._raise_fault_behind(call, response.status, credentials)
        return self._judge(call, response, reply_body, credentials)

    def _is_unclear(self, head: Response) -> bool:
        """A refusal may mean a bad key or clock, and a 404 with no request id may be a proxy's."""
        if head.status == 404:
            return not self._dialect.request_id(Reply(head.status, head.headers))
        return head.status in (400, 403)

    async def _raise_fault_behind(
        self, head: Call[Any], status: int, credentials: Credentials
    ) -> None:
        """The answer to a HEAD has no body to explain it, and the answer to a GET has."""
        probe = replace(head, method="GET", read=lambda reply: None)
        response = await self._request(probe, b"", credentials)
        try:
            if status == 404 and response.status != 404:
                raise bad_reply("a GET did not confirm the 404 of a HEAD")
            if response.status in (400, 403, 404):
                self._judge(probe, response, await response.read_all(), credentials)
        except VendorError as error:
            if error.fault:
                raise
        finally:
            response.release()

    async def _request(
        self,
        call: Call[Any],
        body: bytes | StreamedBody,
        credentials: Credentials,
        look: LastLook | None = None,
    ) -> Response:
        request, asked = self._dialect.sign(call, credentials, int(time.time())), clock.now()
        request.headers["user-agent"] = "s3-dialect-gateway"
        silence_seconds = self._slow_seconds if call.slow else self._settings.stall_seconds
        on_send = partial(count_call, self._name, call)
        response = await self._pool.exchange(request, body, silence_seconds, look, on_send)
        self.clock.set(response.headers.get("date", ""), asked)
        return response

    def _judge(self, call: Call[T], response: Response, body: bytes, credentials: Credentials) -> T:
        reply = Reply(response.status, response.headers, body)
        request_id = self._dialect.request_id(reply)
        trace = _trace_to_fill(call, reply.status)
        if trace:
            trace.vendor_request_id, trace.vendor_code = request_id, ""
        try:
            return self._dialect.result(call, reply, request_id)
        except VendorError as error:
            error.request_id = error.request_id or request_id
            if (
                call.slow
                and error.vendor_status in (502, 503, 504)
                and error.outcome is Outcome.OVER
            ):
                error.outcome = Outcome.OPEN  # the vendor's front end may have tired of waiting
            if error.fault in (Fault.TOKEN, Fault.ACCESS_KEY):
                self._credentials.note_refusal(credentials)
            if trace:
                trace.vendor_request_id, trace.vendor_code = error.request_id, error.vendor_code
            raise

    def _report(self, operation: str, error: VendorError) -> None:
        if error.fault and not error.reported:
            error.reported = True
            metrics.upstream_faults(self._name, error.fault.value).inc()
            self._health.note_trouble(error.fault.value, operation, error.vendor_code)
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

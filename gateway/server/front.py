"""The path of every request: parse, authenticate, admit, run, answer, account."""

import asyncio
import time
from typing import Any

from aiohttp import web

from gateway import logs, metrics
from gateway.config.schema import Settings
from gateway.operations.context import Context, Service
from gateway.operations.routing import find_operation, sift_headers
from gateway.operations.table import Operation
from gateway.s3.auth import authenticate
from gateway.s3.errors import S3Error
from gateway.s3.request import parse_request
from gateway.server.body_reader import BodyReader
from gateway.server.connection import new_request_id
from gateway.server.presence import Presence
from gateway.server.responder import Responder
from gateway.store.backend import Backend
from gateway.store.catalog import Catalog, Client
from gateway.store.complete.completion import Completions
from gateway.upstream.caller import current_caller

_DAMAGED_BY_CLIENT = ("BadDigest", "XAmzContentSHA256Mismatch")


class Front:
    def __init__(self, settings: Settings, catalog: Catalog) -> None:
        self._settings = settings
        self._catalog = catalog
        self._service = Service(settings, catalog, Completions())
        self._handlers: set[asyncio.Task[Any]] = set()
        self.draining = False

    async def wait_until_idle(self) -> None:
        while self._handlers:
            await asyncio.sleep(0.02)

    async def break_off(self) -> None:
        """Ends the work that has outlasted the drain."""
        tasks = [*self._handlers, *self._service.completions.tasks()]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    async def handle(self, http: web.BaseRequest) -> web.StreamResponse:
        started = time.perf_counter()
        trace = logs.Trace(new_request_id())
        logs.current_trace.set(trace)
        current_caller.set(Presence(http))
        responder = Responder(http, trace, self._settings.complete)
        body = BodyReader(http, self._settings.limits.stall_seconds, trace)
        admitted: Backend | None = None
        task = http.task  # the connection's; cancelling it cancels this handler
        self._handlers.add(task)
        try:
            try:
                operation, context = self._understand(http, body, trace)
                admitted = self._admit(context)
                if http.body_exists and not operation.takes_body:
                    await context.skip_body()
                reply = await operation.handler(context)
            except Exception as error:
                reply = responder.failure(error)
            responder.closes_connection = self.draining
            return await responder.send(reply)
        except asyncio.CancelledError:
            trace.code = "ShutDown"
            raise
        finally:
            body.close()
            if admitted:
                admitted.requests_in_flight -= 1
                metrics.in_flight(admitted.name).dec()
            _account(trace, http, time.perf_counter() - started)
            self._handlers.discard(task)

    def _understand(
        self, http: web.BaseRequest, body: BodyReader, trace: logs.Trace
    ) -> tuple[Operation, Context]:
        settings, catalog = self._settings, self._catalog
        request = parse_request(http.method, http.raw_path, http.headers.items(), settings.domain)
        trace.bucket = request.bucket
        client: Client | None = None

        def secret_of(access_key: str) -> str | None:
            nonlocal client
            if client := catalog.client(access_key):
                # Only a known id is logged: an unknown one may be a secret in the wrong field.
                trace.client = access_key
                return client.keys.current().secret_key
            return None

        try:
            identity = authenticate(request, secret_of, time.time())
        except S3Error as error:
            metrics.auth_failures(error.code).inc()
            raise
        assert client
        trace.key = request.key  # not before: a mangled link has its signature in the key
        operation = find_operation(request)
        trace.operation = operation.name
        context = Context(self._service, request, identity, client, body.read, http.secure)
        if request.bucket:
            context.target = catalog.bucket_for(client, operation.access, request.bucket)
            trace.backend = context.target.backend.name
            if request.key:
                context.target.check_key(request.key)
        sift_headers(operation, request)
        return operation, context

    def _admit(self, context: Context) -> Backend | None:
        """Each backend has its own allowance, so that a stalled one cannot starve the rest."""
        allowed = self._settings.limits.max_requests
        if context.target is None:
            if len(self._handlers) > allowed * len(self._catalog.backends):
                raise S3Error("SlowDown")
            return None
        backend = context.target.backend
        if backend.requests_in_flight >= allowed:
            raise S3Error("SlowDown")
        backend.requests_in_flight += 1
        metrics.in_flight(backend.name).inc()
        return backend


def _account(trace: logs.Trace, http: web.BaseRequest, seconds: float) -> None:
    backend, code = trace.backend, trace.code or "OK"
    metrics.requests(trace.operation, backend, code).inc()
    metrics.request_duration(trace.operation, backend).observe(seconds)
    if trace.bytes_in:
        metrics.payload_bytes(backend, "in").inc(trace.bytes_in)
    if trace.bytes_out:
        metrics.payload_bytes(backend, "out").inc(trace.bytes_out)
    if code in _DAMAGED_BY_CLIENT:
        metrics.checksum_mismatches(backend, "client").inc()
    if trace.operation == "CompleteMultipartUpload" and backend:
        metrics.completes(backend, _complete_outcome(trace)).inc()
    logs.info(
        "request",
        client=trace.client,
        remote=http.remote,
        operation=trace.operation,
        bucket=trace.bucket,
        key=trace.key[:1024],
        backend=backend,
        status=trace.status,
        code=code,
        ms=int(seconds * 10_000) / 10,
        bytes_in=trace.bytes_in,
        bytes_out=trace.bytes_out,
        vendor_request_id=trace.vendor_request_id,
        vendor_code=trace.vendor_code if trace.code else "",
    )


def _complete_outcome(trace: logs.Trace) -> str:
    if trace.code:
        return "failed_after_200" if trace.answered_early else "failed"
    return "recovered" if trace.recovered else "succeeded"

"""The path of every request: parse, authenticate, admit, run, answer, account."""

import asyncio
import time
from collections.abc import Iterator
from functools import partial
from typing import Any, cast

from aiohttp import web

from gateway import logs
from gateway.admission.memory import Allowance, current_allowance
from gateway.admission.policy import Admission
from gateway.config.schema import Settings
from gateway.operations import cors
from gateway.operations.context import Service
from gateway.operations.damaged_downloads import DamagedDownloads
from gateway.operations.replies import AnyReply
from gateway.s3.request import S3Request, parse_request
from gateway.server.accounting import AccessLogBatch
from gateway.server.body_reader import BodyReader
from gateway.server.connection import READ_METHODS, Connection
from gateway.server.request_loop import new_request_id
from gateway.server.responder import CLIENT_GONE, Responder
from gateway.server.understanding import understand
from gateway.store.buckets.catalog import Catalog
from gateway.store.buckets.settings.cache import SettingsCache
from gateway.store.uploads.completion import Completions
from gateway.upstream.caller import current_caller

_USER_AGENT_CHARACTERS = 256


class Front:
    def __init__(self, settings: Settings, catalog: Catalog, damaged: DamagedDownloads) -> None:
        self._damaged = damaged
        self._completions = Completions()
        self.admission = Admission()
        self._access_log = AccessLogBatch()
        self._cache = SettingsCache()
        self._handlers: dict[asyncio.Task[Any], tuple[Service, logs.Trace]] = {}
        self.draining = False
        self.use(settings, catalog)

    def use(self, settings: Settings, catalog: Catalog) -> None:
        """For requests from now on. Those in flight end under the settings that they began with."""
        self.service = Service(
            settings, catalog, self._completions, self.admission.spool, self._cache, self._damaged
        )
        self.admission.configure(settings)
        for backend in catalog.backends.values():
            backend.charge_for_records = self.admission.charge_for_records

    def catalogs_in_use(self) -> set[Catalog]:
        return {self.service.catalog, *(service.catalog for service, _ in self._handlers.values())}

    def requests(self) -> Iterator[logs.Trace]:
        """Those in flight, the oldest first."""
        return (trace for _, trace in self._handlers.values())

    async def wait_until_idle(self) -> None:
        while self._handlers:
            await asyncio.sleep(0.02)

    async def break_off(self) -> None:
        """Ends the work that has outlasted the drain."""
        tasks = [*self._handlers, *self._completions.tasks()]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    async def handle(self, http: web.BaseRequest) -> web.StreamResponse:
        trace = logs.Trace(new_request_id(), started=time.perf_counter())
        trace.user_agent = http.headers.get("User-Agent", "")[:_USER_AGENT_CHARACTERS]
        logs.current_trace.set(trace)
        service, task = self.service, http.task  # cancelling that task cancels this handler
        settings = service.settings
        connection, is_read = cast(Connection, http.protocol), http.method in READ_METHODS
        responder = Responder(http, connection, trace, settings.complete)
        current_caller.set(responder)
        body = BodyReader(http, settings.limits.stall_seconds, trace)
        memory: Allowance | None = None
        request: S3Request | None = None
        reply: AnyReply
        self._handlers[task] = service, trace
        try:
            if is_read:
                responder.probe.end_request_if_client_leaves()
            try:
                request = parse_request(
                    http.method, http.raw_path, http.headers.items(), settings.domain
                )
                trace.bucket = request.bucket
                if request.method == "OPTIONS":
                    trace.operation, responder.cors = "Preflight", {}
                    reply = await cors.preflight(service, request)
                else:
                    operation, context = await understand(service, request, http, body, trace)
                    tenant = context.identity.access_key, trace.backend
                    most = context.client.settings.max_requests
                    memory = context.memory = connection.admit(http, tenant, most, is_read=is_read)
                    current_allowance.set(memory)
                    if http.body_exists:
                        body.charge_to(memory)
                    if not is_read:
                        connection.when_client_leaves(
                            partial(self.admission.note_departure, memory)
                        )
                    if "origin" in request.headers and context.target:
                        responder.cors = await cors.headers_for(
                            service, request, is_signed=bool(context.identity.access_key)
                        )
                    if http.body_exists and not operation.takes_body:
                        await context.skip_body()
                    reply = await operation.handler(context)
            except Exception as error:
                reply = responder.failure(error)
                if request and request.method == "HEAD" and not request.key:
                    reply.headers["x-amz-bucket-region"] = settings.region  # Go's SDKs ask so
                if not (memory or is_read) and "Origin" in http.headers:
                    responder.probe.end_request_if_client_leaves()  # the rules may take a while
                if request and "origin" in request.headers and responder.cors is None:
                    responder.cors = await cors.headers_for(service, request, is_signed=False)
                elif not request and "Origin" in http.headers:
                    responder.cors = await cors.headers_for_unparsed(
                        service, http.method, http.raw_path, http.headers
                    )
            responder.closes_connection = self.draining or connection.account.should_retire
            return await responder.send(reply)
        except asyncio.CancelledError:
            has_left = responder.probe.has_ended_request
            trace.code = (trace.code or CLIENT_GONE) if has_left else "ShutDown"
            raise
        finally:
            connection.on_leaving = None
            body.close()
            if memory:
                self.admission.release(memory)
            del self._handlers[task]
            # The connection's task goes on, and must not keep this request alive.
            logs.current_trace.set(None)
            current_caller.set(None)
            current_allowance.set(None)
            seconds = time.perf_counter() - trace.started
            self._access_log.add(
                trace, http, seconds, settings.trusted_proxies, len(self._handlers)
            )

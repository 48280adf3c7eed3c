"""From a parsed request to its operation: who sent it, what it asks, and whether they may."""

import time
from dataclasses import replace
from functools import partial
from urllib.parse import unquote

from aiohttp import web

from gateway import logs, metrics
from gateway.operations import public
from gateway.operations.context import Context, Service
from gateway.operations.permissions import check_permission
from gateway.operations.post_uploads import read_fields
from gateway.operations.routing import find_operation, sift_headers
from gateway.operations.table import Operation
from gateway.s3.auth import Identity, authenticate
from gateway.s3.errors import S3Error
from gateway.s3.other_services import refusal_of_other_service
from gateway.s3.post_uploads import as_put, is_post_upload
from gateway.s3.request import S3Request
from gateway.server.body_reader import BodyReader
from gateway.store.buckets.catalog import Client

_LOGGED = {"uploadId": "upload_id", "versionId": "version_id", "prefix": "prefix"}
_UNSIGNED_PAYER = "(unsigned)"


async def understand(
    service: Service,
    request: S3Request,
    http: web.BaseRequest,
    body: BodyReader,
    trace: logs.Trace,
) -> tuple[Operation, Context]:
    catalog = service.catalog
    client: Client | None = None

    def secret_of(access_key: str) -> str | None:
        nonlocal client
        if client := catalog.client(access_key):
            # Only a known id is logged: an unknown one may be a secret in the wrong field.
            trace.client = access_key
            return client.keys.current().secret_key
        return None

    is_object = request.key and "x-amz-account-id" not in request.headers
    if not is_object and (refusal := refusal_of_other_service(request)):
        trace.operation = refusal.service
        raise refusal
    if "authorization" not in request.headers and public.may_serve(service, request):
        return _understand_unsigned(service, request, http, body, trace)
    form = None
    if request.method == "POST" and is_post_upload(request):
        form = await read_fields(request, body.read, service.settings.limits.stall_seconds)
    try:
        if form:
            identity = form.authenticate(request.bucket, secret_of, time.time())
        else:
            identity = authenticate(request, secret_of, time.time())
    except S3Error as error:
        metrics.auth_failures(error.code).inc()
        raise
    assert client
    trace.key = request.key  # not before: a mangled presigned URL has its signature in the key
    _note_particulars(request, trace)
    if service.settings.metrics.client_label:
        trace.payer = identity.access_key
    operation = find_operation(request, is_post_upload=form is not None)
    trace.operation = operation.name
    if form:
        request = as_put(request, form.decoder.fields)
        trace.key = request.key
    context = Context(service, request, identity, client, body.read, http.secure, form)
    if request.bucket:
        check_permission(operation, context)
        _aim(context, trace, operation)
    sift_headers(operation, request)
    return operation, context


def _understand_unsigned(
    service: Service,
    request: S3Request,
    http: web.BaseRequest,
    body: BodyReader,
    trace: logs.Trace,
) -> tuple[Operation, Context]:
    """All such requests are one client's. Whether one is allowed is judged once it is admitted."""
    context = Context(
        service, request, Identity(""), service.catalog.unsigned, body.read, http.secure
    )
    try:
        operation = find_operation(request)
        public.check_is_plain(operation.name, request)
        _aim(context, trace, operation)
    except S3Error:
        raise public.refusal("only plain reads can be public") from None
    trace.operation = operation.name
    if service.settings.metrics.client_label:
        trace.payer = _UNSIGNED_PAYER
    sift_headers(operation, request)
    handler = partial(public.serve, operation.name, operation.handler)
    return replace(operation, handler=handler), context


def _note_particulars(request: S3Request, trace: logs.Trace) -> None:
    if query := request.query:
        trace.particulars = {field: query[name] for name, field in _LOGGED.items() if name in query}
    if source := request.headers.get("x-amz-copy-source"):
        path, _, rest = source.partition("?")  # which may hold a signature, by a client's mistake
        version = f"?{rest.partition('&')[0]}" if rest.startswith("versionId=") else ""
        trace.particulars["source"] = unquote(path + version).removeprefix("/")


def _aim(context: Context, trace: logs.Trace, operation: Operation) -> None:
    request, listings = context.request, context.client.settings.listings
    bucket = context.target = context.service.catalog.bucket(request.bucket, listings)
    trace.backend = bucket.backend.name
    if request.key:
        try:
            bucket.check_key(request.key)
        except S3Error as error:
            if operation.access == "read" and error.code == "InvalidArgument":
                bucket.check_could_hold(request.key)
            raise

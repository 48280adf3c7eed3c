"""CORS: a bucket's rules, the preflight, and the headers that other answers carry."""

from collections.abc import Mapping
from contextlib import suppress

from gateway.operations.context import Context, Service
from gateway.operations.replies import Reply
from gateway.s3 import cors, limits
from gateway.s3.errors import S3Error
from gateway.s3.parsing import parse_body
from gateway.s3.request import S3Request, parse_request


async def get_bucket_cors(context: Context) -> Reply:
    rules = context.service.catalog.cors.of(context.request.bucket, context.bucket)
    if rules is None:
        rules = await context.service.cors.stored(context.bucket)
    else:
        await context.bucket.check_exists()
    if not rules:
        raise S3Error("NoSuchCORSConfiguration")
    return Reply(cors.render_rules(rules))


async def put_bucket_cors(context: Context) -> Reply:
    _check_is_not_in_settings(context)
    rules = await parse_body(cors.parse_rules, await context.read_body(limits.CORS_BYTES))
    await context.service.cors.replace(context.bucket, rules)
    return Reply()


async def delete_bucket_cors(context: Context) -> Reply:
    _check_is_not_in_settings(context)
    await context.service.cors.replace(context.bucket, ())
    return Reply(status=204)


def _check_is_not_in_settings(context: Context) -> None:
    name = context.request.bucket
    if context.service.catalog.cors.of(name, context.bucket) is not None:
        raise S3Error("AccessDenied", "The gateway's settings fix this bucket's CORS rules.")


async def preflight(service: Service, request: S3Request) -> Reply:
    """Unsigned. The answer depends on the bucket's rules and never on the key."""
    cors.check_preflight(request.headers)
    rules = await _rules(service, request.bucket, is_signed=False)
    if granted := cors.reply_headers(rules, request.method, request.headers):
        return Reply(headers=granted)
    raise cors.refusal(request.headers, is_for_object=bool(request.key))


async def headers_for(service: Service, request: S3Request, *, is_signed: bool) -> dict[str, str]:
    """For a request with `Origin`. It is served even if the rules cannot be learnt."""
    with suppress(S3Error):
        rules = await _rules(service, request.bucket, is_signed=is_signed)
        return cors.reply_headers(rules, request.method, request.headers)
    return {}


async def headers_for_unparsed(
    service: Service, method: str, target: str, headers: Mapping[str, str]
) -> dict[str, str]:
    """For a request with `Origin` that cannot be parsed as a whole. Its bucket may still be."""
    needed = [(name, headers.get(name, "")) for name in ("Host", "Origin")]
    first_segment = target.partition("?")[0].removeprefix("/").partition("/")[0]
    with suppress(S3Error):
        for path in ("/", f"/{first_segment}"):  # the bucket is in the host, or else in the path
            request = parse_request(method, path, needed, service.settings.domain)
            if request.bucket:
                return await headers_for(service, request, is_signed=False)
    return {}


async def _rules(service: Service, name: str, *, is_signed: bool) -> cors.Rules:
    catalog = service.catalog
    bucket = catalog.bucket(name) if is_signed else catalog.bucket_if_granted(name)
    if bucket is None:
        return ()
    if (rules := catalog.cors.of(name, bucket)) is not None:
        return rules
    is_vouched_for = is_signed or name in service.settings.buckets
    return await service.cors.cached(bucket, is_vouched_for=is_vouched_for)

"""OSS signatures V4 and V1, in the header or in the URL."""

import hashlib
import hmac
import re
from datetime import UTC, datetime
from urllib.parse import quote

from ..errors import VendorError
from ..settings import EmulatorSettings, TemporaryKey
from ..wire import WireRequest, parse_number
from .common import (
    ALLOWED_SKEW,
    check_clock,
    check_date,
    check_expiry,
    check_sha1_signature,
    check_signature,
    check_token,
    escape,
    find_key,
    header_lines,
)

_V4 = "OSS4-HMAC-SHA256"
_UNSIGNED = "UNSIGNED-PAYLOAD"
_TOKEN = "x-oss-security-token"
_LONGEST_URL_LIFE = 7 * 24 * 3600
_ALWAYS_SIGNED = re.compile(r"content-type|content-md5|x-oss-.*")
_V1_SUBRESOURCE = re.compile(
    "acl|append|bucketInfo|continuation-token|cors|delete|encryption|lifecycle|location|logging"
    "|objectMeta|partNumber|policy|position|restore|security-token|sequential|symlink|tagging"
    "|uploadId|uploads|versionId|versioning|versions|website|x-oss-process"
    "|response-(cache-control|expires|content-(disposition|encoding|language|type))"
)
URL_FIELDS = (
    "x-oss-signature-version",
    "x-oss-credential",
    "x-oss-date",
    "x-oss-expires",
    "x-oss-additional-headers",
    "x-oss-signature",
    _TOKEN,
    "OSSAccessKeyId",
    "Expires",
    "Signature",
    "security-token",
)


def verify(request: WireRequest, settings: EmulatorSettings) -> bool:
    scheme, _, credentials = request.headers.get("authorization", "").partition(" ")
    token = request.headers.get(_TOKEN)
    if scheme == _V4:
        key = _verify_v4_header(request, credentials, settings)
    elif scheme == "OSS":
        key = _verify_v1_header(request, credentials, settings)
    elif scheme:
        raise VendorError("InvalidArgument", "The Authorization header is neither V4 nor V1.")
    elif "x-oss-signature" in request.query:
        key = _verify_v4_url(request, settings)
        token = request.query.get(_TOKEN)
    elif "Signature" in request.query:
        key = _verify_v1_url(request, settings)
        token = request.query.get("security-token")
    else:
        return False
    check_token(token, key, "InvalidSecurityToken" if token else "InvalidAccessKeyId")
    check_expiry(key, settings, "SecurityTokenExpired")
    return True


def _resource(request: WireRequest) -> str:
    return f"/{request.bucket}/{request.key}" if request.bucket else "/"


def _query_string(pairs: list[tuple[str, str]]) -> str:
    return "&".join(f"{name}={value}" if value else name for name, value in sorted(pairs))


def _verify_v4_header(
    request: WireRequest, credentials: str, settings: EmulatorSettings
) -> TemporaryKey:
    fields = dict(field.strip().partition("=")[::2] for field in credentials.split(","))
    if not {"Credential", "Signature"} <= fields.keys():
        raise VendorError("InvalidArgument", "Authorization needs Credential and Signature.")
    if fields.get("AdditionalHeaders") == "":
        raise VendorError("InvalidArgument", "AdditionalHeaders is empty.", ec="0002-00000209")
    if request.headers.get("x-oss-content-sha256") != _UNSIGNED:
        raise VendorError(
            "InvalidArgument", f"x-oss-content-sha256 must be {_UNSIGNED}.", ec="0002-00000214"
        )
    timestamp = request.headers.get("x-oss-date", "")
    check_clock(_parse_timestamp(timestamp), settings)
    key, scope = _key_and_scope(fields["Credential"], timestamp, settings)
    canonical = _canonical_request(request, fields.get("AdditionalHeaders", ""))
    _check_v4(fields["Signature"], canonical, timestamp, scope, key.secret)
    return key


def _verify_v4_url(request: WireRequest, settings: EmulatorSettings) -> TemporaryKey:
    query = request.query
    life = parse_number(query.get("x-oss-expires", ""), "x-oss-expires")
    if query.get("x-oss-signature-version") != _V4 or not 0 < life <= _LONGEST_URL_LIFE:
        raise VendorError("InvalidArgument", f"A signed URL uses {_V4} and lasts up to 7 days.")
    timestamp = query.get("x-oss-date", "")
    if not -ALLOWED_SKEW <= settings.now() - _parse_timestamp(timestamp) <= life:
        raise VendorError("AccessDenied", "Request has expired.")
    key, scope = _key_and_scope(query.get("x-oss-credential", ""), timestamp, settings)
    canonical = _canonical_request(request, query.get("x-oss-additional-headers", ""))
    _check_v4(query["x-oss-signature"], canonical, timestamp, scope, key.secret)
    return key


def _parse_timestamp(text: str) -> float:
    try:
        return datetime.strptime(text, "%Y%m%dT%H%M%SZ").replace(tzinfo=UTC).timestamp()
    except ValueError:
        raise VendorError("InvalidArgument", "x-oss-date must be yyyymmddThhmmssZ.") from None


def _key_and_scope(
    credential: str, timestamp: str, settings: EmulatorSettings
) -> tuple[TemporaryKey, str]:
    access_key, _, scope = credential.partition("/")
    key = find_key(access_key, settings)
    expected = f"{timestamp[:8]}/{settings.served_region}/oss/aliyun_v4_request"
    if scope != expected:
        wrong_region = f"/{settings.served_region}/" not in scope
        raise VendorError(
            "InvalidArgument",
            f"The credential's scope must be {expected}.",
            ec="0002-00000226" if wrong_region else None,
        )
    return key, scope


def _canonical_request(request: WireRequest, additional_headers: str) -> str:
    names = set(filter(_ALWAYS_SIGNED.fullmatch, request.headers))
    optional = sorted(name for name in additional_headers.split(";") if name and name not in names)
    query = [(escape(n), escape(v)) for n, v in request.query.items() if n != "x-oss-signature"]
    return "\n".join(
        [
            request.method,
            quote(_resource(request)),
            _query_string(query),
            header_lines(request, names.union(optional)),
            ";".join(optional),
            _UNSIGNED,
        ]
    )


def _check_v4(given: str, canonical: str, timestamp: str, scope: str, secret: str) -> None:
    key = f"aliyun_v4{secret}".encode()
    for step in scope.split("/"):
        key = hmac.digest(key, step.encode(), "sha256")
    text = "\n".join([_V4, timestamp, scope, hashlib.sha256(canonical.encode()).hexdigest()])
    check_signature(given, hmac.digest(key, text.encode(), "sha256").hex(), canonical)


def _verify_v1_header(
    request: WireRequest, credentials: str, settings: EmulatorSettings
) -> TemporaryKey:
    access_key, _, given = credentials.partition(":")
    key = find_key(access_key, settings)
    date = request.headers.get("x-oss-date") or request.headers.get("date", "")
    check_date(date, settings, "AccessDenied")
    check_sha1_signature(given, request, "x-oss-", key.secret, date, _v1_resource(request))
    return key


def _verify_v1_url(request: WireRequest, settings: EmulatorSettings) -> TemporaryKey:
    key = find_key(request.query.get("OSSAccessKeyId", ""), settings)
    expires = request.query.get("Expires", "")
    if parse_number(expires, "Expires", "AccessDenied") < settings.now():
        raise VendorError("AccessDenied", "Request has expired.")
    given = request.query["Signature"]
    check_sha1_signature(given, request, "x-oss-", key.secret, expires, _v1_resource(request))
    return key


def _v1_resource(request: WireRequest) -> str:
    signed = [pair for pair in request.query.items() if _V1_SUBRESOURCE.fullmatch(pair[0])]
    return _resource(request) + (f"?{_query_string(signed)}" if signed else "")

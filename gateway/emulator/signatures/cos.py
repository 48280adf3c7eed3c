"""COS's q-sign scheme, as a bucket in strict signature mode checks it."""

import hashlib
import hmac
import re
from collections.abc import Mapping

from ..errors import VendorError
from ..settings import EmulatorSettings
from ..wire import WireRequest, without_port
from .common import (
    ALLOWED_SKEW,
    check_date,
    check_expiry,
    check_signature,
    check_token,
    escape,
    find_key,
)

_TOKEN = "x-cos-security-token"
_FIELDS = (
    "q-sign-algorithm",
    "q-ak",
    "q-sign-time",
    "q-key-time",
    "q-header-list",
    "q-url-param-list",
    "q-signature",
)
URL_FIELDS = (*_FIELDS, _TOKEN)

# Content-Language is absent because the official SDK sends it unsigned.
_MUST_BE_SIGNED = re.compile(r"host|range|content-(length|type|md5|encoding|disposition)|x-cos-.*")
_WINDOW = re.compile(r"([0-9]{1,12});([0-9]{1,12})")


def verify(request: WireRequest, settings: EmulatorSettings) -> bool:
    fields: Mapping[str, str]
    if authorization := request.headers.get("authorization"):
        fields = dict(pair.partition("=")[::2] for pair in authorization.split("&"))
    elif "q-signature" in request.query:
        fields = request.query
    else:
        return False
    if any(name not in fields for name in _FIELDS) or fields["q-sign-algorithm"] != "sha1":
        raise VendorError("AccessDenied", "The signature is not in the q-sign form.")
    key = find_key(fields["q-ak"], settings)
    token = request.headers.get(_TOKEN, request.query.get(_TOKEN))
    check_token(token, key, "InvalidAccessKeyId")
    check_expiry(key, settings, "ExpiredToken")
    if "date" in request.headers:
        check_date(request.headers["date"], settings, "AccessDenied")
    _check_window(fields["q-sign-time"], settings)
    _check_window(fields["q-key-time"], settings)
    _check_digest(request, fields, key.secret)
    _check_coverage(request, fields, presigned=not authorization)
    return True


def http_string(request: WireRequest, fields: Mapping[str, str], host: str) -> str:
    parameters = _listed(request.query, fields["q-url-param-list"])
    headers = _listed({**request.headers, "host": host}, fields["q-header-list"])
    return f"{request.method.lower()}\n/{request.key}\n{parameters}\n{headers}\n"


def signature(sign_key: str, sign_time: str, text: str) -> str:
    return _hmac(sign_key, f"sha1\n{sign_time}\n{hashlib.sha1(text.encode()).hexdigest()}\n")


def _hmac(key: str, message: str) -> str:
    return hmac.digest(key.encode(), message.encode(), "sha1").hex()


def _listed(values: Mapping[str, str], names: str) -> str:
    escaped = {escape(name).lower(): escape(value) for name, value in values.items()}
    return "&".join(f"{name}={escaped.get(name, '')}" for name in sorted(names.split(";")) if name)


def _check_window(window: str, settings: EmulatorSettings) -> None:
    match = _WINDOW.fullmatch(window)
    if not match:
        raise VendorError("AccessDenied", "The signature's time must be <start>;<end>.")
    if int(match[1]) > settings.now() + ALLOWED_SKEW:
        raise VendorError("RequestTimeTooSkewed", "The signature starts over 15 minutes from now.")
    if int(match[2]) < settings.now():
        raise VendorError("AccessDenied", "Request has expired")


def _check_digest(request: WireRequest, fields: Mapping[str, str], secret: str) -> None:
    sign_key = _hmac(secret, fields["q-key-time"])

    def check(host: str) -> None:
        text = http_string(request, fields, host)
        expected = signature(sign_key, fields["q-sign-time"], text)
        check_signature(fields["q-signature"], expected, text)

    host = request.headers.get("host", "")
    try:
        check(without_port(host))  # the official SDK sends a port and does not sign it
    except VendorError:
        check(host)


def _check_coverage(request: WireRequest, fields: Mapping[str, str], *, presigned: bool) -> None:
    headers = ["host"] if presigned else filter(_MUST_BE_SIGNED.fullmatch, request.headers)
    # The official SDK signs no parameter when it lists buckets.
    parameters = [name for name in request.query if request.bucket and name not in URL_FIELDS]
    for sent, list_name in ((headers, "q-header-list"), (parameters, "q-url-param-list")):
        signed = fields[list_name].split(";")
        if unsigned := [name for name in sent if escape(name).lower() not in signed]:
            raise VendorError(
                "AccessDenied", f"Strict signature mode: {', '.join(unsigned)} must be signed."
            )

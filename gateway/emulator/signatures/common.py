"""The checks and string pieces that the signature schemes share."""

import base64
import hmac
import math
from collections.abc import Iterable
from urllib.parse import quote

from ..dates import parse_http_date
from ..errors import VendorError
from ..settings import EmulatorSettings, TemporaryKey
from ..wire import WireRequest

ALLOWED_SKEW = 15 * 60


def escape(text: str) -> str:
    return quote(text, safe="")


def find_key(access_key: str, settings: EmulatorSettings) -> TemporaryKey:
    """The fixed key counts as one that never expires."""
    if access_key in settings.temporary_keys:
        return TemporaryKey(*settings.temporary_keys[access_key])
    if access_key != settings.access_key:
        raise VendorError("InvalidAccessKeyId", "The access key is not known.")
    return TemporaryKey(settings.secret_key, settings.security_token or "", math.inf)


def check_token(token: str | None, key: TemporaryKey, error: str) -> None:
    if not hmac.compare_digest((token or "").encode(), key.token.encode()):
        raise VendorError(error, "The security token is missing or does not belong to the key.")


def check_expiry(key: TemporaryKey, settings: EmulatorSettings, error: str) -> None:
    if key.expiry <= settings.now():
        raise VendorError(error, "The security token has expired.")


def check_clock(moment: float, settings: EmulatorSettings) -> None:
    if abs(moment - settings.now()) > ALLOWED_SKEW:
        raise VendorError("RequestTimeTooSkewed", "The request time is over 15 minutes off.")


def check_date(date: str, settings: EmulatorSettings, malformed_error: str) -> None:
    moment = parse_http_date(date)
    if moment is None:
        raise VendorError(malformed_error, "The request needs a date in RFC 1123 form, in GMT.")
    check_clock(moment, settings)


def check_signature(given: str, expected: str, signed_text: str) -> None:
    if not hmac.compare_digest(given.encode(), expected.encode()):
        raise VendorError("SignatureDoesNotMatch", f"The server signed {signed_text!r}.")


def header_lines(request: WireRequest, names: Iterable[str]) -> str:
    return "".join(f"{name}:{request.headers.get(name, '')}\n" for name in sorted(names))


def check_sha1_signature(
    given: str, request: WireRequest, prefix: str, secret: str, date: str, resource: str
) -> None:
    """The scheme of OSS V1 and JSS, which differ only in prefix and resource."""
    text = "\n".join(
        [
            request.method,
            request.headers.get("content-md5", ""),
            request.headers.get("content-type", ""),
            date,
            header_lines(request, (n for n in request.headers if n.startswith(prefix))) + resource,
        ]
    )
    digest = hmac.digest(secret.encode(), text.encode(), "sha1")
    check_signature(given, base64.b64encode(digest).decode(), text)

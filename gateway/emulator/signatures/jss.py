"""JSS's `jingdong` scheme, in the header or in the URL."""

import re

from ..errors import VendorError
from ..settings import EmulatorSettings
from ..wire import WireRequest, parse_number
from .common import check_date, check_sha1_signature, find_key

URL_FIELDS = ("Expires", "AccessKey", "Signature")

_AUTHORIZATION = re.compile(r"jingdong ([^:\s]+):(\S+)")
_SIGNED_BARE = re.compile(
    "acl|lifecycle|location|logging|policy|uploads|versioning|versions|website"
)
_SIGNED_WITH_VALUE = re.compile(
    "partNumber|uploadId|versionId|cacheControl|content(Type|Language|Disposition|Encoding)"
)


def verify(request: WireRequest, settings: EmulatorSettings) -> bool:
    in_url = [request.query.get(name, "") for name in URL_FIELDS]
    if authorization := request.headers.get("authorization"):
        match = _AUTHORIZATION.fullmatch(authorization)
        if not match or any(in_url):
            raise VendorError("InvalidToken", "Sign once, as jingdong <AccessKey>:<Signature>.")
        date, access_key, given = request.headers.get("date", ""), match[1], match[2]
        check_date(date, settings, "MissingSecurityHeader")
    elif any(in_url):
        if not all(in_url):
            raise VendorError("InvalidURI", "A signed URL needs Expires, AccessKey and Signature.")
        date, access_key, given = in_url
        if parse_number(date, "Expires", "InvalidURI") < settings.now():
            raise VendorError("ExpiredToken", "The URL has expired.")
    else:
        return False
    secret = find_key(access_key, settings).secret
    check_sha1_signature(given, request, "x-jss-", secret, date, _resource(request))
    return True


def _resource(request: WireRequest) -> str:
    signed = [
        name if _SIGNED_BARE.fullmatch(name) else f"{name}={value}"
        for name, value in request.query.items()
        if _SIGNED_BARE.fullmatch(name) or _SIGNED_WITH_VALUE.fullmatch(name)
    ]
    # The server either sorts these or keeps the URL's order; only a sorted URL suits both.
    if signed != sorted(signed):
        raise VendorError("SignatureDoesNotMatch", "Signed parameters must be in sorted order.")
    path = f"/{request.bucket}/{request.key}" if request.key else f"/{request.bucket}"
    return path + ("?" + "&".join(signed) if signed else "")

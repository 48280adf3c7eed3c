"""Authentication of clients: Signature V4 and V2, in the header, presigned and in a form."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import lru_cache

from gateway.s3 import limits, sigv2, sigv4
from gateway.s3.bucket_settings import SELECTORS
from gateway.s3.dates import compact_date, parse_date, xml_date
from gateway.s3.errors import S3Error, invalid_argument
from gateway.s3.model import CONTENT_HEADERS
from gateway.s3.request import S3Request, checked_header_value, escape_path, unescape
from gateway.text import whole_number

SecretLookup = Callable[[str], str | None]

_V4_PARAMETERS = ("Algorithm", "Credential", "Date", "Expires", "SignedHeaders", "Signature")
_V2_PARAMETERS = ("AWSAccessKeyId", "Expires", "Signature")
_V4_FIELDS = ("x-amz-algorithm", "x-amz-credential", "x-amz-date", "x-amz-signature")
_V2_FIELDS = ("awsaccesskeyid", "signature")
_CREDENTIAL = re.compile(r"(.+)/([0-9]{8}/[!-.0-~]{0,64}/s3/aws4_request)")
_REMEMBERED_CLAIM_CHARS = 400
_TIMESTAMP = re.compile(r"[0-9]{8}T[0-9]{6}Z")
_V2_SUBRESOURCES = frozenset(
    {
        *("accelerate", "acl", "analytics", "cors", "delete", "inventory", "lifecycle"),
        *("location", "logging", "metrics", "notification", "object-lock", "partNumber"),
        *("policy", "replication", "requestPayment", "restore", "select", "select-type"),
        *("tagging", "torrent", "uploadId", "uploads", "versionId", "versioning", "versions"),
        *("website", *(f"response-{name}" for name in CONTENT_HEADERS)),
    }
)
# Clients differ on the younger settings. A URL must cover them, or its holder could add one.
_V2_WITH_SETTINGS = _V2_SUBRESOURCES | SELECTORS
# V2 signs values unescaped, so such a value could stand in for a signed parameter.
_V2_FOLDED_PARAMETER = re.compile(f"&({'|'.join(sorted(_V2_SUBRESOURCES))})(=|&|$)")
_SECRET_VALUES = re.compile(
    r"((?:security-token|customer-key|authorization|cookie|signature)(?::|=|%3D))(?:(?<=:).*|[^&\n]*)",
    re.IGNORECASE,
)
# CloudFront adds this one after the client has signed, and S3 lets it pass.
_ADDED_BY_CDN = "x-amz-cf-id"
_MAY_BE_UNSIGNED = ("x-amz-content-sha256", _ADDED_BY_CDN)
# JavaScript's presigner adds the CRC32 of the empty body it was given, whatever is put later.
_PLACEHOLDER_CRC32 = "AAAAAA=="


@dataclass(slots=True)
class Identity:
    access_key: str
    signed_headers: Collection[str] = ()
    signer: sigv4.Signer | None = None
    signature: str = ""

    def chunk_chain(self) -> sigv4.ChunkChain:
        if self.signer is None:
            raise S3Error("InvalidRequest", "Signed chunks need Signature V4.")
        return sigv4.ChunkChain(self.signer, self.signature)


def authenticate(request: S3Request, secret_of: SecretLookup, now: float) -> Identity:
    """Checks the signature, then moves a presigned URL's x-amz-* parameters to the headers."""
    header = request.headers.get("authorization")
    presigned_v4 = "X-Amz-Algorithm" in request.query or "X-Amz-Signature" in request.query
    presigned_v2 = "AWSAccessKeyId" in request.query
    if (header is not None) + presigned_v4 + presigned_v2 > 1:
        raise invalid_argument("Authorization", "must be given in one way only")
    if presigned_v4:
        identity = _v4_presigned(request, secret_of, now)
    elif presigned_v2:
        identity = _v2_presigned(request, secret_of, now)
    elif header is None:
        raise S3Error("AccessDenied", "The request is not signed.")
    elif header.startswith(sigv4.ALGORITHM + " "):
        identity = _v4_header(request, header, secret_of, now)
    elif header.startswith("AWS "):
        identity = _v2_header(request, header, secret_of, now)
    else:
        raise invalid_argument("Authorization", f"must be of type {sigv4.ALGORITHM} or AWS")
    if request.headers.get("x-amz-security-token"):
        raise S3Error("InvalidToken")
    return identity


def is_signed(request: S3Request) -> bool:
    """Whether it claims a signature in its headers or its query."""
    in_query = ("X-Amz-Algorithm", "X-Amz-Signature", "AWSAccessKeyId")
    return "authorization" in request.headers or any(name in request.query for name in in_query)


def authenticate_post_upload(fields: Mapping[str, str], secret_of: SecretLookup) -> Identity:
    """Checks that the policy is a client's. The policy itself says until when it holds."""
    is_v4 = "x-amz-signature" in fields or "x-amz-credential" in fields
    if not is_v4 and fields.keys().isdisjoint(("policy", *_V2_FIELDS)):
        raise S3Error("AccessDenied", "The form is not signed.")
    for name in ("policy", *(_V4_FIELDS if is_v4 else _V2_FIELDS)):
        if name not in fields:
            raise invalid_argument(name, "must be a field before the file")
    if is_v4:
        algorithm, credential, date, signature = (fields[name] for name in _V4_FIELDS)
        if algorithm != sigv4.ALGORITHM:
            raise invalid_argument("x-amz-algorithm", f"must be {sigv4.ALGORITHM}")
        if not _TIMESTAMP.fullmatch(date):
            raise invalid_argument("x-amz-date", "must be like 20300131T120000Z")
        access_key, scope, _ = _read_claim(credential, "", date[:8], "InvalidArgument")
        signer = sigv4.Signer("AWS4" + _secret(secret_of, access_key), date, scope)
        expected = signer.sign_policy(fields["policy"])
    else:
        access_key, signature = (fields[name] for name in _V2_FIELDS)
        expected = sigv2.sign_text(_secret(secret_of, access_key), fields["policy"])
    if not sigv4.same_signature(expected, signature):
        raise _mismatch(StringToSign=fields["policy"])
    if fields.get("x-amz-security-token"):
        raise S3Error("InvalidToken")
    return Identity(access_key)


def _v4_header(request: S3Request, header: str, secret_of: SecretLookup, now: float) -> Identity:
    pairs = [part.strip().partition("=") for part in header[len(sigv4.ALGORITHM) :].split(",")]
    fields = {name: value for name, _, value in pairs}
    if len(pairs) != 3 or fields.keys() != {"Credential", "SignedHeaders", "Signature"}:
        raise S3Error("AuthorizationHeaderMalformed")
    signed_at = _checked_request_time(request, now)
    payload_hash = request.headers.get("x-amz-content-sha256")
    if payload_hash is None:
        raise S3Error("InvalidRequest", "The x-amz-content-sha256 header is missing.")
    fields["Date"] = compact_date(int(signed_at))
    return _check_v4(request, fields, payload_hash, secret_of, "AuthorizationHeaderMalformed")


def _v4_presigned(request: S3Request, secret_of: SecretLookup, now: float) -> Identity:
    malformed = "AuthorizationQueryParametersError"
    query = request.query
    fields = {name: query.get(f"X-Amz-{name}", "") for name in _V4_PARAMETERS}
    signed_at = parse_date(fields["Date"]) if _TIMESTAMP.fullmatch(fields["Date"]) else None
    if not all(fields.values()) or fields["Algorithm"] != sigv4.ALGORITHM or signed_at is None:
        raise S3Error(malformed)
    lifetime = whole_number(fields["Expires"])
    if lifetime is None or lifetime > limits.PRESIGNED_SECONDS:
        raise S3Error(malformed, f"X-Amz-Expires must be from 0 to {limits.PRESIGNED_SECONDS}.")
    if signed_at > now + limits.CLOCK_SKEW_SECONDS:
        raise S3Error("AccessDenied", "Request is not valid yet")
    _check_expiry(signed_at + lifetime, now)

    del query["X-Amz-Signature"]
    payload_hash = query.get("X-Amz-Content-Sha256", sigv4.UNSIGNED_PAYLOAD)
    if "x-amz-content-sha256" in fields["SignedHeaders"].split(";"):
        payload_hash = request.headers.get("x-amz-content-sha256", payload_hash)
    identity = _check_v4(request, fields, payload_hash, secret_of, malformed)
    for name in _V4_PARAMETERS:
        query.pop(f"X-Amz-{name}", None)
    if query.get("x-amz-checksum-crc32") == _PLACEHOLDER_CRC32:
        del query["x-amz-checksum-crc32"]
        query.pop("x-amz-sdk-checksum-algorithm", None)
    if payload_hash == sigv4.UNSIGNED_PAYLOAD:
        query.pop("X-Amz-Content-Sha256", None)
    _hoist_parameters(request)
    return identity


def _check_v4(
    request: S3Request,
    fields: dict[str, str],
    payload_hash: str,
    secret_of: SecretLookup,
    malformed: str,
) -> Identity:
    access_key, scope, signed = _read_claim(
        fields["Credential"], fields["SignedHeaders"], fields["Date"][:8], malformed
    )
    signer = sigv4.Signer("AWS4" + _secret(secret_of, access_key), fields["Date"], scope)
    _check_all_signed(request, signed)

    query = [*request.query.items(), *request.repeated]

    def canonical(path: str) -> str:
        return sigv4.canonical_request(
            request.method, path, query, request.headers, signed, payload_hash
        )

    def matches(path: str) -> bool:
        return sigv4.same_signature(signer.sign_request(canonical(path)), fields["Signature"])

    # Clients sign the path as they send it, or in S3's canonical escaping. The key is always the
    # one that the signed text names, with `+` for a space, so no signature fits two keys.
    sent = request.raw_path
    if not (matches(sent) or matches(escape_path(unescape(sent.replace("+", " "))))):
        if "+" not in sent or not matches(escape_path(unescape(sent))):
            expected = canonical(sent)
            raise _mismatch(StringToSign=signer.text_for(expected), CanonicalRequest=expected)
        request.keep_pluses()
    return Identity(access_key, signed, signer, fields["Signature"])


def _mismatch(**texts: str) -> S3Error:
    """Shows what was expected, as S3 does, so that a client can see what a proxy has changed."""
    details = {name: _SECRET_VALUES.sub(r"\1(hidden)", text) for name, text in texts.items()}
    return S3Error("SignatureDoesNotMatch", details=details)


def _read_claim(
    credential: str, signed_headers: str, day: str, malformed: str
) -> tuple[str, str, tuple[str, ...]]:
    is_short = len(credential) + len(signed_headers) <= _REMEMBERED_CLAIM_CHARS
    return (_claim if is_short else _claim.__wrapped__)(credential, signed_headers, day, malformed)


@lru_cache(maxsize=64)  # a client sends the same few all day
def _claim(
    credential: str, signed_headers: str, day: str, malformed: str
) -> tuple[str, str, tuple[str, ...]]:
    match = _CREDENTIAL.fullmatch(credential)
    if not match or match[2][:8] != day:
        raise S3Error(malformed, "The credential must be KEY/DATE/REGION/s3/aws4_request.")
    signed = tuple(signed_headers.split(";"))
    # Each mention of a name copies its value, so repeats could make the text to sign huge.
    if len(signed) > limits.HEADER_COUNT or len(set(signed)) != len(signed):
        raise S3Error(malformed, "SignedHeaders must name each header once.")
    return match[1], match[2], signed


def _check_all_signed(request: S3Request, signed: Collection[str]) -> None:
    unsigned = [
        name
        for name in request.headers
        if name not in signed
        and (name == "host" or (name.startswith("x-amz-") and name not in _MAY_BE_UNSIGNED))
    ]
    if unsigned:
        raise S3Error(
            "AccessDenied",
            "The request has headers that are not signed.",
            details={"HeadersNotSigned": ", ".join(unsigned)},
        )


def _v2_header(request: S3Request, header: str, secret_of: SecretLookup, now: float) -> Identity:
    access_key, _, signature = header[4:].strip().rpartition(":")
    if not access_key or not signature:
        raise invalid_argument("Authorization", "must be AWS KEY:SIGNATURE")
    _checked_request_time(request, now)
    date = "" if "x-amz-date" in request.headers else request.headers["date"]
    return _check_v2(
        request, access_key, signature, date, secret_of, [_V2_SUBRESOURCES, _V2_WITH_SETTINGS]
    )


def _v2_presigned(request: S3Request, secret_of: SecretLookup, now: float) -> Identity:
    access_key, expires, signature = (request.query.pop(name, "") for name in _V2_PARAMETERS)
    deadline = whole_number(expires)
    if not access_key or not signature or deadline is None:
        raise S3Error(
            "AccessDenied", "The presigned URL needs AWSAccessKeyId, Expires and Signature."
        )
    _check_expiry(deadline, now)
    _hoist_parameters(request, also=("content-type", "content-md5"))
    return _check_v2(request, access_key, signature, expires, secret_of, [_V2_WITH_SETTINGS])


def _check_v2(
    request: S3Request,
    access_key: str,
    signature: str,
    date: str,
    secret_of: SecretLookup,
    readings: list[frozenset[str]],
) -> Identity:
    """`readings` are the sets of sub-resources that the signature may cover."""
    secret = _secret(secret_of, access_key)
    for name, value in request.query.items():
        if name in _V2_SUBRESOURCES and _V2_FOLDED_PARAMETER.search(value):
            raise invalid_argument(name, "reads as two parameters in Signature V2; use V4")
    path = f"/{request.bucket}{request.raw_path}" if request.bucket_in_host else request.raw_path
    resources = [path]
    if request.bucket and not request.key:
        resources = [f"/{request.bucket}/", f"/{request.bucket}"]
    resources = [
        sigv2.resource_with_query(each, request.query.items(), signed)
        for signed in readings
        for each in resources
    ]
    as_signed = {name: value for name, value in request.headers.items() if name != _ADDED_BY_CDN}
    for headers in (as_signed, request.headers):
        for resource in resources:
            expected = sigv2.sign(secret, request.method, headers, date, "x-amz-", resource)
            if sigv4.same_signature(expected, signature):
                return Identity(access_key)
    raise _mismatch(
        StringToSign=sigv2.text_for(request.method, as_signed, date, "x-amz-", resources[0])
    )


def _hoist_parameters(request: S3Request, also: tuple[str, ...] = ()) -> None:
    for parameter in list(request.query):
        name = parameter.lower()
        if name.startswith("x-amz-") or name in also:
            value = checked_header_value(name, request.query.pop(parameter))
            if request.headers.setdefault(name, value) != value:
                raise S3Error(
                    "SignatureDoesNotMatch", f"{name} differs from the presigned URL's value."
                )


def _secret(secret_of: SecretLookup, access_key: str) -> str:
    secret = secret_of(access_key)
    if secret is None:
        raise S3Error("InvalidAccessKeyId")
    return secret


def _checked_request_time(request: S3Request, now: float) -> float:
    signed_at = parse_date(request.headers.get("x-amz-date", request.headers.get("date", ""))[:64])
    if signed_at is None:
        raise S3Error("AccessDenied", "The request needs a valid Date or x-amz-date header.")
    if abs(signed_at - now) > limits.CLOCK_SKEW_SECONDS:
        raise S3Error("RequestTimeTooSkewed", details={"ServerTime": xml_date(now)})
    return signed_at


def _check_expiry(deadline: float, now: float) -> None:
    if now > deadline:
        raise S3Error("AccessDenied", "Request has expired", details={"ServerTime": xml_date(now)})

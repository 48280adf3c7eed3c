"""A client's request, decoded once: addressing, query and headers."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from urllib.parse import quote, unquote

from gateway.names import BUCKET_NAME
from gateway.s3 import limits
from gateway.s3.errors import S3Error, invalid_argument
from gateway.text import whole_number

_HOST = re.compile(r"([A-Za-z0-9._-]+|\[[0-9A-Fa-f:.]+\])(:[0-9]{1,5})?")
_PLAIN_PATH = re.compile(r"[A-Za-z0-9._~/-]*")
_BASE64_OR_PATH = re.compile(r"[A-Za-z0-9._~/=+:-]*")
_PLAIN_PATH_BYTES = bytes(byte for byte in range(128) if _PLAIN_PATH.fullmatch(chr(byte)))
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")
_LISTING_PARAMETERS = frozenset(
    {"prefix", "delimiter", "marker", "key-marker", "start-after", "continuation-token"}
)
_V2_LINK_PARAMETERS = ("AWSAccessKeyId", "Expires", "Signature")
_HEADER_NAME = re.compile(r"[a-z0-9!#$%&'*+.^_`|~-]+")


def escape(text: str) -> str:
    if _BASE64_OR_PATH.fullmatch(text):  # nearly all that is signed, and `quote` is slow
        return text.replace("/", "%2F").replace("=", "%3D").replace("+", "%2B").replace(":", "%3A")
    return quote(text, safe="", errors="surrogateescape")


def escape_path(text: str) -> str:
    return text if _PLAIN_PATH.fullmatch(text) else quote(text)


def escape_paths(texts: Sequence[str]) -> list[str]:
    """`escape_path` for many: one pass for each distinct byte, instead of a step for each byte."""
    joined = b"\xff".join(map(str.encode, texts))  # a byte that UTF-8 never has
    joined = joined.replace(b"%", b"%25")
    for byte in set(joined.translate(None, _PLAIN_PATH_BYTES + b"%\xff")):
        joined = joined.replace(bytes([byte]), b"%%%02X" % byte)
    return joined.decode("latin-1").split("\xff") if texts else []


def unescape(text: str) -> str:
    if text.isascii() and "%" not in text:
        return text
    try:
        return unquote(text.encode("utf-8", "surrogateescape"), errors="strict")
    except UnicodeError:
        raise S3Error("InvalidURI", "The URI is not valid UTF-8.") from None


def parse_query(raw: str) -> tuple[dict[str, str], list[tuple[str, str]]]:
    """The first value of each parameter, and any further ones."""
    query: dict[str, str] = {}
    repeated = []
    for pair in raw.replace("+", " ").split("&"):
        if pair:
            raw_name, _, raw_value = pair.partition("=")
            name, value = unescape(raw_name), unescape(raw_value)
            if name not in query:
                query[name] = value
            elif name.lower().startswith("x-amz-") or name in _V2_LINK_PARAMETERS:
                raise invalid_argument(name[:64], "is given more than once")
            else:
                repeated.append((name, value))
            # A vendor's front end would refuse the URL with an error that looks like an outage.
            if name in _LISTING_PARAMETERS and len(value.encode()) > limits.LISTING_PARAMETER_BYTES:
                raise invalid_argument(name, "is too long")
    return query, repeated


def checked_header_value(name: str, value: str) -> str:
    """For text from the query that is about to act as a header."""
    if _CONTROL.search(value) or not _HEADER_NAME.fullmatch(name):
        raise invalid_argument(name[:64], "holds a character that a header cannot")
    return value.strip()


def check_bucket_name(name: str) -> None:
    if not BUCKET_NAME.fullmatch(name):
        raise S3Error("InvalidBucketName")


@dataclass(slots=True)
class S3Request:
    method: str
    raw_path: str
    host: str
    bucket: str
    key: str
    bucket_in_host: bool
    query: dict[str, str]
    headers: dict[str, str]  # lower-case names; repeated ones joined by commas
    repeated: Sequence[tuple[str, str]] = ()  # parameters given again; `query` has the first

    def keep_pluses(self) -> None:
        """Reads each raw `+` in the key as a plus, not as a space."""
        path = self.raw_path[1:]
        self.key = unescape(path if self.bucket_in_host else path.partition("/")[2])

    def number(self, name: str, default: int) -> int:
        text = self.query.get(name)
        if text is None:
            return default
        number = whole_number(text)
        if number is None or number >= 2**31:
            raise invalid_argument(name, "must be a whole number from 0 to 2147483647")
        return number

    def part_number(self) -> int:
        number = whole_number(self.query.get("partNumber", ""))
        if not number or number > limits.PART_NUMBER:
            raise invalid_argument("partNumber", f"must be from 1 to {limits.PART_NUMBER}")
        return number

    def upload_id(self) -> str:
        upload_id = self.query["uploadId"]
        if not is_opaque_id(upload_id):
            raise S3Error("NoSuchUpload")
        return upload_id

    def version_id(self) -> str:
        return checked_version_id(self.query.get("versionId"))

    def wants_url_encoding(self) -> bool:
        encoding = self.query.get("encoding-type")
        if encoding is not None and encoding.lower() != "url":
            raise invalid_argument("encoding-type", "must be url")
        return encoding is not None


def is_opaque_id(text: str) -> bool:
    # Some vendors sign query values unescaped, where `&` would start another parameter.
    return 0 < len(text) <= 1024 and text.isascii() and text.isprintable() and "&" not in text


def checked_version_id(text: str | None) -> str:
    if text is not None and not is_opaque_id(text):
        raise invalid_argument("versionId", "is not a valid version id")
    return text or ""


def parse_request(
    method: str, target: str, raw_headers: Iterable[tuple[str, str]], domain: str | None
) -> S3Request:
    headers = _fold_headers(raw_headers)
    host = headers.get("host", "")
    host_match = _HOST.fullmatch(host)
    if not host_match:
        raise invalid_argument("Host", "is missing or is not a host name")
    raw_path, _, raw_query = (target if target[:1] == "/" else _origin_form(target)).partition("?")

    if domain and (host_name := host_match[1].lower()).endswith("." + domain):
        in_host, bucket, raw_key = True, host_name[: -len(domain) - 1], raw_path[1:]
    else:
        raw_bucket, _, raw_key = raw_path[1:].partition("/")
        in_host, bucket = False, unescape(raw_bucket)
    if in_host or raw_path != "/":
        check_bucket_name(bucket)
    key = unescape(raw_key.replace("+", " "))
    query, repeated = parse_query(raw_query) if raw_query else ({}, [])
    return S3Request(method, raw_path, host, bucket, key, in_host, query, headers, repeated)


def _origin_form(target: str) -> str:
    absolute = re.fullmatch(r"https?://[^/?]*/?(.*)", target, re.DOTALL)
    if not absolute:
        raise S3Error("InvalidURI")
    return "/" + absolute[1]


def _fold_headers(raw_headers: Iterable[tuple[str, str]]) -> dict[str, str]:
    headers: dict[str, str] = {}
    size = 0
    for name, value in raw_headers:
        size += len(name) + len(value)
        name, value = name.lower(), value.strip(" \t")
        headers[name] = f"{headers[name]},{value}" if name in headers else value
    if size > limits.HEADER_BYTES:
        raise S3Error("RequestHeaderSectionTooLarge")
    return headers

"""A POST upload read as the put that it stands for, and S3's answers to it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from urllib.parse import quote, urlencode

from gateway.s3 import results, xml
from gateway.s3.auth import Identity, SecretLookup, authenticate_post_upload, is_signed
from gateway.s3.bodies import parse_tagging
from gateway.s3.errors import invalid_argument
from gateway.s3.form_data import FormDecoder
from gateway.s3.model import CONTENT_HEADERS
from gateway.s3.post_policy import Policy, parse_policy
from gateway.s3.request import S3Request, checked_header_value

_HEADER_FIELDS = (*CONTENT_HEADERS, "content-md5")
_HEADER_PREFIXES = ("x-amz-", "x-cos-", "x-oss-", "x-jss-", "x-jingdong-", "if-")
# These say how a put's body is framed. In a form they must not change how the file is read.
_FRAMING = ("x-amz-content-sha256", "x-amz-decoded-content-length", "x-amz-trailer")
# The form's own HTTP headers are not signed, so only those that cannot widen the policy count.
_KEPT_HEADERS = ("x-forwarded-proto", "if-match", "if-none-match")
_WEB_ADDRESS = re.compile(r"(?i)https?://[^\x00-\x20\x7f/\\?#]+([/?#][^\x00-\x1f\x7f]*)?")
_STATUSES = {"200": 200, "201": 201}


@dataclass(slots=True)
class PostUpload:
    """A form that has been read as far as its file."""

    decoder: FormDecoder
    early: list[bytes]  # the bytes of the file that came with the last of the fields
    policy: Policy = field(init=False)  # once it has been authenticated

    def authenticate(self, bucket: str, secret_of: SecretLookup, now: float) -> Identity:
        """The signature first: only a policy that a client has signed is parsed."""
        fields = self.decoder.fields
        identity = authenticate_post_upload(fields, secret_of)
        self.policy = parse_policy(fields["policy"])
        self.policy.check_fields(fields, bucket, now)
        return identity


def is_post_upload(request: S3Request) -> bool:
    is_on_bucket = bool(request.bucket) and not request.key and "delete" not in request.query
    return request.method == "POST" and is_on_bucket and not is_signed(request)


def as_put(request: S3Request, fields: Mapping[str, str]) -> S3Request:
    """The request with the form's key, and with its fields in place of the headers."""
    if not fields.get("key"):
        raise invalid_argument("key", "must be a field before the file, and not empty")
    headers = {name: request.headers[name] for name in _KEPT_HEADERS if name in request.headers}
    for name, value in fields.items():
        if (name in _HEADER_FIELDS or name.startswith(_HEADER_PREFIXES)) and name not in _FRAMING:
            headers[name] = checked_header_value(name, value)
    if fields.get("acl"):
        headers["x-amz-acl"] = fields["acl"]
    if fields.get("tagging"):
        headers["x-amz-tagging"] = urlencode(parse_tagging(fields["tagging"].encode()))
    return replace(request, key=fields["key"], headers=headers)


def success_status(fields: Mapping[str, str]) -> int:
    return _STATUSES.get(fields.get("success_action_status", ""), 204)


def redirect(fields: Mapping[str, str], bucket: str, key: str, etag: str) -> str | None:
    """Where to send the browser. As in S3, an address that cannot be read counts as none."""
    address = (fields.get("success_action_redirect") or fields.get("redirect", "")).strip()
    if not _WEB_ADDRESS.fullmatch(address):
        return None
    page, mark, fragment = quote(address, safe="%/:?#[]@!$&'()*+,;=").partition("#")
    query = urlencode({"bucket": bucket, "key": key, "etag": results.quoted(etag)}, quote_via=quote)
    return f"{page}{'&' if '?' in page else '?'}{query}{mark}{fragment}"


def posted(location: str, bucket: str, key: str, etag: str) -> bytes:
    return xml.document(
        "PostResponse",
        xml.leaves(Location=location, Bucket=bucket),
        results.echoed_key(key),
        xml.leaves(ETag=results.quoted(etag)),
        namespace=None,
    )

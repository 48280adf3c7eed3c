"""A request's line and headers, decoded and resolved to a bucket and a key."""

import ipaddress
import re
from collections.abc import Mapping
from dataclasses import dataclass
from urllib.parse import unquote

from .errors import VendorError
from .settings import EmulatorSettings
from .vendors import VENDORS

_SCHEME_AND_HOST = re.compile(r"\Ahttps?://[^/?]*")
_PORT = re.compile(r":\d+\Z")
_NUMBER = re.compile(r"-?[0-9]{1,18}")


@dataclass(frozen=True)
class WireRequest:
    method: str
    bucket: str  # empty for the service
    key: str  # as signed; empty for a bucket
    query: Mapping[str, str]  # decoded, in wire order
    headers: Mapping[str, str]  # names in lower case
    via_cname: bool = False
    merged_key: str = ""  # the key that is acted on, where the vendor merges bare slashes


def parse_request(
    method: str, target: str, headers: Mapping[str, str], settings: EmulatorSettings
) -> WireRequest:
    vendor = VENDORS[settings.vendor]
    fields = _header_fields(headers, vendor.prefix)
    raw_path, _, raw_query = origin_form(target).partition("?")
    path = decode(raw_path[1:], plus_is_space=vendor.plus_in_path_is_space)
    merged = decode(merge_slashes(raw_path)[1:]) if vendor.merges_bare_slashes else ""
    query = _query_fields(raw_query)
    host = without_port(fields.get("host", "")).lower()
    for cname, bound_bucket in settings.cnames.items():
        if cname.lower() == host:
            return WireRequest(method, bound_bucket, path, query, fields, True, merged)
    if not _is_service_host(host, settings):
        if bucket := bucket_of_host(host, settings):
            return WireRequest(method, bucket, path, query, fields, merged_key=merged)
        raise VendorError("InvalidURI", f"The host {host} is not under {settings.served_domain}.")
    if path and vendor.path_style_error:
        raise VendorError(vendor.path_style_error, "The bucket must be named in the host.")
    bucket, _, key = path.partition("/")
    if key and not bucket:
        raise VendorError("InvalidURI", "The path names no bucket.")
    return WireRequest(method, bucket, key, query, fields)


def origin_form(target: str) -> str:
    """Clients that reach the emulator as their proxy send an absolute URL."""
    return _SCHEME_AND_HOST.sub("", target)


def merge_slashes(text: str) -> str:
    return re.sub("//+", "/", text)


def without_port(host: str) -> str:
    return _PORT.sub("", host)


def bucket_of_host(host: str, settings: EmulatorSettings) -> str | None:
    bucket, _, domain = host.partition(".")
    return bucket if domain in (settings.served_domain, settings.vendor_domain) else None


def decode(text: str, *, plus_is_space: bool = False) -> str:
    if not text.isascii():
        raise VendorError("InvalidURI", "Characters outside ASCII must be percent-encoded.")
    try:
        return unquote(text.replace("+", " ") if plus_is_space else text, errors="strict")
    except UnicodeDecodeError:
        raise VendorError("InvalidURI", "The URI does not decode to UTF-8.") from None


def parse_number(text: str, name: str, error: str = "InvalidArgument") -> int:
    if not _NUMBER.fullmatch(text):
        raise VendorError(error, f"{name} must be an integer.")
    return int(text)


def refuse_s3_style(request: WireRequest) -> None:
    for name in (*request.headers, *request.query):
        if name.lower().startswith("x-amz-") or name == "AWSAccessKeyId":
            raise VendorError("InvalidArgument", f"{name} is not part of the native API.")
    if request.headers.get("authorization", "").startswith("AWS"):
        raise VendorError("InvalidArgument", "AWS signatures are not part of the native API.")
    if "aws-chunked" in request.headers.get("content-encoding", "").lower():
        raise VendorError("InvalidArgument", "aws-chunked is not part of the native API.")


def _is_service_host(host: str, settings: EmulatorSettings) -> bool:
    names = {settings.served_domain, settings.vendor_domain, "localhost"}
    if settings.vendor == "cos":
        names |= {f"service.{settings.served_domain}", "service.cos.myqcloud.com"}
    if host in names:
        return True
    try:
        ipaddress.ip_address(host.strip("[]"))
    except ValueError:
        return False
    return True


def _header_fields(headers: Mapping[str, str], vendor_prefix: str) -> dict[str, str]:
    fields: dict[str, str] = {}
    for written_name, written_value in headers.items():
        name, value = written_name.lower(), written_value.strip(" \t")
        try:
            value.encode()
        except UnicodeEncodeError:
            raise VendorError("InvalidArgument", f"{name} is not valid UTF-8.") from None
        if name.startswith(vendor_prefix) and (name in fields or not value.isascii()):
            raise VendorError("InvalidArgument", f"{name} must be sent once, in ASCII.")
        fields[name] = f"{fields[name]},{value}" if name in fields else value
    return fields


def _query_fields(raw_query: str) -> dict[str, str]:
    fields: dict[str, str] = {}
    for pair in filter(None, raw_query.split("&")):
        name, _, value = (decode(text, plus_is_space=True) for text in pair.partition("="))
        if name in fields:
            raise VendorError("InvalidArgument", f"The parameter {name} is repeated.")
        fields[name] = value
    return fields

"""A finished request's metrics and log line."""

from collections.abc import Sequence
from functools import cache
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network

from aiohttp import web

from gateway import logs, metrics

_DAMAGED_BY_CLIENT = ("BadDigest", "XAmzContentSHA256Mismatch")
_MAX_HOPS = 16
_network = cache(ip_network)


def account(
    trace: logs.Trace, http: web.BaseRequest, seconds: float, proxies: Sequence[str]
) -> None:
    backend, code = trace.backend, trace.code or "OK"
    metrics.requests(trace.operation, backend, code).inc()
    metrics.request_duration(trace.operation, backend).observe(seconds)
    if code in _DAMAGED_BY_CLIENT:
        metrics.checksum_mismatches(backend, "client").inc()
    if trace.operation == "CompleteMultipartUpload" and backend:
        metrics.completes(backend, _complete_outcome(trace)).inc()
    logs.info(
        "request",
        client=trace.client,
        remote=http.remote,
        **{"forwarded_for": _forwarded_for(http, proxies)} if proxies else {},
        operation=trace.operation,
        bucket=trace.bucket,
        key=trace.key[:1024],
        backend=backend,
        status=trace.status,
        code=code,
        ms=int(seconds * 10_000) / 10,
        bytes_in=trace.bytes_in,
        bytes_out=trace.bytes_out,
        vendor_request_id=trace.vendor_request_id,
        vendor_code=trace.vendor_code if trace.code else "",
    )


def _complete_outcome(trace: logs.Trace) -> str:
    if trace.code:
        return "failed_after_200" if trace.answered_early else "failed"
    return "recovered" if trace.recovered else "succeeded"


def _forwarded_for(http: web.BaseRequest, proxies: Sequence[str]) -> str:
    """The nearest address that a trusted proxy vouches for and that is not itself one."""
    hops = ",".join(http.headers.getall("X-Forwarded-For", ())).split(",")[-_MAX_HOPS:]
    address, found = _address(http.remote or ""), ""
    while hops and address and any(address in _network(each) for each in proxies):
        address = _address(hops.pop())
        found = str(address or found)
    return found


def _address(text: str) -> IPv4Address | IPv6Address | None:
    text = text.strip()
    if text.startswith("[") or text.count(":") == 1:  # some load balancers add the port
        text = text.rpartition(":")[0].strip("[]") if not text.endswith("]") else text.strip("[]")
    try:
        address = ip_address(text)
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address

"""Prometheus metrics. Every label value comes from a fixed table or from the settings."""

from bisect import bisect_left
from collections.abc import Callable, Iterable
from functools import cache
from typing import Literal, cast

from prometheus_client import (
    REGISTRY,
    Counter,
    Gauge,
    Histogram,
    disable_created_metrics,
    generate_latest,
    values,
)

from gateway.series import Totals, Value

COMPLETE_OUTCOMES = ("succeeded", "recovered", "failed", "failed_after_200", "told_to_retry")
_BUCKETS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120, 300, 600, 1200)

values.ValueClass = Value
disable_created_metrics()  # type: ignore[no-untyped-call]


def _counter(name: str, description: str, *labels: str) -> Counter:
    return Counter(f"s3gateway_{name}_total", description, labels)


def _gauge(
    name: str,
    description: str,
    across_workers: Literal["livesum", "livemin", "livemax"],
    *labels: str,
) -> Gauge:
    return Gauge(f"s3gateway_{name}", description, labels, multiprocess_mode=across_workers)


def _latency(name: str, description: str, *labels: str) -> Histogram:
    labels = (*labels, "backend")
    return Histogram(f"s3gateway_{name}_duration_seconds", description, labels, buckets=_BUCKETS)


def _bare(metric: Counter | Gauge) -> Callable[..., Value]:
    """For what every request changes: the numbers themselves, without the library's checks."""
    return cache(lambda *labels: cast(Value, metric.labels(*labels)._value))


class _Durations:
    __slots__ = ("_buckets", "_sum")

    def __init__(self, series: Histogram) -> None:
        self._buckets = [cast(Value, each) for each in series._buckets]
        self._sum = cast(Value, series._sum)

    def observe(self, seconds: float) -> None:
        self._sum.cell[0] += seconds
        self._buckets[bisect_left(_BUCKETS, seconds)].cell[0] += 1


def _bare_latency(metric: Histogram) -> Callable[..., _Durations]:
    return cache(lambda *labels: _Durations(metric.labels(*labels)))


_in_flight = Gauge(
    "s3gateway_requests_in_flight",
    "Requests being served.",
    ["backend"],
    multiprocess_mode="livesum",
)
_key_expiry = Gauge(
    "s3gateway_key_expiry_timestamp_seconds",
    "When a backend's temporary credentials expire; 0 until it has some.",
    ["backend"],
    multiprocess_mode="livemin",  # each worker has a key of its own
)

# Each of these takes label values and returns the series; the look-up is too slow to repeat.
requests = _bare(
    _counter("requests", "Requests by S3 error code, or OK.", "operation", "backend", "code")
)
request_duration = _bare_latency(
    _latency("request", "Time from a request's head to its last byte.", "operation")
)
upstream_duration = _bare_latency(
    _latency("upstream", "Time that one call to a vendor took.", "operation")
)
payload_bytes = _bare(
    _counter("bytes", "Body bytes from (in) and to (out) clients.", "backend", "direction")
)
in_flight = _bare(_in_flight)
vendor_calls = _bare(
    _counter("vendor_calls", "Calls sent to a vendor.", "backend", "purpose", "client")
)
retries = cache(_counter("upstream_retries", "Calls sent to a vendor again.", "backend").labels)
retries_withheld = cache(
    _counter(
        "upstream_retries_withheld", "Retries not sent, since the budget was spent.", "backend"
    ).labels
)
upstream_faults = cache(
    _counter("upstream_faults", "Vendor calls that failed, by cause.", "backend", "cause").labels
)
key_expiry = cache(_key_expiry.labels)
key_renewal_failures = cache(
    _counter("key_renewal_failures", "Failed tries to get temporary credentials.", "backend").labels
)
auth_failures = cache(
    _counter("auth_failures", "Requests refused for their signature or grants.", "code").labels
)
checksum_mismatches = cache(
    _counter(
        "checksum_mismatches", "Bodies damaged on the client or vendor side.", "backend", "side"
    ).labels
)
keepalives = cache(_counter("keepalives", "Spaces sent during slow replies.", "backend").labels)
completes = cache(
    _counter("completes", "CompleteMultipartUpload requests.", "backend", "outcome").labels
)
records_swept = _bare(_counter("records_swept", "Records removed by the sweep.", "backend"))
lock_wait = cache(_latency("lock_wait", "Time that a write waited for its key's lock.").labels)
lock_timeouts = cache(
    _counter("lock_timeouts", "Writes refused because their key stayed locked.", "backend").labels
)
leases_lapsed = cache(
    _counter("leases_lapsed", "Locks that ran out instead of being released.", "backend").labels
)
lock_store_errors = cache(
    _counter("lock_store_errors", "Calls to the lock store that failed.", "backend").labels
)
listing_wait = cache(_latency("listing_wait", "Time until listings showed a write.").labels)
listing_waits_failed = cache(
    _counter(
        "listing_waits_failed", "Writes acknowledged before they were listed.", "backend", "cause"
    ).labels
)
backend_denials = cache(
    _counter(
        "backend_denials",
        "Requests that the vendor refused to the gateway's credentials.",
        "backend",
    ).labels
)
requests_shed = cache(
    _counter("requests_shed", "Requests answered with SlowDown at a limit.", "limit").labels
)
connections_evicted = cache(
    _counter("connections_evicted", "Connections closed to make room.", "limit").labels
)
reloads = cache(_counter("reloads", "Reloads of the settings.", "outcome").labels)
log_lines_lost = _counter("log_lines_lost", "Lines that standard error did not take.")

requests_limit = cache(
    _gauge("requests_limit", "Requests that may be in flight.", "livesum", "backend").labels
)
memory_reserved = _gauge(
    "memory_reserved_bytes", "Memory set aside for requests in flight.", "livesum"
)
memory_limit = _gauge("memory_limit_bytes", "The most that may be set aside.", "livesum")
connections = _gauge("connections", "Open client connections.", "livesum")
connections_limit = _gauge("connections_limit", "The most that may be open.", "livesum")
settings_stale = _gauge("settings_stale", "1 while the last reload has failed.", "livemax")
certificate_expiry = cache(
    _gauge(
        "certificate_expiry_timestamp_seconds", "When a certificate expires.", "livemin", "use"
    ).labels
)
build_info = cache(_gauge("build_info", "Always 1.", "livemax", "version").labels)


def announce_process(version: str) -> None:
    build_info(version).set(1)
    for limit in ("backend", "client", "connections", "memory", "spool"):
        requests_shed(limit)
    for shortage in ("out_of_memory", "out_of_files"):
        requests_shed(shortage)
    for limit in ("connections", "memory"):
        connections_evicted(limit)
    for outcome in ("applied", "failed"):
        reloads(outcome)


def announce_backend(backend: str, fault_causes: Iterable[str], purposes: Iterable[str]) -> None:
    """Starts rare series at zero, so that an alert sees their first increase."""
    for series in (in_flight, retries, retries_withheld, keepalives, records_swept):
        series(backend)
    for series in (lock_timeouts, leases_lapsed, lock_store_errors, backend_denials):
        series(backend)
    for cause in ("timeout", "denied"):
        listing_waits_failed(backend, cause)
    for outcome in COMPLETE_OUTCOMES:
        completes(backend, outcome)
    for cause in fault_causes:
        upstream_faults(backend, cause)
    for purpose in purposes:
        vendor_calls(backend, purpose, "")
    for side in ("client", "vendor"):
        checksum_mismatches(backend, side)


def exposition(workers: Totals | None = None) -> bytes:
    return generate_latest(workers or REGISTRY)

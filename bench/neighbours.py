"""What a quiet client notices of a neighbour that takes all that the gateway will give it."""

import statistics
import sys
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field

from bench import load, noise, payloads, quiet, servers
from bench.certificates import ACCESS_KEY, SECRET_KEY
from bench.noise import Report, Script
from bench.quiet import QuietClient, Record
from bench.rig import Figures, Rig, Rounds
from bench.servers import KIB, MIB, Server

REQUESTS = 1100  # more than the default `limits.max_requests`
CONNECTIONS = 6000
LEAST_HELD = 100
MOST_ROUNDS = 3
_NOISY_KEY = "noisy"
_TIMED_SECONDS, _SETTLING_SECONDS, _LOOK_SECONDS = 2, 8, 0.5
_SETTLED_SHARE = 0.8  # of its time, for which the gateway is busy


def slow_uploads() -> list[Script]:
    """Of a size that is held whole, and of one that is streamed."""
    forms = [load.with_signed_hash(payloads.blocks(size * MIB)) for size in (8, 16)]
    return [
        Script(
            load.put_head(f"small/noisy-{number}", forms[number % 2], _NOISY_KEY),
            sends_at_once=1 if number % 3 else 2 * MIB,
            sends_each_second=KIB,
        )
        for number in range(REQUESTS)
    ]


def slow_downloads() -> list[Script]:
    [head] = load.get("64m", access_key=_NOISY_KEY).pieces
    return [Script(head, reads_each_second=number % 2 * 16 * KIB) for number in range(REQUESTS)]


def unsigned() -> list[Script]:
    short = b"GET /bench/4k HTTP/1.1\r\nHost: gateway.test\r\n"
    long = short + b"".join(b"x-filler-%d: %b\r\n" % (number, b"a" * 7000) for number in range(8))
    return [Script(short if number % 4 else long) for number in range(CONNECTIONS)]


def silent_backend() -> list[Script]:
    """With the quiet client's own key, so that a share for each client is no help."""
    return [Script(*load.get(f"key-{number}", "silent").pieces) for number in range(REQUESTS)]


NOISES = {each.__name__: each for each in (slow_uploads, slow_downloads, unsigned, silent_backend)}


@dataclass
class _Run:
    """All the rounds with one kind of noise."""

    alone: Record = field(default_factory=Record)
    onset: Record = field(default_factory=Record)
    beside: Record = field(default_factory=Record)
    held: list[int] = field(default_factory=list)
    refused_each_second: list[float] = field(default_factory=list)
    peak_megabytes: list[float] = field(default_factory=list)


def neighbours(rig: Rig) -> Rounds:
    with (
        # A real vendor's send buffers are not in this kernel's memory.
        servers.static_upstream(rig.folder, "4m", "64m", listen="sndbuf=128k") as vendor,
        servers.scripted_upstream(rig.folder, "bench.silent_vendor") as silent,
    ):
        for name, make_scripts in NOISES.items():
            run, scripts = _Run(), make_scripts()
            for _ in range(min(rig.rounds, MOST_ROUNDS)):
                # A new gateway, so that nothing of the last round's noise slows the client alone.
                with _gateway(rig, vendor, silent) as gateway:
                    _round(gateway, scripts, run)
            for error, count in (run.onset.errors + run.beside.errors).most_common(5):
                print(f"{name}: {count} times {error}", file=sys.stderr)
            yield {f"neighbour_{figure}.{name}": value for figure, value in _figures(run).items()}


def _gateway(rig: Rig, vendor: Server, silent: Server) -> servers.Started:
    backends = {"oss": vendor, "silent": silent}
    settings = {
        "clients": [
            {"access_key": key, "secret_key": SECRET_KEY, "buckets": {"*": "write"}}
            for key in (ACCESS_KEY, _NOISY_KEY)
        ],
        "backends": {
            name: servers.backend(rig.folder, each, "oss") for name, each in backends.items()
        },
        "buckets": {"silent": {"backend": "silent", "bucket": "silent"}},
        "default_backend": "oss",
    }
    return servers.gateway_with(rig.folder, settings)


def _round(gateway: Server, scripts: list[Script], run: _Run) -> None:
    with closing(QuietClient(gateway, quiet.mix(gateway))) as client:
        client.run(_LOOK_SECONDS, Record())  # to warm up
        client.run(_TIMED_SECONDS, run.alone)
        if run.alone.errors:
            raise SystemExit(f"the quiet client fails even alone: {dict(run.alone.errors)}")
        gateway.check_log()
        with noise.running(gateway.port, scripts) as report:
            before = _settled(gateway, client, report, run.onset)
            began = time.monotonic()
            client.run(_TIMED_SECONDS, run.beside)
            after, taken = report(), time.monotonic() - began
            # One who does not read cannot see that the gateway has hung up.
            after = after._replace(held=min(after.held, gateway.client_connections()))
    check_took_hold(before, after, len(scripts))
    run.held.append(after.held)
    run.refused_each_second.append((after.refused - before.refused) / taken)
    run.peak_megabytes.append(gateway.peak_megabytes())


def _settled(
    gateway: Server, client: QuietClient, report: Callable[[], Report], onset: Record
) -> Report:
    """Taking the neighbour in is real work: handshakes with the vendor, and buffers to fill."""
    deadline = time.monotonic() + _SETTLING_SECONDS
    while time.monotonic() < deadline:
        was_opening, began, used = report().unopened, time.monotonic(), gateway.busy_seconds()
        client.run(_LOOK_SECONDS, onset)
        busy_share = (gateway.busy_seconds() - used) / (time.monotonic() - began)
        if not was_opening and busy_share < _SETTLED_SHARE:
            break
    return report()


def check_took_hold(before: Report, after: Report, wanted: int) -> None:
    """The neighbour must hold much, and either have all it wants or keep being refused."""
    is_pressing = after.held == wanted or after.refused > before.refused
    held = min(before.held, after.held)
    if before.unopened or after.unexpected or held < LEAST_HELD or not is_pressing:
        raise SystemExit(f"the noise did not take hold: of {wanted}, {before}, and then {after}")


def _p99(record: Record, only_kind: str = "") -> float:
    times = [ms for kind, ms in record.times_ms if only_kind in ("", kind)]
    return statistics.quantiles(times, n=100, method="inclusive")[98]


def _figures(run: _Run) -> Figures:
    """Over all rounds together: one has few samples for a p99, and a median would hide errors."""
    return {
        "errors": run.onset.errors.total() + run.beside.errors.total(),
        "samples": len(run.beside.times_ms),
        "p99_alone_ms": _p99(run.alone),
        "p99_ms": _p99(run.beside),
        "p99_ratio": _p99(run.beside) / _p99(run.alone),
        "get_p99_alone_ms": _p99(run.alone, quiet.SMALL_GET),
        "get_p99_ms": _p99(run.beside, quiet.SMALL_GET),
        "onset_longest_ms": run.onset.longest_ms,
        "held": min(run.held),
        "refused_per_s": statistics.mean(run.refused_each_second),
        "peak_mb": max(run.peak_megabytes),
    }

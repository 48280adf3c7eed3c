"""A run's figures as Markdown."""

import math
import statistics
from collections.abc import Iterable, Sequence

from bench import consistency
from bench.everyday import CALLS
from bench.footprint import SLOW_READERS
from bench.release import RELEASE
from bench.results import TARGETS, Samples, targets_met
from bench.servers import OBJECTS, REGIONS
from bench.throughput import FAST_PATHS, HELD_PUT_MIB, LARGE_PUT_BYTES, RATES

_PROXIES = {"cos": "COS", "oss": "OSS", "jss": "JSS", "rclone": "rclone", "nginx": "nginx"}
_TEN_GIGABITS = 1.25e9  # in bytes a second
_CORE_LOAD = 0.6


def _number(value: float) -> str:
    """Three digits that count, which is more than the machine's noise allows."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if rounded >= 100 else f"{rounded:g}"


def _table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Without the rows that were not measured."""
    lines = [f"| {' | '.join(row)} |" for row in rows if any(row[1:])]
    top = [f"| {' | '.join(head)} |", "|---" * len(head) + "|"]
    return "\n".join(top + lines) if lines else ""


class Tables:
    def __init__(self, samples: Samples) -> None:
        self._samples = samples
        self._medians = {name: statistics.median(each) for name, each in samples.items()}

    def for_docs(self) -> dict[str, str]:
        """By the name of their markers."""
        return {
            "ratios": self._ratios(),
            "rates": self._rates(),
            "release": self._release(),
            "fast-paths": self._fast_paths(),
            "everyday": self._everyday(),
            "held-puts": self._held_puts(),
            "delay": self._delay(),
            "requests": self._requests(),
            "footprint": self._footprint(),
            "neighbours": self._neighbours(),
            "consistency": self._consistency(),
            "sizing": self._sizing(),
            "worker-memory": self._worker_memory(),
        }

    def targets(self) -> str:
        rows = [
            [name, self._cell(name), "{} {}".format(*TARGETS[name]), "met" if met else "MISSED"]
            for name, met in targets_met(self._samples).items()
        ]
        return _table(["Figure", "Median", "Target", "Verdict"], rows)

    def _cell(self, name: str, unit: float = 1) -> str:
        return _number(self._medians[name] * unit) if name in self._medians else ""

    def _styled(self, name: str, style: str) -> str:
        return format(self._medians[name], style) if name in self._medians else ""

    def _range(self, name: str) -> str:
        values = self._samples.get(name)
        return f"{_number(min(values))} to {_number(max(values))}" if values else ""

    def _ratios(self) -> str:
        titles = {
            "small_get_vs_rclone": "4 KiB GET, against rclone",
            "small_get_jss_vs_rclone": "The same on JSS",
            "large_get_vs_rclone": "64 MiB GET, against rclone",
            "large_get_vs_nginx": "64 MiB GET, against nginx",
            "large_get_wrk_vs_nginx": "The same with wrk as the client",
            "large_put_vs_nginx": "16 MiB PUT, against nginx",
            "small_put_vs_nginx": "4 KiB PUT, against nginx",
            "listing_vs_nginx": "Listing of 1,000 keys, against nginx",
        }
        rows = [[title, self._cell(name), self._range(name)] for name, title in titles.items()]
        return _table(["The gateway on OSS", "Median", "Range"], rows)

    def _rates(self) -> str:
        rows = [
            [title, *(self._cell(f"{kind}.{proxy}", unit) for proxy in _PROXIES)]
            for kind, (title, unit) in RATES.items()
        ]
        return _table(["For each CPU-second", *_PROXIES.values()], rows)

    def _release(self) -> str:
        def cell(name: str) -> str:
            return self._cell(name) and f"{self._cell(name)} ({self._range(name)})"

        rows = [
            [title, *(cell(f"{kind}.{dialect}_vs_release") for dialect in REGIONS)]
            for kind, (title, _) in RATES.items()
        ]
        return _table([f"As a multiple of {RELEASE}'s", *map(_PROXIES.get, REGIONS)], rows)

    def _fast_paths(self) -> str:
        rows = [
            [title, self._cell(f"{name}_gain"), self._range(f"{name}_gain")]
            for name, title in FAST_PATHS.items()
        ]
        return _table(["The rate with it, as a multiple of that without", "Median", "Range"], rows)

    def _everyday(self) -> str:
        def cell(figure: str) -> str:
            count = self._styled(f"calls.{figure}", ",g")
            return count and f"{count} ({self._styled(f'calls_in_sequence.{figure}', ',g')})"

        rows = [
            [title, *(cell(f"{call}.{dialect}") for dialect in REGIONS)]
            for call, title in CALLS.items()
        ]
        return _table(["Requests (in sequence)", *map(_PROXIES.get, REGIONS)], rows)

    def _held_puts(self) -> str:
        figures = {"": "Puts for each CPU-second", "_ms": "Time for one, ms"}
        rows = [
            [
                f"{title}, {size} MiB",
                *(self._cell(f"put_{size}m{figure}.{way}") for way in ("held", "streamed")),
                self._cell(f"put_{size}m{figure}_held_vs_streamed"),
                self._range(f"put_{size}m{figure}_held_vs_streamed"),
            ]
            for figure, title in figures.items()
            for size in HELD_PUT_MIB
        ]
        return _table(["On OSS, with a trailer", "Held", "Streamed", "Ratio", "Range"], rows)

    def _delay(self) -> str:
        calls = {"get": "4 KiB GET", "put": "4 KiB PUT", "upload": "Upload of 3 parts"}
        rows = [
            [
                title,
                *map(self._cell, (f"{call}_ms.direct", f"{call}_ms.gateway", f"{call}_vs_direct")),
                self._range(f"{call}_vs_direct"),
            ]
            for call, title in calls.items()
        ]
        return _table(["Call", "Direct, ms", "Through the gateway, ms", "Ratio", "Range"], rows)

    def _requests(self) -> str:
        titles = {
            "first_part_requests": "Requests for an upload's first part",
            "part_requests": "Requests for a later part",
            "upload_requests": "Requests for a whole upload of 100 parts",
            "upload_requests_in_sequence": "Of those, in sequence",
            "upload_hidden_objects": "Hidden objects left once it has succeeded",
            "list_parts_requests.300": "Requests to list 300 parts, 100 on a page",
            "list_parts_requests.1200": "Requests to list 1,200 parts, 100 on a page",
            "list_parts_rows.300": "Rows that the vendor sends for the 300 parts",
            "list_parts_rows.1200": "Rows that it sends for the 1,200 parts",
        }
        rows = [[title, self._styled(name, ",g")] for name, title in titles.items()]
        return _table(["On OSS", "Count"], rows)

    def _footprint(self) -> str:
        titles = {
            "complete_cpu_ms.10000": "CPU for a Complete of 10,000 parts, ms",
            "complete_10000_vs_1000": "As a multiple of one of 1,000 parts",
            "complete_10000_vs_lxml": "As a multiple of only parsing and rewriting its XML",
            "slow_completes.longest_hold_s": "1,000 slow Completes: longest wait for a byte, s",
            "slow_completes.longest_keepalive_gap_s": "Their longest gap between keepalives, s",
            "slow_completes.cores_while_waiting": "Their share of a core while they wait",
            "slow_completes.cores": "The same from first request to last answer",
            "slow_completes.peak_mb": "Their peak memory, MB",
            "slow_readers.peak_mb": "Peak memory with 64 downloads to slow readers, MB",
            "put_memory_2g_vs_200m": "Peak memory for a 2 GiB upload, as a multiple of 200 MiB's",
            "get_memory_2g_vs_200m": "The same for a download",
        }
        return _table(["On OSS", "Measured"], [[v, self._cell(k)] for k, v in titles.items()])

    def _neighbours(self) -> str:
        noises = {
            "slow_uploads": "Slow uploads",
            "slow_downloads": "Slow downloads",
            "unsigned": "Unsigned connections",
            "silent_backend": "Silent backend",
        }
        titles = {
            "errors": "The quiet client's errors",
            "samples": "Its requests timed beside the neighbour",
            "p99_alone_ms": "Its p99 alone, ms",
            "p99_ms": "Its p99 beside the neighbour, ms",
            "p99_ratio": "Ratio",
            "get_p99_alone_ms": "p99 of its 4 KiB GETs alone, ms",
            "get_p99_ms": "The same beside the neighbour",
            "onset_longest_ms": "Its longest wait while the neighbour arrives, ms",
            "held": "Connections that the neighbour holds",
            "refused_per_s": "Those refused or closed, each second",
            "peak_mb": "The gateway's peak memory, MB",
        }

        def cell(figure: str, noise: str) -> str:
            name, is_count = f"neighbour_{figure}.{noise}", figure in ("errors", "samples", "held")
            return self._styled(name, ",g") if is_count else self._cell(name)

        rows = [[title, *(cell(each, noise) for noise in noises)] for each, title in titles.items()]
        return _table(["On OSS", *noises.values()], rows)

    def _consistency(self) -> str:
        columns = consistency.COLUMNS
        rows = [
            [
                title,
                *(self._styled(f"{each}.{name}", style) for each, (_, style) in columns.items()),
            ]
            for name, title in consistency.SETUPS.items()
        ]
        return _table(["4 KiB put with", *(title for title, _ in columns.values())], rows)

    def _sizing(self) -> str:
        def cores(figure: str, wanted: float) -> str:
            rate = self._medians.get(figure)
            return str(math.ceil(wanted / rate / _CORE_LOAD)) if rate else ""

        large_puts = _TEN_GIGABITS / LARGE_PUT_BYTES
        loads = {
            "large_get": ("10 Gbit/s of large downloads", _TEN_GIGABITS / OBJECTS["64m"]),
            "large_put": ("10 Gbit/s of large uploads with a trailer", large_puts),
            "signed_put": ("10 Gbit/s of large uploads with a signed hash", large_puts),
            "small_get": ("3,000 small GETs a second", 3000),
            "small_put": ("1,000 small PUTs a second", 1000),
            "listing": ("100 full listings a second", 100),
        }
        rows = [
            [title, *(cores(f"{kind}.{dialect}", wanted) for dialect in REGIONS)]
            for kind, (title, wanted) in loads.items()
        ]
        return _table([f"Cores, {_CORE_LOAD:.0%} busy, for", *map(_PROXIES.get, REGIONS)], rows)

    def _worker_memory(self) -> str:
        busy, slow = map(self._medians.get, ("small_get_peak_mb.oss", "slow_readers.peak_mb"))
        if not busy or not slow:
            return ""
        return (
            f"Allow each worker {busy:.0f} MB, plus about {(slow - busy) / SLOW_READERS:.1f} MB "
            "for each download that a slow client holds up."
        )

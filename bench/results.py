"""A run's figures, the ratios between them, and the targets that they are held to."""

import operator
import statistics
from collections import defaultdict
from collections.abc import Iterator

from bench.neighbours import NOISES
from bench.rig import EARLIER
from bench.servers import REGIONS
from bench.throughput import FAST_PATHS, RATES

Samples = dict[str, list[float]]  # each figure's value in each round

_RATE_FIGURES = [f"{kind}.{dialect}" for kind in RATES for dialect in REGIONS]
RATIOS = {
    "small_get_vs_rclone": ("small_get.oss", "small_get.rclone"),
    "small_get_jss_vs_rclone": ("small_get.jss", "small_get.rclone"),
    "large_get_wrk_vs_nginx": ("large_get_wrk.oss", "large_get_wrk.nginx"),
    **{f"{figure}_vs_release": (figure, figure + EARLIER) for figure in _RATE_FIGURES},
    **{f"{name}_gain": (f"{name}.with", f"{name}.without") for name in FAST_PATHS},
    "large_get_vs_rclone": ("large_get.oss", "large_get.rclone"),
    "large_get_vs_nginx": ("large_get.oss", "large_get.nginx"),
    "large_put_vs_nginx": ("large_put.oss", "large_put.nginx"),
    "small_put_vs_nginx": ("small_put.oss", "small_put.nginx"),
    "listing_vs_nginx": ("listing.oss", "listing.nginx"),
    "complete_10000_vs_1000": ("complete_cpu_ms.10000", "complete_cpu_ms.1000"),
    "complete_10000_vs_lxml": ("complete_cpu_ms.10000", "complete_cpu_ms.lxml"),
    "get_memory_2g_vs_200m": ("get_peak_mb.2g", "get_peak_mb.200m"),
    "put_memory_2g_vs_200m": ("put_peak_mb.2g", "put_peak_mb.200m"),
    **{
        f"{put}_held_vs_streamed": (f"{put}.held", f"{put}.streamed")
        for put in ("put_1m", "put_8m", "put_1m_ms", "put_8m_ms")
    },
    **{
        f"{call}_vs_direct": (f"{call}_ms.gateway", f"{call}_ms.direct")
        for call in ("get", "put", "upload")
    },
}
_COMPARISONS = {"at least": operator.ge, "at most": operator.le, "under": operator.lt}
TARGETS = {
    "small_get_vs_rclone": ("at least", 1.25),
    "small_get_jss_vs_rclone": ("at least", 0.8),
    **{
        f"{figure}_vs_release": ("at least", 1.3 if figure.startswith("listing") else 0.95)
        for figure in _RATE_FIGURES
    },
    **{f"{name}_gain": ("at least", 1.05) for name in FAST_PATHS},
    "large_get_vs_rclone": ("at least", 1.8),
    "large_get_vs_nginx": ("at least", 0.95),
    "large_get_wrk_vs_nginx": ("at least", 0.95),
    "large_put_vs_nginx": ("at least", 0.7),
    "small_put_vs_nginx": ("at least", 0.10),
    "listing_vs_nginx": ("at least", 0.035),
    "part_requests": ("at most", 2),
    "upload_requests": ("at most", 215),
    "upload_requests_in_sequence": ("at most", 7),
    "upload_hidden_objects": ("at most", 4),
    # For 4 times the parts. Growth with the square would give up to 16.
    "list_parts_growth": ("at most", 5),
    "complete_10000_vs_1000": ("at most", 12),
    "complete_10000_vs_lxml": ("at most", 2),
    "slow_completes.cores_while_waiting": ("under", 0.2),
    "slow_completes.peak_mb": ("under", 200),
    "slow_readers.peak_mb": ("under", 200),
    "get_memory_2g_vs_200m": ("at most", 1.1),
    "put_memory_2g_vs_200m": ("at most", 1.1),
    "put_added_p50_ms.file_lock": ("under", 1),
    "put_added_vendor_requests.file_lock": ("at most", 0),
    **{f"neighbour_errors.{name}": ("at most", 0) for name in NOISES},
    **{f"neighbour_p99_ratio.{name}": ("at most", 3) for name in NOISES},
}


def collect(rounds: Iterator[dict[str, float]]) -> Samples:
    samples: Samples = defaultdict(list)
    for figures in rounds:
        for name, value in figures.items():
            samples[name].append(value)
    return dict(samples)


def ratios(samples: Samples) -> Samples:
    """Each is taken within a round, where both sides met the same machine."""
    return {
        name: list(map(operator.truediv, samples[top], samples[bottom]))
        for name, (top, bottom) in RATIOS.items()
        if top in samples and bottom in samples
    }


def targets_met(samples: Samples) -> dict[str, bool]:
    return {
        name: _COMPARISONS[wording](statistics.median(samples[name]), bound)
        for name, (wording, bound) in TARGETS.items()
        if name in samples
    }

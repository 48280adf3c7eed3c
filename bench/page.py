"""Puts a run's tables between their markers in docs/performance.md."""

import re
from collections.abc import Collection
from pathlib import Path

from bench.throughput import RATES

PAGE = Path(__file__).parent.parent / "docs/performance.md"
_RATES = set(RATES)
# The groups whose figures each block shows.
SOURCES = {
    "ratios": _RATES - {"signed_put"} | {"large_get_wrk"},
    "rates": _RATES,
    "release": _RATES,
    "fast-paths": {"fast_paths"},
    "held-puts": {"held_put"},
    "delay": {"delay"},
    "everyday": {"everyday"},
    "requests": {"requests", "list_parts"},
    "footprint": {"completes", "slow_completes", "memory"},
    "neighbours": {"neighbours"},
    "consistency": {"consistency"},
    "sizing": _RATES,
    "worker-memory": {"small_get", "memory"},
}


def _filled_by(groups: Collection[str]) -> list[str]:
    return [name for name, sources in SOURCES.items() if sources <= set(groups)]


def missing_groups(groups: Collection[str]) -> list[str]:
    """What else must run, for each of these groups to fill a whole block."""
    unused = set(groups).difference(*(SOURCES[name] for name in _filled_by(groups)))
    wanted = [sources for sources in SOURCES.values() if sources & unused]
    return sorted(set().union(*wanted) - set(groups))


def write(blocks: dict[str, str], made_on: str, only: list[str] | None, page: Path = PAGE) -> None:
    """The page's opening describes the last whole run. A block from any other describes its own."""
    if only:
        blocks = {
            name: blocks[name] and f"{blocks[name]}\n\n{made_on}" for name in _filled_by(only)
        }
    else:
        blocks = {"machine": made_on} | blocks
    text = page.read_text()
    for name, block in blocks.items():
        start, end = f"<!-- bench: {name} -->", "<!-- bench: end -->"
        if not block or not (old := re.search(f"{start}.*?{end}", text, re.DOTALL)):
            raise SystemExit(f"{page} was not changed: {name} has no figures or no markers")
        text = text.replace(old[0], f"{start}\n\n{block}\n\n{end}")
    page.write_text(text)

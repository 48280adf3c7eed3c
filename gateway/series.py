"""Where the metrics' numbers are kept, and how those of several workers are put together.

prometheus_client's own way needs files in a folder. Here each worker has a table in memory, which
its parent reads. So a worker that hangs holds up no scrape, and one that dies loses no count.
"""

import json
import operator
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from prometheus_client import REGISTRY, Metric

TABLE_BYTES = 64 * 2**20  # room for every series of 200 backends
_COMBINE: dict[str, Callable[[float, float], float]] = {"livemin": min, "livemax": max}


class Name(NamedTuple):
    family: str
    sample: str
    labels: tuple[str, ...]  # each name, followed by its value
    gauge_mode: str  # empty for counters and histograms


Reading = tuple[Name, float]


class Table:
    """Numbers, and behind them a line of JSON for each. The first says where the lines end."""

    def __init__(self, memory: memoryview) -> None:
        split = len(memory) // 128 * 8
        self._numbers, self._lines = memory[:split].cast("d"), memory[split:]
        self._count = 0

    def adopt(self, value: "Value") -> None:
        line, start = json.dumps(value.name).encode() + b"\n", int(self._numbers[0])
        end, index = start + len(line), self._count + 1
        if end <= len(self._lines) and index < len(self._numbers):
            self._lines[start:end], self._numbers[index] = line, value.get()
            value.cell, self._count = self._numbers[index : index + 1], index
            self._numbers[0] = end  # last, since the parent may be reading

    def read(self) -> Iterator[Reading]:
        lines = bytes(self._lines[: int(self._numbers[0])]).splitlines()
        for line, number in zip(lines, self._numbers[1:], strict=False):
            family, sample, labels, gauge_mode = json.loads(line)
            yield Name(family, sample, tuple(labels), gauge_mode), number


_values: list["Value"] = []
_table: Table | None = None


class Value:
    """One number, as prometheus_client asks for it. The GIL makes each change atomic."""

    __slots__ = ("cell", "name")

    def __init__(
        self,
        kind: str,
        family: str,
        sample: str,
        label_names: Sequence[str],
        label_values: Sequence[str],
        description: str,
        multiprocess_mode: str = "",
    ) -> None:
        labels = sum(zip(label_names, label_values, strict=True), ())
        self.name = Name(family, sample, labels, multiprocess_mode)
        self.cell: list[float] | memoryview[float] = [0.0]
        _values.append(self)
        if _table:
            _table.adopt(self)

    def inc(self, amount: float = 1) -> None:
        self.cell[0] += amount

    def set(self, value: float) -> None:
        self.cell[0] = value

    def get(self) -> float:
        return self.cell[0]

    def get_exemplar(self) -> None:
        return None


def keep_in(table: Table) -> None:
    """Moves this process's numbers there, and those to come."""
    global _table
    _table = table
    for value in _values:
        table.adopt(value)


class Totals:
    """The parent's collector, over its workers' tables and its own counters."""

    def __init__(self) -> None:
        self._tables: list[Table] = []
        self._of_the_dead: dict[Name, float] = {}

    def add(self, table: Table) -> None:
        self._tables.append(table)

    def retire(self, table: Table) -> None:
        """A dead worker's counts stay, and its gauges go."""
        self._tables.remove(table)
        self._of_the_dead = _combined(self._of_the_dead.items(), _counts(table.read()))

    def collect(self) -> Iterator[Metric]:
        own = _counts((value.name, value.get()) for value in _values)
        numbers = _combined(own, self._of_the_dead.items(), *map(Table.read, self._tables))
        by_family = defaultdict(list)
        for name, number in numbers.items():
            by_family[name.family].append((name, number))
        for known in REGISTRY.collect():
            if known.name in by_family:
                yield _family(known, by_family[known.name])


def _counts(readings: Iterable[Reading]) -> Iterator[Reading]:
    return ((name, number) for name, number in readings if not name.gauge_mode)


def _combined(*sources: Iterable[Reading]) -> dict[Name, float]:
    numbers: dict[Name, float] = {}
    for source in sources:
        for name, number in source:
            combine = _COMBINE.get(name.gauge_mode, operator.add)
            numbers[name] = combine(numbers[name], number) if name in numbers else number
    return numbers


def _family(known: Metric, readings: list[Reading]) -> Metric:
    family = Metric(known.name, known.documentation, known.type)
    so_far: dict[tuple[str, ...], float] = defaultdict(float)
    for name, number in readings:
        labels = dict(zip(name.labels[::2], name.labels[1::2], strict=True))
        if "le" in labels:  # a histogram's buckets come in order, and each counts only its own
            so_far[name.labels[:-2]] += number
            number = so_far[name.labels[:-2]]
        family.add_sample(name.sample, labels, number)
        if labels.get("le") == "+Inf":
            others = {label: labels[label] for label in labels if label != "le"}
            family.add_sample(f"{known.name}_count", others, number)
    return family

"""Values filed under bucket names and patterns, found at a cost that their number does not set."""

from collections.abc import Callable, Iterable
from typing import Generic, TypeVar

T = TypeVar("T")
# Drops an account suffix, with or without which a name means the same bucket.
Plain = Callable[[str], str]


def closeness(pattern: str) -> tuple[bool, int]:
    """To a name that it matches: whether it is exact, and how many fixed characters it has."""
    return "*" not in pattern and "?" not in pattern, len(pattern.replace("*", ""))


class _Node(Generic[T]):
    """In a tree of patterns, with a branch for each character."""

    __slots__ = ("branches", "is_star", "values")

    def __init__(self, character: str = "") -> None:
        self.is_star = character == "*"
        self.branches: dict[str, _Node[T]] = {}
        self.values: list[T] = []


class PatternIndex(Generic[T]):
    def __init__(self, entries: Iterable[tuple[str, T]], plain: Plain = str) -> None:
        """A pattern holds under both spellings, so `logs-*` does not match `logs-<APPID>`."""
        self._plain = plain
        self._exact: dict[str, list[T]] = {}
        self._root: _Node[T] = _Node()
        for written, value in entries:
            pattern = plain(written)
            if closeness(pattern)[0]:
                self._exact.setdefault(pattern, []).append(value)
                continue
            node = self._root
            for character in pattern:
                if not (character == "*" and node.is_star):
                    node = node.branches.setdefault(character, _Node(character))
            node.values.append(value)

    def matching(self, name: str) -> list[T]:
        """In no particular order."""
        name = self._plain(name)
        nodes = _with_stars([self._root])
        for character in name:
            reached = [node for node in nodes if node.is_star]
            for node in nodes:
                reached += filter(None, (node.branches.get(character), node.branches.get("?")))
            if not (nodes := _with_stars(reached)):
                break
        return [*self._exact.get(name, ()), *(each for node in nodes for each in node.values)]


def _with_stars(nodes: list[_Node[T]]) -> set[_Node[T]]:
    """A star may stand for no character."""
    return {*nodes, *(node.branches["*"] for node in nodes if "*" in node.branches)}

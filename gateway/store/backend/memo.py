"""Answers that never change once they exist, kept so that the vendor is asked only once."""

import asyncio
import sys
from collections import OrderedDict
from collections.abc import Callable, Coroutine, Hashable
from typing import Any, Generic, TypeVar

T = TypeVar("T")

_PATIENCE_SECONDS = 1  # with another caller's question, which may have stalled
_FIELD_BYTES = 128


class Memo(Generic[T]):
    """Keeps the latest used. Callers of `get` that ask at the same time share one question."""

    def __init__(self, charge: Callable[[int], None]) -> None:
        """It keeps nothing until it is given a size. `charge` hears each change in its bytes."""
        self._most_bytes = self._bytes = 0
        self._charge = charge
        self._known = OrderedDict[Hashable, tuple[T, int]]()  # with its size, the latest used last
        self._asking: dict[Hashable, asyncio.Task[T | None]] = {}

    async def get(
        self, name: Hashable, ask: Callable[[], Coroutine[Any, Any, T | None]]
    ) -> T | None:
        """Only for an answer that exists before anybody asks. A shared question may be older."""
        if (known := self.recall(name)) is not None:
            return known
        patience: float | None = _PATIENCE_SECONDS
        if name not in self._asking:
            self._asking[name] = asyncio.create_task(ask())
            self._asking[name].add_done_callback(lambda task: self._end(name, task))
            patience = None
        task = self._asking[name]
        await asyncio.wait([task], timeout=patience)
        value = task.result() if task.done() else await ask()
        if value is not None:
            self.put(name, value)
        return value

    def recall(self, name: Hashable) -> T | None:
        if known := self._known.get(name):
            self._known.move_to_end(name)
            return known[0]
        return None

    def put(self, name: Hashable, value: T) -> None:
        self.forget(name)
        if (size := rough_size((name, value))) <= self._most_bytes:
            self._known[name] = value, size
            self._bytes += size
            self._charge(size)
            self.resize(self._most_bytes)

    def resize(self, most_bytes: int) -> None:
        self._most_bytes = most_bytes
        while self._bytes > most_bytes:
            self.forget(next(iter(self._known)))

    def forget(self, name: Hashable) -> None:
        if known := self._known.pop(name, None):
            self._bytes -= known[1]
            self._charge(-known[1])

    def _end(self, name: Hashable, task: asyncio.Task[T | None]) -> None:
        del self._asking[name]
        if not task.cancelled():
            task.exception()  # so that it is not logged if every caller has left


def rough_size(value: object) -> int:
    text = repr(value)
    return sys.getsizeof(text) + _FIELD_BYTES * text.count(",")

"""How long a writer waits for a lock: until the queue stands still, not until it is short."""

import asyncio
from collections.abc import Sequence

from gateway import clock
from gateway.upstream import caller


class Patience:
    def __init__(
        self,
        wait_seconds: float,
        longest_seconds: float | None = None,
        queue: Sequence["Patience"] = (),
    ) -> None:
        """`queue` is the process's live list of those who wait for this lock. They share news."""
        self._wait_seconds, self._queue, self._moved = wait_seconds, queue, clock.now()
        self._ends = self._moved + (wait_seconds if longest_seconds is None else longest_seconds)
        self.holder: object = queue[0].holder if queue else None
        self.intent: str = queue[0].intent if queue else ""
        self._has_probed = False

    def seconds_left(self) -> float:
        return min(self._moved + self._wait_seconds, self._ends) - clock.now()

    async def pause(self, seconds: float) -> None:
        """Raises once the client has left. Polling more slowly would hold up those behind it."""
        await asyncio.sleep(min(seconds, self.seconds_left()))
        if not (self._has_probed or caller.is_present()):
            self._has_probed = True  # one that has only stopped sending needs its other probes
            await caller.check_caller_waits()

    def saw(self, holder: object, intent: str) -> None:
        """A new holder is movement, unless it has found the same intent as the one before it."""
        for each in self._queue or [self]:
            if holder != each.holder and not (intent and intent == each.intent):
                each._moved = clock.now()
            each.holder, each.intent = holder, intent

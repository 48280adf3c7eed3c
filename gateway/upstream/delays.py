"""How long to wait before trying again."""

import asyncio
import math
import random
from collections.abc import Callable

from gateway.upstream.caller import is_present

IDLE_FACTOR = 5  # how much slower polling gets once nobody waits
_CHECK_SECONDS = 0.25


def backoff(attempt: int, first: float = 0.1, longest: float = 5.0) -> float:
    """Seconds to wait after the given failed attempt, counted from 0, with jitter."""
    return min(first * 2.0 ** min(attempt, 16), longest) * random.uniform(0.5, 1.0)


async def between_looks(
    seconds: float, most: float = math.inf, is_awaited: Callable[[], bool] = is_present
) -> None:
    """The pause of a polling loop. It is longer while nobody waits, and ends when somebody does."""
    await asyncio.sleep(min(seconds, most))
    more = min(IDLE_FACTOR * seconds, most) - seconds
    while more > 0 and not is_awaited():
        await asyncio.sleep(min(more, _CHECK_SECONDS))
        more -= _CHECK_SECONDS

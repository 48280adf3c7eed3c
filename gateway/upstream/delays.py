"""How long to wait before trying again."""

import random


def backoff(attempt: int, first: float = 0.1, longest: float = 5.0) -> float:
    """Seconds to wait after the given failed attempt, counted from 0, with jitter."""
    return min(first * 2.0 ** min(attempt, 16), longest) * random.uniform(0.5, 1.0)

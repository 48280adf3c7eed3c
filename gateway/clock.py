"""The clock by which leases and deadlines run."""

import time

# Unlike the monotonic clock, this one goes on while the machine is suspended.
_CLOCK = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)


def now() -> float:
    return time.clock_gettime(_CLOCK)

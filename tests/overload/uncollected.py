"""`s3-gateway` without the cycle collector.

On SIGUSR1 it logs what that would have had to free, and how many parts of Completes are alive.
"""

import asyncio
import gc
import signal
import sys
from collections import Counter

from gateway import cli, logs
from gateway.s3.model import Part
from gateway.server import process
from tests.support.process import wait_until

COMMAND = [sys.executable, "-m", "tests.overload.uncollected"]


def _log_garbage():
    gc.set_debug(gc.DEBUG_SAVEALL)
    gc.collect()
    gc.set_debug(0)
    kinds = Counter(type(each).__name__ for each in gc.garbage)
    gc.garbage.clear()
    gc.collect()
    parts = sum(isinstance(each, Part) for each in gc.get_objects())
    logs.warning("garbage", objects=kinds.total(), commonest=str(kinds.most_common(8)), parts=parts)


def garbage_of(gateway):
    """Since the last time. It first waits until no client is connected."""

    def reports():
        return [each for each in gateway.log_lines() if each["event"] == "garbage"]

    def is_busy():
        return gateway.metric("s3gateway_requests_in_flight") or gateway.metric(
            "s3gateway_connections"
        )

    wait_until(lambda: not is_busy())
    earlier = len(reports())
    gateway.process.send_signal(signal.SIGUSR1)
    return wait_until(lambda: reports()[earlier:])[0]


if __name__ == "__main__":
    gc.disable()
    process._GIVE_BACK_SECONDS = process._MOST_UNCHARGED_BYTES = 10**12  # these would collect too
    signal.signal(
        signal.SIGUSR1, lambda *_: asyncio.get_running_loop().call_soon_threadsafe(_log_garbage)
    )
    raise SystemExit(cli.main(sys.argv[1:]))

"""`s3-gateway` without the cycle collector. On SIGUSR1 it logs what that would have had to free."""

import asyncio
import gc
import signal
import sys
from collections import Counter

from gateway import cli, logs
from gateway.server import process

COMMAND = [sys.executable, "-m", "tests.overload.uncollected"]


def _log_garbage():
    gc.set_debug(gc.DEBUG_SAVEALL)
    gc.collect()
    gc.set_debug(0)
    kinds = Counter(type(each).__name__ for each in gc.garbage)
    logs.warning("garbage", objects=kinds.total(), commonest=str(kinds.most_common(8)))
    gc.garbage.clear()
    gc.collect()


if __name__ == "__main__":
    gc.disable()
    process._GIVE_BACK_SECONDS = 10**6  # it would collect too
    signal.signal(
        signal.SIGUSR1, lambda *_: asyncio.get_running_loop().call_soon_threadsafe(_log_garbage)
    )
    raise SystemExit(cli.main(sys.argv[1:]))

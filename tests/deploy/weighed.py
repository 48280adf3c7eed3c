"""`s3-gateway` under a cap on its memory. On SIGUSR1 it logs how many bytes it has allocated.

With PYTHONMALLOC=malloc those are Python's as well as its libraries'.
"""

import asyncio
import ctypes
import gc
import resource
import signal
import sys

from gateway import cli, logs

_CAP_BYTES = 768 * 2**20


class _Usage(ctypes.Structure):
    _fields_ = [("figures", ctypes.c_size_t * 10)]


def _log_weight():
    gc.collect()
    mallinfo = ctypes.CDLL(None).mallinfo2
    mallinfo.restype = _Usage
    _, _, _, _, mapped, _, _, in_heaps, _, _ = mallinfo().figures
    logs.warning("weight", bytes=mapped + in_heaps)


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_AS, (_CAP_BYTES, _CAP_BYTES))
    signal.signal(
        signal.SIGUSR1, lambda *_: asyncio.get_running_loop().call_soon_threadsafe(_log_weight)
    )
    raise SystemExit(cli.main(sys.argv[1:]))

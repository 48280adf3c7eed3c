"""Process-wide set-up for serving."""

import asyncio
import ctypes
import gc
import os
import resource
from asyncio import sslproto
from collections.abc import Callable
from contextlib import suppress

import yarl

from gateway import clock, logs
from gateway.config.schema import Settings
from gateway.cycles import untie_closed_transports
from gateway.s3.limits import MIB
from gateway.transports import SMALL_READ_BYTES

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
# Above what requests in flight hold. Far more would let garbage pile up.
_YOUNG_OBJECTS = 4000
_GIVE_BACK_SECONDS, _LOOK_SECONDS = 30, 0.1
# Of the 200 MB that a worker may use beside `limits.memory_mb`.
_MOST_UNCHARGED_BYTES, _UNCHARGED_STEP_BYTES = 150 * 10**6, 20 * 10**6


def prepare_process(settings: Settings) -> None:
    logs.configure(settings.log.format, settings.log.level)
    allow_many_files()
    _keep_freed_buffers()
    _remember_no_urls()
    untie_closed_transports()
    # Each TLS connection starts with a buffer of this size, and a transfer enlarges it.
    sslproto.SSLProtocol.max_size = SMALL_READ_BYTES
    gc.freeze()  # start-up's objects live for ever, so collections need not visit them
    gc.set_threshold(_YOUNG_OBJECTS)


def _keep_freed_buffers() -> None:
    """glibc would return each 256 KiB read buffer to the kernel, and fault the next one in."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 4 * MIB)
        mallopt(_M_TRIM_THRESHOLD, 4 * MIB)


def _remember_no_urls() -> None:
    """aiohttp hands yarl each request's target, and yarl would keep the last few hundred."""
    for name, function in list(vars(yarl._url).items()):
        if hasattr(function, "cache_info"):
            setattr(yarl._url, name, function.__wrapped__)


async def keep_giving_memory_back(charged_bytes: Callable[[], int]) -> None:
    """Now and then, and at once when the process holds much that nobody is charged for.

    Python collects cycles by their number, whatever their size. And glibc keeps the pages of a past
    peak for as long as one live object lies above them.
    """
    malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", lambda _: None)
    most = _MOST_UNCHARGED_BYTES
    with suppress(FileNotFoundError), open("/proc/self/statm", "rb", buffering=0) as pages:

        def uncharged() -> int:
            resident = int(os.pread(pages.fileno(), 256, 0).split()[1])
            return resident * resource.getpagesize() - charged_bytes()

        while True:
            due = clock.now() + _GIVE_BACK_SECONDS
            while clock.now() < due and uncharged() < most:
                await asyncio.sleep(_LOOK_SECONDS)
            began = clock.now()
            gc.collect()
            malloc_trim(0)
            # What is left is in use, and collecting again would not free it.
            most = max(_MOST_UNCHARGED_BYTES, uncharged() + _UNCHARGED_STEP_BYTES)
            await asyncio.sleep(10 * (clock.now() - began))  # all requests have waited meanwhile


def allow_many_files() -> None:
    """Each request holds two sockets, and the usual soft limit is 1,024 files."""
    _, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))

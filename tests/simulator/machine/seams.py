"""Every place where the simulator reaches into the standard library or the gateway.

Each stand-in serves only code that runs in a simulated process, so that servers which other tests
have left running in threads keep the real thing.
"""

import logging
import os
import random
import select
import time
from contextlib import contextmanager
from functools import partial

from gateway import logs
from gateway.server.disconnect_probe import DisconnectProbe
from gateway.store.buckets import catalog
from gateway.upstream.dialer import Dialer
from tests.simulator.machine.loop import current_process
from tests.simulator.rig import tracing
from tests.simulator.rig.patching import replaced

_EPOCH = 1_800_000_000.0  # what wall clocks show when a run begins
_STEADY_CLOCKS = ("monotonic", "perf_counter", "clock_gettime")
_DRAWS = [name for name in random.__all__ if hasattr(getattr(random, name), "__self__")]


class _Chance:
    """A stream for each request, so that leaving one out of a replay does not change the rest."""

    def __init__(self, seed):
        self._seed, self._streams = seed, {}

    def draw(self, method, *args, **kwargs):
        owner = current_process.get().name, tracing.current_label.get()
        if owner not in self._streams:
            self._streams[owner] = random.Random(f"{self._seed} {owner}")
        return getattr(self._streams[owner], method)(*args, **kwargs)


class _LibraryLog(logging.Handler):
    """aiohttp logs what escapes a handler. A gateway's process counts that as a bug too."""

    def __init__(self, note_bug):
        super().__init__(logging.ERROR)
        self._note_bug = note_bug

    def emit(self, record):
        if current_process.get() and record.exc_info:
            self._note_bug(record.exc_info[1])


def _socket_events(probe):
    transport = probe._request.transport
    if transport is None or transport.is_closing() or transport.has_seen_reset:
        return select.POLLHUP
    return getattr(select, "POLLRDHUP", 0) if transport.has_seen_end else 0


def _when_simulated(owner, name, stand_in):
    real = getattr(owner, name)

    def either(*args, **kwargs):
        return (stand_in if current_process.get() else real)(*args, **kwargs)

    return owner, name, either


@contextmanager
def seams(loop, seed, simulation):
    chance = _Chance(seed)

    def wall_clock():
        return _EPOCH + loop.time() + current_process.get().clock_skew

    stand_ins = [
        (time, "time", wall_clock),
        (time, "time_ns", lambda: int(wall_clock() * 1e9)),
        *((time, name, lambda *_: loop.time()) for name in _STEADY_CLOCKS),
        *((random, name, partial(chance.draw, name)) for name in _DRAWS),
        (random, "_urandom", partial(chance.draw, "randbytes")),  # behind `secrets`
        (os, "urandom", partial(chance.draw, "randbytes")),
        (Dialer, "connect", lambda dialer, host, make: simulation.dial(make)),
        (DisconnectProbe, "_socket_events", _socket_events),
        (DisconnectProbe, "_has_unacknowledged_bytes", lambda probe: False),
        (catalog, "open_lock_store", simulation.lock_server.open),
        (logs, "write", simulation.note_log_line),
    ]
    aiohttp_log = logging.getLogger("aiohttp")
    with replaced(
        *(_when_simulated(*each) for each in stand_ins),
        *tracing.patches(),
        (aiohttp_log, "handlers", [_LibraryLog(simulation.note_exception)]),
        (aiohttp_log, "propagate", False),
    ):
        yield

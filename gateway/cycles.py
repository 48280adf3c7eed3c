"""Letting what has ended be freed at once, without Python's cycle collector.

A collection stops every request, for longer the more are in flight, and until it runs the buffers
in a cycle are memory that nobody is charged for.
"""

from asyncio import selector_events
from typing import Any

_LONGEST_CHAIN = 16


def drop_tracebacks(error: BaseException | None) -> None:
    """For an error that has been dealt with. Its frames hold the objects that hold it."""
    for _ in range(_LONGEST_CHAIN):
        if error is None:
            return
        error.__traceback__ = None
        error = error.__cause__ or error.__context__


def untie_closed_transports() -> None:
    """Python 3.11's socket transport keeps one of its own bound methods after it has closed."""
    kind: Any = getattr(selector_events, "_SelectorSocketTransport", None)
    if report_loss := getattr(kind, "_call_connection_lost", None):

        def report_loss_and_untie(transport: Any, error: BaseException | None) -> None:
            transport._read_ready_cb = None
            report_loss(transport, error)

        kind._call_connection_lost = report_loss_and_untie

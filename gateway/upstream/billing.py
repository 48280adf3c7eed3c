"""Counting vendor calls, each of which is billed: by what it is for, and for whom."""

from contextvars import ContextVar
from enum import StrEnum
from typing import Any

from gateway import logs, metrics
from gateway.dialects.wire import Call
from gateway.names import RESERVED_PREFIX
from gateway.upstream.scoped import Scoped


class Purpose(StrEnum):
    REQUEST = "request"
    RECORD = "record"
    LISTING_WAIT = "listing_wait"
    SWEEP = "sweep"


_BY_WHETHER_RECORD = Purpose.REQUEST, Purpose.RECORD  # an enum's members are slow to look up
_current_purpose = ContextVar[Purpose | None]("purpose", default=None)


def calls_for(purpose: Purpose) -> Scoped[Purpose | None]:
    """Any other call is for a record if it names one, and otherwise for the request itself."""
    return Scoped(_current_purpose, purpose)


def count_call(backend: str, call: Call[Any]) -> None:
    if (purpose := _current_purpose.get()) is None:
        name = call.key or call.query.get("prefix", "")
        # A bulk delete names its keys in its body, and only one of records is harmless.
        is_record = name.startswith(RESERVED_PREFIX) if name else call.is_harmless
        purpose = _BY_WHETHER_RECORD[is_record]
    if trace := logs.current_trace.get():
        trace.vendor_calls += 1
    metrics.vendor_calls(backend, purpose, trace.payer if trace else "").inc()

"""How each vendor reads a Range header. None stands for the whole object, with status 200."""

import re

from .errors import VendorError

_RANGE = re.compile(r"bytes=(?:([0-9]{1,19})-([0-9]{0,19})|-([0-9]{1,19}))")


def _asked(header: str, size: int) -> range | None:
    """The positions asked for, which may lie outside the object; None if malformed."""
    match = _RANGE.fullmatch(header)
    if not match:
        return None
    first, last, suffix = match.groups()
    if suffix:
        return range(size - int(suffix), size)
    if not last:
        return range(int(first), size)
    return range(int(first), int(last) + 1) if int(first) <= int(last) else None


def _unsatisfiable() -> VendorError:
    return VendorError("InvalidRange", "The range cannot be satisfied.")


def clamped_range(header: str, size: int) -> range | None:
    """HTTP's own rule: cut the range to the object, and refuse one that misses it."""
    asked = _asked(header, size)
    if asked is None:
        return None
    if span := range(max(asked.start, 0), min(asked.stop, size)):
        return span
    raise _unsatisfiable()


def contained_range(header: str, size: int) -> range | None:
    """The range if it lies wholly inside the object."""
    asked = _asked(header, size)
    return asked if asked and asked.start >= 0 and asked.stop <= size else None


def jss_range(header: str, size: int) -> range | None:
    if "," in header:
        raise VendorError("MultipleRange", "Only one range can be read.")
    if header.startswith("bytes=-") or _asked(header, size) is None:
        return None
    if span := contained_range(header, size):
        return span
    raise _unsatisfiable()

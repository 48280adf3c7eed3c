"""Dates as S3 and the vendors write them."""

import time
from datetime import UTC, datetime, timedelta, timezone
from email.utils import formatdate, parsedate_to_datetime
from functools import lru_cache


@lru_cache(maxsize=256)
def parse_date(text: str, zoneless_offset_hours: int = 0) -> float | None:
    """Reads ISO 8601 and HTTP dates. The offset applies to an HTTP date with no zone."""
    text = text.strip()
    try:
        if text[:4].isdigit():
            moment, zone = datetime.fromisoformat(text), UTC
        else:
            moment = parsedate_to_datetime(text)
            zone = timezone(timedelta(hours=zoneless_offset_hours))
        return (moment if moment.tzinfo else moment.replace(tzinfo=zone)).timestamp()
    except (ValueError, OverflowError, IndexError):
        return None


@lru_cache(maxsize=256)
def http_date(seconds: int) -> str:
    return formatdate(seconds, usegmt=True)


@lru_cache(maxsize=4)
def compact_date(seconds: int) -> str:
    return time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(seconds))


def xml_date(seconds: float) -> str:
    """Whole seconds, as in S3, so that a listing and a HEAD agree."""
    return time.strftime("%Y-%m-%dT%H:%M:%S.000Z", time.gmtime(seconds))

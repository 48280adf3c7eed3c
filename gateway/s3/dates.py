"""Dates as S3 and the vendors write them."""

import re
import time
from datetime import UTC, datetime, timedelta, timezone
from email.utils import formatdate, parsedate_to_datetime
from functools import lru_cache
from math import floor

_MONTHS = {
    name: f"{number:02}"
    for number, name in enumerate(re.findall("...", "JanFebMarAprMayJunJulAugSepOctNovDec"), 1)
}
_HTTP_DATE = re.compile(
    f"(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun), ([0-9]{{2}}) ({'|'.join(_MONTHS)}) (2[0-9]{{3}}) "
    "((?:[01][0-9]|2[0-3]):[0-9]{2}:[0-9]{2}) GMT"
)
# A listing writes a thousand dates, and `strftime` would be a tenth of its work.
_MINUTES = [f"{hour:02}:{minute:02}:" for hour in range(24) for minute in range(60)]
_SECONDS = [f"{second:02}.000Z" for second in range(60)]


@lru_cache(maxsize=256)
def parse_date(text: str, zoneless_offset_hours: int = 0) -> float | None:
    """Reads ISO 8601 and HTTP dates. The offset applies to an HTTP date with no zone."""
    text = text.strip()
    try:
        if text[:4].isdigit():
            moment, zone = datetime.fromisoformat(text), UTC
        elif usual := _HTTP_DATE.fullmatch(text):  # JSS's listings have a thousand of these
            day, month, year, clock = usual.groups()
            moment, zone = datetime.fromisoformat(f"{year}-{_MONTHS[month]}-{day}T{clock}"), UTC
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
    whole = floor(seconds)
    return f"{_day(whole // 86400)}{_MINUTES[whole // 60 % 1440]}{_SECONDS[whole % 60]}"


@lru_cache(maxsize=4096)
def _day(number: int) -> str:
    return time.strftime("%Y-%m-%dT", time.gmtime(number * 86400))

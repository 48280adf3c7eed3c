"""One field of all the rows of a listing, read in one go if it is spelt as usual in each.

Otherwise each row's is read by itself, which takes several times as long for the same result.
"""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import datetime

from gateway.s3.model import bare_etag

_UTC_DATES = re.compile(r"(?:[0-9]{4}-[0-9:.T-]{15,26}+Z\n)*+")
_NUMBERS = re.compile(r"(?:[0-9]{1,20}+\n)*+")
_DIGESTS = re.compile(r'(?:"?+[0-9a-f]{32}(?:-[0-9]++)?+"?+\n)*+')


def _lines(texts: list[str]) -> str:
    """Nothing that a pattern here takes, if a text holds a line break itself."""
    joined = "\n".join([*texts, ""])
    return joined if joined.count("\n") == len(texts) and joined.isascii() else "?"


def dates(texts: list[str], read_one: Callable[[str], float]) -> Iterable[float]:
    if _UTC_DATES.fullmatch(_lines(texts)):
        with suppress(ValueError):
            return list(map(datetime.timestamp, map(datetime.fromisoformat, texts)))
    return map(read_one, texts)


def numbers(texts: list[str], read_one: Callable[[str], int]) -> Iterable[int]:
    return map(int if _NUMBERS.fullmatch(_lines(texts)) else read_one, texts)


def etags(texts: list[str]) -> list[str]:
    lines = _lines(texts).replace("&quot;", '"').lower()
    if _DIGESTS.fullmatch(lines):
        return lines.replace('"', "").split()
    return list(map(bare_etag, texts))

"""What one client may do in one bucket."""

import re
from collections.abc import Callable, Mapping
from fnmatch import fnmatchcase
from typing import NamedTuple

from gateway import metrics
from gateway.config.values import Access
from gateway.s3.errors import S3Error

_SEPARATORS = re.compile(r"[/\\]+")


def denied(message: str) -> S3Error:
    metrics.auth_failures("AccessDenied").inc()
    return S3Error("AccessDenied", message)


def _tidied(key: str) -> str:
    return _SEPARATORS.sub("/", key).removeprefix("/")


class _Grant(NamedTuple):
    closeness: tuple[bool, int]  # to the bucket's name: exact, and how many fixed characters
    prefix: str | None  # None for the whole bucket
    access: Access

    @property
    def depth(self) -> int:
        return -1 if self.prefix is None else len(self.prefix)

    def overrides(self, other: "_Grant") -> bool:
        mine, theirs = (self.closeness, self.depth), (other.closeness, other.depth)
        return mine != theirs and self.closeness >= other.closeness and self.depth >= other.depth


def _allows(grants: list[_Grant], access: Access) -> bool:
    """The more specific grant counts. Where neither of two is, the weaker does."""
    deciding = [each for each in grants if not any(other.overrides(each) for other in grants)]
    return bool(deciding) and all(each.access in (access, "write") for each in deciding)


class Rights:
    def __init__(
        self, grants: Mapping[str, Access], bucket: str, plain: Callable[[str], str]
    ) -> None:
        """`plain` drops an account suffix, with or without which a name means the same bucket.

        So a grant holds under both spellings, and `logs-*` does not match `logs-<APPID>`.
        """
        self._bucket = bucket
        self._grants = []
        for scope, access in grants.items():
            mask, slash, prefix = scope.partition("/")
            if fnmatchcase(plain(bucket), mask := plain(mask)):
                closeness = not {"*", "?"} & set(mask), len(mask.replace("*", ""))
                self._grants.append(_Grant(closeness, prefix if slash else None, access))
        whole = [each for each in self._grants if each.prefix is None]
        self._has_prefixes = len(whole) < len(self._grants)
        self._on_bucket = {each: _allows(whole, each) for each in ("read", "write")}

    def reach_something(self, access: Access) -> bool:
        prefixes = (each.prefix for each in self._grants if each.prefix is not None)
        return self._on_bucket[access] or any(self._allow_key(access, each) for each in prefixes)

    def check_reach_something(self, access: Access) -> None:
        if not self.reach_something(access):
            raise denied(f"This access key may not {access} the bucket {self._bucket}.")

    def check_bucket(self, access: Access) -> None:
        if not self._on_bucket[access]:
            self.check_reach_something(access)
            raise denied(f"This key is granted only a part of the bucket {self._bucket}.")

    def check_listing(self, prefix: str) -> None:
        if not self._allow_key("read", prefix):
            self.check_reach_something("read")
            raise denied(
                f"This access key may list the bucket {self._bucket} only under its prefix."
            )

    def check_key(self, access: Access, key: str) -> None:
        if not self._has_prefixes:
            return self.check_bucket(access)
        # Something on the way to the vendor might tidy the path, and so lead to another prefix.
        if {".", ".."} & set(_SEPARATORS.split(key)):
            raise denied("Where prefixes are granted, a key may have no . or .. segment.")
        if not (self._allow_key(access, key) and self._allow_key(access, key, _tidied)):
            raise denied(f"This access key may not {access} there in the bucket {self._bucket}.")
        return None

    def _allow_key(self, access: Access, key: str, spelt: Callable[[str], str] = str) -> bool:
        key = spelt(key)
        return _allows(
            [each for each in self._grants if key.startswith(spelt(each.prefix or ""))], access
        )

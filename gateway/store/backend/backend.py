"""A dialect joined to the connection that carries its calls, and what is known of the store."""

from collections.abc import Callable
from typing import Any

from gateway.config.schema import BackendSettings
from gateway.dialects import make_dialect
from gateway.s3.model import (
    Entry,
    ListPage,
    ListQuery,
)
from gateway.store.backend.bounded import BoundedDict, BoundedSet
from gateway.store.backend.chores import Chores
from gateway.store.backend.listing_watch import ListingWatch
from gateway.store.backend.memo import Memo
from gateway.store.backend.paging import every_entry
from gateway.upstream import Upstream


class Backend:
    def __init__(self, name: str, settings: BackendSettings, slow_seconds: float) -> None:
        self.name = name
        self.settings = settings
        self.dialect = make_dialect(settings)
        self.upstream = Upstream(name, settings, self.dialect, slow_seconds)
        self.slow_seconds = slow_seconds  # the longest that a merge or a vendor's copy may take
        self.hierarchical = BoundedDict[bool]()  # by bucket, as far as it is known
        self.sorts_listings = settings.sorts_listings is not False  # until a listing belies it
        # Where ETags have proved not to be MD5s: by bucket, call, encryption and the ETag's form.
        self.opaque_etags = BoundedSet[tuple[str, str, str, bool]]()
        self.trial_results: dict[str, bool] = {}  # of what is tried once, mostly in trials.py
        self.listing_watch = ListingWatch()
        self.charge_for_records: Callable[[int], None] = lambda more: None  # a server sets it
        self.record_cache: Memo[Any] = Memo(self._charge)
        self.chores = Chores(self._charge)
        self.quiet_until = BoundedDict[float]()  # by bucket, for a warning that would recur
        # Where records were written, for credentials that may not list buckets.
        self.buckets_with_records = BoundedSet[str]()

    def allow_for_records(self, memory_bytes: int) -> None:
        self.record_cache.resize(memory_bytes // 2)
        self.chores.most_bytes = memory_bytes // 2

    async def close(self) -> None:
        await self.chores.cancel()
        self.allow_for_records(0)
        await self.upstream.close()

    def _charge(self, more: int) -> None:
        self.charge_for_records(more)

    async def list_buckets(self) -> list[Entry]:
        async def fetch(query: ListQuery) -> ListPage[Entry]:
            return await self.upstream.run(self.dialect.list_buckets(query.after.key))

        return [entry async for entry in every_entry(fetch, ListQuery())]

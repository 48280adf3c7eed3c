"""Which CORS rules a bucket has: those of the settings, or else those of its record."""

import asyncio
import contextvars
import sys
from collections import OrderedDict
from dataclasses import dataclass
from functools import cache, partial

from gateway import clock, logs
from gateway.config.schema import Settings
from gateway.s3.cors import Rule, Rules
from gateway.s3.errors import S3Error
from gateway.store.backend.bucket import Bucket
from gateway.store.buckets import cors_record
from gateway.store.buckets.patterns import PatternIndex, closeness

FRESH_SECONDS = 5
# For each backend:
RULES_BYTES = 4 * 1024**2
OTHER_BUCKETS = 1024
UNSIGNED_READS_A_SECOND = 20

_IN_USE_SECONDS = 3600  # so that a pause of minutes counts for little
_READ_SECONDS = 5  # a stalled vendor must not hold up the answer that says so


class SettingsRules:
    def __init__(self, settings: Settings) -> None:
        self._routes = settings.buckets
        self._rules = [
            [
                Rule(each.origins, each.methods, each.headers, each.expose, each.max_age_seconds)
                for each in rules
            ]
            for rules in settings.cors.values()
        ]
        ranks = [(each, (closeness(each), -place)) for place, each in enumerate(settings.cors)]
        self._ranks = cache(partial(PatternIndex[tuple[tuple[bool, int], int]], ranks))

    def of(self, name: str, bucket: Bucket) -> Rules | None:
        """An exact name wins, then the pattern with most fixed characters, then the first."""
        plain = str if name in self._routes else bucket.dialect.client_bucket
        ranks = self._ranks(plain).matching(name)
        return self._rules[-max(ranks)[1]] if ranks else None


def _bytes_of(rules: Rules) -> int:
    """In memory, with room for the lists and the cache's own entry."""
    lists = (
        each
        for rule in rules
        for each in (rule.origins, rule.methods, rule.headers, rule.expose, [rule.id])
    )
    return 512 + sum(128 + sum(sys.getsizeof(text) + 16 for text in each) for each in lists)


@dataclass(slots=True)
class _Known:
    rules: Rules | None = None  # None until a read has succeeded
    fresh_until: float = 0
    reading: asyncio.Task[None] | None = None


class _BackendCache:
    """Buckets with rules are kept apart, so that made-up names cannot push them out."""

    def __init__(self) -> None:
        self.with_rules: dict[str, _Known] = {}
        self.others: OrderedDict[str, _Known] = OrderedDict()
        self._sizes: dict[str, int] = {}  # of those with rules
        self._bytes = 0
        self._second = 0
        self._reads = 0

    def get(self, name: str) -> _Known | None:
        return self.with_rules.get(name) or self.others.get(name)

    def keep(self, name: str, known: _Known) -> None:
        self.forget(name)
        if known.rules:
            self.with_rules[name], self._sizes[name] = known, _bytes_of(known.rules)
            self._bytes += self._sizes[name]
            while self._bytes > RULES_BYTES:
                self.forget(max(self.with_rules, key=self._waste))
        else:
            self.others[name] = known
            if len(self.others) > OTHER_BUCKETS:
                self.others.popitem(last=False)

    def _waste(self, name: str) -> float:
        """Large and long unused rules go first, so that a hoarder pushes out its own."""
        known = self.with_rules[name]
        unused = 0 if known.reading else max(0, clock.now() - known.fresh_until)
        return self._sizes[name] * (_IN_USE_SECONDS + unused)

    def forget(self, name: str) -> None:
        self.with_rules.pop(name, None)
        self._bytes -= self._sizes.pop(name, 0)
        self.others.pop(name, None)

    def count_unsigned_read(self) -> None:
        if self._second != (second := int(clock.now())):
            self._second, self._reads = second, 0
        self._reads += 1
        if self._reads > UNSIGNED_READS_A_SECOND:
            raise S3Error("SlowDown")


class CorsRecords:
    """The rules that clients have set, behind a short cache."""

    def __init__(self) -> None:
        self._caches: dict[str, _BackendCache] = {}
        self.tasks: set[asyncio.Task[None]] = set()

    async def cached(self, bucket: Bucket, *, is_vouched_for: bool) -> Rules:
        """A bucket is vouched for by a signature or a route. Other names may be made up."""
        if not bucket.backend.settings.records.enabled:
            return ()
        cache = self._cache(bucket)
        known = cache.get(bucket.name) or _Known()
        if not known.reading and clock.now() >= known.fresh_until:
            if not (is_vouched_for or known.rules):
                cache.count_unsigned_read()
            # Several requests may wait for it, so it belongs to none of them.
            read = self._read(bucket, known)
            known.reading = asyncio.create_task(read, context=contextvars.Context())
            known.reading.add_done_callback(self.tasks.discard)
            self.tasks.add(known.reading)
            cache.keep(bucket.name, known)
        if known.reading:
            await asyncio.shield(known.reading)
        if known.rules is None:
            raise S3Error("ServiceUnavailable")
        return known.rules

    async def stored(self, bucket: Bucket) -> Rules:
        await bucket.check_exists()
        return await cors_record.read_rules(bucket)

    async def replace(self, bucket: Bucket, rules: Rules) -> None:
        """No rules removes the record."""
        try:
            await (
                cors_record.write_rules(bucket, rules)
                if rules
                else cors_record.delete_rules(bucket)
            )
        except BaseException:
            self.forget(bucket)  # it may have happened all the same
            raise
        self._cache(bucket).keep(bucket.name, _Known(rules, clock.now() + FRESH_SECONDS))

    def forget(self, bucket: Bucket) -> None:
        self._cache(bucket).forget(bucket.name)

    def _cache(self, bucket: Bucket) -> _BackendCache:
        if bucket.backend.name not in self._caches:
            self._caches[bucket.backend.name] = _BackendCache()
        return self._caches[bucket.backend.name]

    async def _read(self, bucket: Bucket, known: _Known) -> None:
        """If the vendor fails, the last rules stay, so that pages can still read the errors."""
        try:
            async with asyncio.timeout(_READ_SECONDS):
                known.rules = await cors_record.read_rules(bucket)
        except (S3Error, TimeoutError) as error:
            code = error.code if isinstance(error, S3Error) else "Timeout"
            if code in ("NoSuchBucket", "InvalidBucketName", "AccessDenied"):
                known.rules = ()
            else:
                backend = bucket.backend.name
                logs.warning("cors_read_failed", backend=backend, bucket=bucket.name, code=code)
        except Exception as error:
            logs.unexpected(error)
        finally:
            known.reading, known.fresh_until = None, clock.now() + FRESH_SECONDS
        cache = self._cache(bucket)
        if cache.get(bucket.name) is known:  # otherwise the rules were changed meanwhile
            cache.keep(bucket.name, known)

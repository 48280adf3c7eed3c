"""Which CORS rules a bucket has: those of the settings, or else those of its record."""

import asyncio
import contextvars
from collections import OrderedDict
from dataclasses import dataclass
from fnmatch import fnmatchcase

from gateway import clock, logs
from gateway.config.schema import Settings
from gateway.s3.cors import Rule, Rules
from gateway.s3.errors import S3Error
from gateway.store.backend.bucket import Bucket
from gateway.store.buckets import cors_record

FRESH_SECONDS = 5
# For each backend:
BUCKETS_WITH_RULES = 256
OTHER_BUCKETS = 1024
UNSIGNED_READS_A_SECOND = 20

_READ_SECONDS = 5  # a stalled vendor must not hold up the answer that says so


def rules_in_settings(settings: Settings, name: str, bucket: Bucket) -> Rules | None:
    """An exact name wins, then the pattern with most fixed characters, then the first."""
    # With or without an account suffix, a name means the same bucket.
    plain = str if name in settings.buckets else bucket.dialect.client_bucket
    matching = [mask for mask in settings.cors if fnmatchcase(plain(name), plain(mask))]
    if not matching:
        return None
    best = min(matching, key=lambda mask: ("*" in mask or "?" in mask, -len(mask.replace("*", ""))))
    return [
        Rule(each.origins, each.methods, each.headers, each.expose, each.max_age_seconds)
        for each in settings.cors[best]
    ]


@dataclass(slots=True)
class _Known:
    rules: Rules | None = None  # None until a read has succeeded
    fresh_until: float = 0
    reading: asyncio.Task[None] | None = None


class _BackendCache:
    """Buckets with rules are kept apart, so that made-up names cannot push them out."""

    def __init__(self) -> None:
        self.with_rules: OrderedDict[str, _Known] = OrderedDict()
        self.others: OrderedDict[str, _Known] = OrderedDict()
        self._second = 0
        self._reads = 0

    def get(self, name: str) -> _Known | None:
        return self.with_rules.get(name) or self.others.get(name)

    def keep(self, name: str, known: _Known) -> None:
        self.forget(name)
        (self.with_rules if known.rules else self.others)[name] = known
        for kept, most in ((self.with_rules, BUCKETS_WITH_RULES), (self.others, OTHER_BUCKETS)):
            if len(kept) > most:
                kept.popitem(last=False)

    def forget(self, name: str) -> None:
        self.with_rules.pop(name, None)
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

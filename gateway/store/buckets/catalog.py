"""Who may reach which bucket, and on which backend it lives."""

import asyncio
from collections.abc import Collection
from contextlib import suppress
from functools import cache, lru_cache, partial

from gateway.config.access_keys import RotatingCredentials
from gateway.config.schema import ClientSettings, Settings
from gateway.config.values import Access
from gateway.names import BUCKET_NAME
from gateway.s3.errors import S3Error
from gateway.s3.model import Entry
from gateway.store.backend.backend import Backend
from gateway.store.backend.bucket import Bucket
from gateway.store.buckets.cors import SettingsRules
from gateway.store.buckets.grants import Rights, denied, index_grants
from gateway.store.buckets.patterns import PatternIndex, Plain
from gateway.store.buckets.public import Publicity, PublicNames
from gateway.store.locks.manager import Locks
from gateway.store.locks.stores import open_lock_store

# A backend that only serves routed names must not hold up the list of all buckets.
_OPTIONAL_LIST_SECONDS = 5


class Client:
    def __init__(self, settings: ClientSettings) -> None:
        self.settings = settings
        self.keys = RotatingCredentials(settings)
        self.grants = cache(partial(index_grants, settings.buckets))

    def check_may_delete(self) -> None:
        if not self.settings.delete:
            raise denied("This access key may not delete, nor suspend versioning or set an expiry.")


class Catalog:
    def __init__(self, settings: Settings, earlier: "Catalog | None" = None) -> None:
        """From `earlier` it takes over the locks, and each backend that has not changed."""
        self._settings = settings
        self._clients = [Client(each) for each in settings.clients]
        self._by_fixed_key = {
            each.keys.current().access_key: each
            for each in self._clients
            if each.settings.access_key
        }
        self._with_key_file = [each for each in self._clients if each.settings.access_key_file]
        self.unsigned = Client(ClientSettings.model_construct(buckets={}, delete=False))
        self.cors = SettingsRules(settings)
        self._public = PublicNames(settings.public)
        self.backends: dict[str, Backend] = {}
        for name, wanted in settings.backends.items():
            old, seconds = (
                earlier.backends.get(name) if earlier else None,
                settings.complete.timeout_seconds,
            )
            # A CA file may have new content under its old name.
            is_same = (
                old and (old.settings, old.slow_seconds) == (wanted, seconds) and not wanted.ca_file
            )
            self.backends[name] = old if old and is_same else Backend(name, wanted, seconds)
            if old:
                self.backends[name].buckets_with_records = old.buckets_with_records
        for backend in self.backends.values():
            backend.allow_for_records(settings.limits.bytes_for_records // len(self.backends))
        self._default = self.backends.get(settings.default_backend or "")
        self.locks: Locks | None = earlier.locks if earlier else None
        if settings.locks and not earlier:
            self.locks = Locks(settings.locks, open_lock_store(settings.locks))
        locked = self.locks.settings.buckets if self.locks else []
        self._locked = PatternIndex((each, True) for each in locked)
        self._route_names: dict[str, list[str]] = {}  # by the bucket's global name
        for name in settings.buckets:
            with suppress(S3Error):
                self._route_names.setdefault(self._routed(name).global_name, []).append(name)
        self._plain = cache(self._plain_names)
        self._grantees = cache(self._index_grantees)
        # Names have at most 63 characters, and an entry that is pushed out is only made again.
        self.rights = lru_cache(maxsize=1024)(self._rights)
        self.bucket = lru_cache(maxsize=1024)(self._bucket)
        self.publicity = lru_cache(maxsize=1024)(self._publicity)

    async def close(self) -> None:
        for backend in self.backends.values():
            await backend.close()
        if self.locks:
            await self.locks.close()

    def client(self, access_key: str) -> Client | None:
        if client := self._by_fixed_key.get(access_key):
            return client
        for client in self._with_key_file:
            if client.keys.current().access_key == access_key:
                return client
        return None

    def _rights(self, client: Client, name: str) -> Rights:
        return Rights(client.grants(self._spelling(name)).matching(name), name)

    def _publicity(self, name: str) -> Publicity:
        return self._public.of(name, self._spelling(name))

    def is_named(self, name: str) -> bool:
        """By the settings, without a wildcard. A stranger may have made up any other name."""
        return name in self._settings.buckets or self.publicity(name).is_named

    def _spelling(self, name: str) -> Plain:
        backend = self._default
        if route := self._settings.buckets.get(name):
            backend = self.backends[route.backend]
            plain = backend.dialect.client_bucket
            if plain(route.bucket or name) != plain(name):
                backend = None  # a name of the gateway's own has only one spelling
        return self._plain(backend) if backend else str

    def _plain_names(self, backend: Backend) -> Plain:
        """A route to another bucket keeps its suffix, or a grant of it would reach this one."""
        apart = set(self._settings.buckets)
        for name in self._settings.buckets:
            with suppress(S3Error):
                if self._routed(name).global_name == Bucket(backend, name).global_name:
                    apart.remove(name)
        plain = backend.dialect.client_bucket
        return (lambda name: name if name in apart else plain(name)) if apart else plain

    def _index_grantees(self, access: Access, plain: Plain) -> PatternIndex[list[Client]]:
        by_pattern: dict[str, list[Client]] = {}
        for client in self._clients:
            grants = client.settings.buckets.items()
            scopes = (scope for scope, granted in grants if granted in (access, "write"))
            for pattern in {scope.partition("/")[0] for scope in scopes}:
                by_pattern.setdefault(pattern, []).append(client)
        return PatternIndex(by_pattern.items(), plain)

    def _is_granted_to_any(self, access: Access, name: str) -> bool:
        groups = self._grantees(access, self._spelling(name)).matching(name)
        return any(self.is_granted(each, access, name) for group in groups for each in group)

    def is_granted(self, client: Client, access: Access, name: str) -> bool:
        """In the whole bucket or under some prefix."""
        return self._rights(client, name).reach_something(access)

    def bucket_if_granted(self, name: str) -> Bucket | None:
        """For a name that nobody has signed: None unless somebody may use the bucket."""
        with suppress(S3Error):
            if name and (self.publicity(name) or self._is_granted_to_any("read", name)):
                return self._routed(name)
        return None

    def _bucket(self, name: str, listings: str | None = None) -> Bucket:
        bucket = self._routed(name)
        is_locked = self.locks and any(map(self._locked.matching, self._names_of(bucket)))
        locks = self.locks if is_locked else None
        return Bucket(bucket.backend, bucket.name, locks, listings=listings)

    def idle_lock_patterns(self, buckets: Collection[Bucket]) -> list[str]:
        """Those that the settings give, and that match none of these."""
        if not (self.locks and "buckets" in self.locks.settings.model_fields_set):
            return []
        patterns = self.locks.settings.buckets
        index = PatternIndex((each, each) for each in patterns)
        names = {name for bucket in buckets for name in self._names_of(bucket)}
        matched = {pattern for name in names for pattern in index.matching(name)}
        return [each for each in patterns if each not in matched]

    def record_homes(self, bucket: Bucket) -> set[str]:
        """Where clients' requests keep its records. Routes through other backends may disagree."""
        homes = set()
        for name in self._names_of(bucket):
            with suppress(S3Error):
                served = self._routed(name)
                is_used = served.records.enabled and self._is_granted_to_any("read", name)
                if is_used and served.global_name == bucket.global_name:
                    homes.add(Bucket(served.backend, served.records.bucket or served.name).name)
        return homes

    def holds_records(self, bucket: Bucket) -> bool:
        """Its own or those of other buckets, by way of any backend."""
        homes = [(each, each.settings.records.bucket) for each in self.backends.values()]
        for name in self._names_of(bucket):
            with suppress(S3Error):
                served = self._routed(name)
                homes.append((served.backend, served.records.bucket or served.name))
        for backend, home in homes:
            with suppress(S3Error):
                is_here = home and Bucket(backend, home).global_name == bucket.global_name
                if is_here and backend.settings.records.enabled:
                    return True
        return False

    def _routed(self, name: str) -> Bucket:
        if route := self._settings.buckets.get(name):
            return Bucket(self.backends[route.backend], route.bucket or name)
        # A route's name means the routed bucket, with or without an account suffix after it.
        if self._default is None or self._plain_name(name) in self._settings.buckets:
            raise S3Error("NoSuchBucket")
        return Bucket(self._default, name)

    def _names_of(self, bucket: Bucket) -> set[str]:
        """Any of them decides on locks: one name without would be a way round them."""
        names = {bucket.name, *self._route_names.get(bucket.global_name, ())}
        for backend in self.backends.values():
            with suppress(S3Error):
                if Bucket(backend, bucket.name).global_name == bucket.global_name:
                    names.add(backend.dialect.client_bucket(bucket.name))
        return names

    async def visible_buckets(self, client: Client) -> list[Entry]:
        routed = [name for name in self._settings.buckets if self.is_granted(client, "read", name)]
        backends = {self._routed(name).backend for name in routed} | {self._default}
        asked = [backend for backend in backends if backend]
        answers = await asyncio.gather(
            *(_created(each) if each is self._default else _created_if_up(each) for each in asked)
        )
        listed = dict(zip(asked, answers, strict=True))

        entries = []
        for name in routed:
            bucket = self._routed(name)
            created = listed[bucket.backend]
            if created is None or bucket.name in created:
                entries.append(Entry(name, created[bucket.name] if created else 0))
        if self._default:
            for vendor_name, moment in (listed[self._default] or {}).items():
                name = self._default.dialect.client_bucket(vendor_name)
                if self._is_served_by_default(name) and self.is_granted(client, "read", name):
                    entries.append(Entry(name, moment))
        return sorted(entries, key=lambda entry: entry.key)

    async def writable_buckets(self, backend: Backend) -> list[Bucket]:
        """Every bucket of a backend in which a client may have left records."""
        routed = (self._routed(name) for name in self._settings.buckets)
        names = {bucket.name for bucket in routed if bucket.backend is backend}
        if backend is self._default:
            for vendor_name in await _created(backend) or ():
                name = backend.dialect.client_bucket(vendor_name)
                if self._is_granted_to_any("write", name) and self._is_served_by_default(name):
                    names.add(vendor_name)
        return [Bucket(backend, name) for name in sorted(names | backend.buckets_with_records)]

    def _plain_name(self, name: str) -> str:
        if self._default is None or name in self._settings.buckets:
            return name
        return self._default.dialect.client_bucket(name)

    def _is_served_by_default(self, name: str) -> bool:
        if name in self._settings.buckets or not BUCKET_NAME.fullmatch(name):
            return False
        try:
            self._routed(name)
        except S3Error:
            return False
        return True


async def _created(backend: Backend) -> dict[str, float] | None:
    """When each bucket was made, or None if the vendor credentials may not list buckets."""
    try:
        return {entry.key: entry.modified for entry in await backend.list_buckets()}
    except S3Error as error:
        if error.code != "AccessDenied":
            raise
        return None


async def _created_if_up(backend: Backend) -> dict[str, float] | None:
    """The settings know the routed names, so their backend is needed only for the dates."""
    with suppress(S3Error, TimeoutError):
        async with asyncio.timeout(_OPTIONAL_LIST_SECONDS):
            return await _created(backend)
    return None

"""Who may reach which bucket, and on which backend it lives."""

import asyncio
from fnmatch import fnmatchcase
from functools import lru_cache

from gateway import metrics
from gateway.config.keys import RotatingKeys
from gateway.config.schema import ClientSettings, Settings
from gateway.config.values import Access
from gateway.names import BUCKET_NAME
from gateway.s3.errors import S3Error
from gateway.s3.model import Entry
from gateway.store.backend import Backend, Bucket


class Client:
    def __init__(self, settings: ClientSettings) -> None:
        self.keys = RotatingKeys(settings)
        self._grants = settings.buckets
        # The pattern with the most fixed characters wins; between equals, the weaker grant.
        self._patterns = sorted(
            (grant for grant in settings.buckets.items() if {"*", "?"} & set(grant[0])),
            key=lambda grant: (-len(grant[0].replace("*", "")), grant[1]),
        )

    def may(self, access: Access, name: str, plain_name: str) -> bool:
        """`plain_name` lacks an account suffix, so that `logs-*` cannot match `logs-<APPID>`."""
        granted = self._grants.get(plain_name) or self._grants.get(name)
        if granted is None:
            matching = (grant for mask, grant in self._patterns if fnmatchcase(plain_name, mask))
            granted = next(matching, None)
        return granted in (access, "write")


class Catalog:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._clients = [Client(each) for each in settings.clients]
        self.backends = {
            name: Backend(name, each, settings.complete.timeout_seconds)
            for name, each in settings.backends.items()
        }
        self._default = self.backends.get(settings.default_backend or "")
        self.bucket_for = lru_cache(maxsize=1024)(self._granted_bucket)

    async def close(self) -> None:
        for backend in self.backends.values():
            await backend.upstream.close()

    def client(self, access_key: str) -> Client | None:
        for client in self._clients:
            if client.keys.current().access_key == access_key:
                return client
        return None

    def _granted_bucket(self, client: Client, access: Access, name: str) -> Bucket:
        if not client.may(access, name, self._plain_name(name)):
            metrics.auth_failures("AccessDenied").inc()
            raise S3Error("AccessDenied", f"This key may not {access} the bucket {name}.")
        return self.bucket(name)

    def bucket(self, name: str) -> Bucket:
        if route := self._settings.buckets.get(name):
            return Bucket(self.backends[route.backend], route.bucket or name)
        # A route's name means the routed bucket, with or without an account suffix after it.
        if self._default is None or self._plain_name(name) in self._settings.buckets:
            raise S3Error("NoSuchBucket")
        return Bucket(self._default, name)

    async def visible_buckets(self, client: Client) -> list[Entry]:
        routed = [name for name in self._settings.buckets if client.may("read", name, name)]
        backends = {self.bucket(name).backend for name in routed} | {self._default}
        asked = [backend for backend in backends if backend]
        listed = dict(zip(asked, await asyncio.gather(*map(_created, asked)), strict=True))

        entries = []
        for name in routed:
            bucket = self.bucket(name)
            created = listed[bucket.backend]
            if created is None or bucket.name in created:
                entries.append(Entry(name, created[bucket.name] if created else 0))
        if self._default:
            for vendor_name, moment in (listed[self._default] or {}).items():
                name = self._default.dialect.client_bucket(vendor_name)
                if self._is_served_by_default(name) and client.may("read", vendor_name, name):
                    entries.append(Entry(name, moment))
        return sorted(entries, key=lambda entry: entry.key)

    async def writable_buckets(self, backend: Backend) -> list[Bucket]:
        """Every bucket of a backend in which a client may have left records."""
        routed = (self.bucket(name) for name in self._settings.buckets)
        names = {bucket.name for bucket in routed if bucket.backend is backend}
        if backend is self._default:
            for vendor_name in await _created(backend) or ():
                name = backend.dialect.client_bucket(vendor_name)
                writable = any(each.may("write", vendor_name, name) for each in self._clients)
                if writable and self._is_served_by_default(name):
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
            self.bucket(name)
        except S3Error:
            return False
        return True


async def _created(backend: Backend) -> dict[str, float] | None:
    """When each bucket was made, or None if the vendor key may not list buckets."""
    try:
        return {entry.key: entry.modified for entry in await backend.list_buckets()}
    except S3Error as error:
        if error.code != "AccessDenied":
            raise
        return None

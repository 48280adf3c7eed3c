"""What the behaviour suite runs against: a gateway in front of some backend, or a store alone."""

import secrets
from collections.abc import Callable
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial

import pytest

from gateway.config.schema import BackendSettings
from tests.support import stores
from tests.support.clients import NO_RETRIES, RawClient, boto_client
from tests.support.needs import Circumstances, unmet_needs
from tests.support.place import Place
from tests.support.stack import (
    DIALECTS,
    MIN_PART,
    VENDOR_ACCESS_KEY,
    VENDOR_SECRET_KEY,
    Lab,
    backend_settings,
)

# A plugin may put its own list here, in place of the emulators.
TARGETS = pytest.StashKey()
# The ids of the tests that were left out, each with its target's name and the reason.
NOT_APPLICABLE = pytest.StashKey()


class Account:
    """Hands out places. With no `bucket` given, it makes the buckets that they need."""

    def __init__(self, raw, bucket=None, prefix=""):
        self.raw, self.s3 = raw, boto_client(*_login(raw), retries=NO_RETRIES)
        self._given, self._prefix = bucket, prefix

    def place(self):
        return self._place_in(self._given or self._plain_bucket)

    def versioned_place(self):
        return self._place_in(self._given or self._versioned_bucket)

    def new_bucket(self):
        name = f"b{secrets.token_hex(5)}"
        self.s3.create_bucket(Bucket=name)
        return Place(self.s3, self.raw, name)

    def _place_in(self, bucket):
        return Place(self.s3, self.raw, bucket, f"{self._prefix}{secrets.token_hex(4)}/")

    @cached_property
    def _plain_bucket(self):
        return self.new_bucket().bucket

    @cached_property
    def _versioned_bucket(self):
        name = self.new_bucket().bucket
        self.s3.put_bucket_versioning(Bucket=name, VersioningConfiguration={"Status": "Enabled"})
        return name


def _login(raw):
    return raw.url, raw.access_key, raw.secret_key


@dataclass(frozen=True)
class Target:
    name: str
    unmet: dict[str, str]  # see `unmet_needs`
    min_part: int
    # Takes a folder. Its context manager gives an account through the gateway, and one without.
    start: Callable
    store: str = ""  # its name in the table of limits
    is_direct: bool = False
    # False for somebody's own store. It is reached only by a gateway, and may be of any version.
    is_ours: bool = True

    def without_gateway(self):
        return replace(self, name=f"{self.name}_directly", is_direct=True)


def _account_at(url):
    return Account(RawClient(url, VENDOR_ACCESS_KEY, VENDOR_SECRET_KEY))


@contextmanager
def _start_emulator(dialect, folder):
    with closing(Lab(folder)) as lab:
        vendor = lab.vendor(dialect)
        yield Account(lab.gateway(vendor).raw), _account_at(f"http://{vendor.address}")


@contextmanager
def _start_store(name, folder):
    with stores.running(name, folder) as store, closing(Lab(folder)) as lab:
        locks = {"locks": {"file": str(folder / "locks")}} if stores.needs_locks(name) else {}
        yield Account(lab.gateway({name: store.backend()}, **locks).raw), _account_at(store.url)


def _unmet(dialect, run, **settings):
    backend = backend_settings(dialect, "127.0.0.1:1", **settings)
    return unmet_needs(BackendSettings.model_validate(backend), run)


def emulated():
    return [
        Target(
            dialect,
            _unmet(dialect, Circumstances()),
            MIN_PART[dialect],
            partial(_start_emulator, dialect),
            store="moto" if dialect == "s3" else "",
        )
        for dialect in DIALECTS
    ]


def real_stores():
    return [
        Target(
            name,
            _unmet("s3", Circumstances(stores.needs_locks(name), may_use_extras=False), **settings),
            MIN_PART["s3"],
            partial(_start_store, name),
            store=name,
        )
        for name, settings in stores.SETTINGS.items()
    ]

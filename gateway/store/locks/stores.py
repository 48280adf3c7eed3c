"""From the `locks` settings to a store. A SettingError's path starts below `locks`."""

from gateway.config.locks import LockSettings
from gateway.config.values import SettingError
from gateway.store.locks.base import LockStore
from gateway.store.locks.etcd import EtcdLockStore
from gateway.store.locks.etcd_client import read_password, tls_context
from gateway.store.locks.file.store import FileLockStore


def check_lock_settings(settings: LockSettings) -> None:
    """Raises SettingError if a TLS or password file is unusable."""
    if settings.etcd:
        try:
            tls_context(settings.etcd)
            read_password(settings.etcd)
        except SettingError as error:
            raise SettingError(str(error), "etcd", *error.path) from None


def open_lock_store(settings: LockSettings) -> LockStore:
    """Needs a running loop. Does not touch the store, so one that is down stops nothing."""
    check_lock_settings(settings)
    if settings.etcd:
        return EtcdLockStore(settings.etcd, settings.lease_seconds)
    assert settings.file
    return FileLockStore(settings.file, settings.lease_seconds)

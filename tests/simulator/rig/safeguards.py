"""Safeguards that can be taken out of the gateway, to show that the fault tests notice."""

from gateway import clock
from gateway.store.buckets import catalog
from gateway.store.locks.base import Hold, LockStore, LockStoreDown
from gateway.store.proof import verdict
from gateway.store.reads import verify
from gateway.upstream import caller


async def _do_nothing(*arguments):
    return None


class _GrantedToAll(Hold):
    intent = ""
    write_intent = release = _do_nothing

    def __init__(self, lease_seconds):
        self._lease_seconds = lease_seconds

    async def is_held(self):
        return True

    async def renew(self):
        self.expires = clock.now() + self._lease_seconds


class _StoreThatGrantsAll(LockStore):
    close = remove_intent = _do_nothing

    def __init__(self, settings):
        self._lease_seconds = settings.lease_seconds

    async def read_intent(self, name):
        raise LockStoreDown("it keeps none")

    async def take(self, name, patience):
        hold = _GrantedToAll(self._lease_seconds)
        await hold.renew()
        return hold


async def _key_exists(upload, attempt, info):
    return verdict.Verdict.PROVEN if info else verdict.Verdict.NOT_YET


SAFEGUARDS = {
    "client-check": (caller, "check_caller_waits", _do_nothing),
    "read-check": (verify, "expected_digest", lambda bucket, info: None),
    "locks": (catalog, "open_lock_store", _StoreThatGrantsAll),
    "proof": (verdict, "judge", _key_exists),
}


def patches(without):
    return [SAFEGUARDS[name] for name in without]

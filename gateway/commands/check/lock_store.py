"""One lock taken through its whole life, with a rival that must be kept out."""

import secrets
from contextlib import AsyncExitStack, suppress

from gateway.commands.check.report import Finding, Status
from gateway.config.locks import LockSettings
from gateway.store.locks.base import Hold, LockBusy, LockLost, LockStore, LockStoreDown
from gateway.store.locks.patience import Patience
from gateway.store.locks.stores import open_lock_store

_INTENT = "written by s3-gateway check"
_FILE_ADVICE = (
    "locks.file must be a directory on a local disk that has room, that the gateway's user may "
    "write to, and that nothing else uses."
)
_ETCD_ADVICE = (
    "Check that locks.etcd.endpoints names etcd's client port with the right scheme, that no "
    "firewall is in the way, and that most of etcd's members are running. If etcd demands a "
    "client certificate, set cert_file and key_file."
)
_LOGIN_ADVICE = "Set locks.etcd.user and its password to those of a user that etcd knows."
# Words in etcd's answer or in the connection's failure, and what they mean. The first match counts.
_ETCD_CAUSES = {
    "authentication failed": ("lock_login", _LOGIN_ADVICE),
    "user name is empty": ("lock_login", _LOGIN_ADVICE),
    "permission denied": (
        "lock_permission",
        "Give the etcd user a role that may read and write every key under locks.etcd.prefix.",
    ),
    "certificate": (
        "lock_tls",
        "Set locks.etcd.ca_file to the authority that signed etcd's certificate, which must name "
        "the endpoint's host. Check cert_file and key_file if etcd demands a client certificate.",
    ),
    "enable-grpc-gateway": (
        "lock_store",
        "Turn on etcd's JSON API. etcd 3.4 started with --config-file has it off unless that file "
        "says `enable-grpc-gateway: true`. If it is on, check that locks.etcd.endpoints names "
        "etcd's client port.",
    ),
    "space exceeded": (
        "lock_store",
        "etcd is full. Compact and defragment it, disarm its alarm, and turn on auto-compaction.",
    ),
}


class _Unsafe(Exception):
    """The store answers, but does not keep a promise that locks rest on."""


async def check_lock_store(settings: LockSettings) -> Finding:
    subject, trial = "locks.etcd" if settings.etcd else "locks.file", _Trial(settings)
    try:
        await trial.run()
    except LockStoreDown as error:
        text = f"Cannot {trial.step}: {error}. Writes to buckets with locks will fail."
        cause, advice = _explain(settings, str(error))
    except LockLost:
        text, cause = f"Cannot {trial.step}: its lease had lapsed already.", "lock_lapsed"
        advice = (
            "The store is too slow for locks.lease_seconds, or something else removes its locks. "
            "Look at its load and its disk."
        )
    except _Unsafe as error:
        text, cause = f"{error} Conditional writes would not be safe.", "lock_unsafe"
        one_cluster = "All of locks.etcd.endpoints must be members of one cluster, with no cache."
        advice = one_cluster if settings.etcd else _FILE_ADVICE
    else:
        text = (
            "A lock can be taken, given an intent, renewed and released. A second taker is refused."
        )
        return Finding(Status.OK, "", subject, text)
    return Finding(Status.PROBLEM, "", subject, text, advice, cause)


def _explain(settings: LockSettings, failure: str) -> tuple[str, str]:
    if not settings.etcd:
        return "lock_store", _FILE_ADVICE
    known = (meaning for words, meaning in _ETCD_CAUSES.items() if words in failure)
    return next(known, ("lock_store", _ETCD_ADVICE))


def _rivals(settings: LockSettings) -> list[LockSettings]:
    """One for each endpoint, because a replica may fail over to any of them."""
    if not (etcd := settings.etcd):
        return [settings]
    urls = etcd.endpoints
    turned = (etcd.model_copy(update={"endpoints": urls[n:] + urls[:n]}) for n in range(len(urls)))
    return [settings.model_copy(update={"etcd": each}) for each in turned]


class _Trial:
    def __init__(self, settings: LockSettings) -> None:
        self.step = "take a lock"
        self._settings = settings
        self._name = f"s3-gateway-check-{secrets.token_hex(8)}"  # no key's lock: it has no slash
        self._exits = AsyncExitStack()

    async def run(self) -> None:
        async with self._exits:
            hold = await self._take(self._open(self._settings))
            if hold is None:
                raise _Unsafe("A lock that nobody holds was refused.")
            self.step = "ask for a lock that is taken"
            rivals = [self._open(each) for each in _rivals(self._settings)]
            for rival in rivals:
                if await self._take(rival):
                    raise _Unsafe("A second taker got a lock that was held.")
            self.step = "write a lock's intent"
            await hold.write_intent(_INTENT)
            self.step = "renew a lock"
            await hold.renew()
            self.step = "release a lock"
            await hold.release()

            self.step = "take a lock that was released"
            successor = await self._take(rivals[-1], self._settings.wait_seconds)
            if successor is None:
                raise _Unsafe("A lock stayed taken after it was released.")
            if successor.intent != _INTENT:
                raise _Unsafe("A lock's next holder did not get its intent.")
            self.step = "remove a lock's intent"
            await successor.write_intent("")

    def _open(self, settings: LockSettings) -> LockStore:
        """Stores share nothing in memory, so each stands for a process."""
        store = open_lock_store(settings)
        self._exits.push_async_callback(store.close)
        return store

    async def _take(self, store: LockStore, wait_seconds: float = 0) -> Hold | None:
        try:
            hold = await store.take(self._name, Patience(wait_seconds))
        except LockBusy:
            return None
        self._exits.push_async_callback(_leave_nothing, hold)
        return hold


async def _leave_nothing(hold: Hold) -> None:
    with suppress(LockLost, LockStoreDown):  # it is released already, or will lapse
        await hold.write_intent("")
        await hold.release()

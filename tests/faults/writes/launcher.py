"""`s3-gateway` with a fix taken out, to show that the fault test notices.

python -m tests.faults.writes.launcher [FIX ...] serve --config FILE
"""

import sys

from gateway import cli, clock
from gateway.store import verify
from gateway.store.locks.base import Hold
from gateway.store.locks.etcd import EtcdLockStore
from gateway.store.locks.file import FileLockStore
from gateway.upstream import caller

COMMAND = [sys.executable, "-m", "tests.faults.writes.launcher"]
LEASE_SECONDS = 5  # the shortest that the gateway takes


async def _do_nothing(*arguments):
    return None


class _GrantedToAll(Hold):
    note = ""
    write_note = release = _do_nothing

    async def renew(self):
        self.expires = clock.now() + LEASE_SECONDS


async def _grant(store, name, wait_seconds):
    hold = _GrantedToAll()
    await hold.renew()
    return hold


# For each fix, the attributes to replace.
FIXES = {
    "client-check": [(caller, "check_caller_waits", _do_nothing)],
    "read-check": [(verify, "expected_digest", lambda bucket, info: None)],
    "locks": [(FileLockStore, "take", _grant), (EtcdLockStore, "take", _grant)],
}


def main(arguments):
    while arguments[0] in FIXES:
        for owner, name, stand_in in FIXES[arguments.pop(0)]:
            assert hasattr(owner, name), f"{owner} no longer has {name}"
            setattr(owner, name, stand_in)
    return cli.main(arguments)


if __name__ == "__main__":
    raise SystemExit(main(sys.argv[1:]))

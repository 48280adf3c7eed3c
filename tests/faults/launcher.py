"""`s3-gateway` with two things that the product must not have: a false proof, and a task count.

python -m tests.faults.launcher [--key-exists] serve --config FILE
"""

import asyncio
import gc
import signal
import sys
from pathlib import Path

from gateway import cli, logs
from gateway.store.uploads import proof

ROOT = Path(__file__).parents[2]
COMMAND = [sys.executable, "-m", "tests.faults.launcher"]
KEY_EXISTS = "--key-exists"


async def _key_exists(upload, attempt, info):
    return proof.Verdict.PROVEN if info else proof.Verdict.NOT_YET


def _log_vitals():
    gc.collect()
    logs.warning("vitals", tasks=len(asyncio.all_tasks()), objects=len(gc.get_objects()))


def main(arguments):
    if arguments[0] == KEY_EXISTS:
        proof.judge, arguments = _key_exists, arguments[1:]
    signal.signal(
        signal.SIGUSR1, lambda *_: asyncio.get_running_loop().call_soon_threadsafe(_log_vitals)
    )
    return cli.main(arguments)


if __name__ == "__main__":
    raise SystemExit(main(sys.argv[1:]))

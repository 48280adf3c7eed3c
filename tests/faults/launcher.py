"""`s3-gateway` with what only tests need: labelled calls, a task count, and missing safeguards.

python -m tests.faults.launcher [SAFEGUARD ...] serve --config FILE
"""

import asyncio
import gc
import signal
import sys
from pathlib import Path

from gateway import cli, logs
from tests.simulator.rig import tracing
from tests.simulator.rig.patching import replaced

ROOT = Path(__file__).parents[2]
COMMAND = [sys.executable, "-m", "tests.faults.launcher"]


def _log_vitals():
    gc.collect()
    logs.warning("vitals", tasks=len(asyncio.all_tasks()), objects=len(gc.get_objects()))


def main(arguments):
    own = arguments.index("serve")
    signal.signal(
        signal.SIGUSR1, lambda *_: asyncio.get_running_loop().call_soon_threadsafe(_log_vitals)
    )
    patches = tracing.patches()
    if own:  # imported only now, since an earlier release has other modules
        from tests.simulator.rig import safeguards

        patches += safeguards.patches(arguments[:own])
    with replaced(*patches):
        return cli.main(arguments[own:])


if __name__ == "__main__":
    raise SystemExit(main(sys.argv[1:]))

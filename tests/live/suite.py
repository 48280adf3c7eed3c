"""Runs tests/behaviour in a process that gets neither the user's signals nor their secrets."""

import asyncio
import json
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
ORDERS_VARIABLE = "LIVE_ORDERS"
RESULT_MARK = "live-result "
_LONGEST_LINE = 2**24


class Result(NamedTuple):
    test: str
    outcome: str  # passed, failed, limit or not applicable
    detail: str = ""
    start: float = 0
    stop: float = 0


class SuiteError(Exception):
    """pytest itself has failed, as opposed to some tests."""


async def run_suite(orders, only, folder, on_result):
    """`orders` are for plugin.py. Cancelling this ends the tests at once."""
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", "pytest", "tests/behaviour", "-k", only, "-m", ""),
        *("-p", "tests.live.plugin", "-p", "no:cacheprovider", f"--basetemp={folder / 'tests'}"),
        *("--quiet", "--tb=short", "--show-capture=no", "--no-summary"),
        cwd=ROOT,
        env={"PATH": os.defpath, "HOME": str(folder), ORDERS_VARIABLE: json.dumps(orders)},
        stdin=asyncio.subprocess.DEVNULL,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.STDOUT,
        limit=_LONGEST_LINE,
        start_new_session=True,
    )
    output = []
    try:
        async for line in process.stdout:
            text, _, result = line.decode(errors="replace").partition(RESULT_MARK)
            if result:
                on_result(Result(*json.loads(result)))
            else:
                output.append(text)
        status = await process.wait()
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()
    if status == 5:
        raise SuiteError("No test that applies to this bucket matches ONLY.")
    if status not in (0, 1):
        raise SuiteError(f"pytest ended with status {status}:\n{''.join(output[-40:]).strip()}")

"""`make test-live`: the behaviour suite on somebody's own account. See docs/stores.md."""

import argparse
import asyncio
import sys
import tempfile
from pathlib import Path

from gateway.config.document import ConfigError
from tests.live.run import CANNOT_START, INTERRUPTED, run
from tests.live.settings import plan_run
from tests.stores.limits import LIMITS

USAGE = "make test-live CONFIG=FILE BUCKET=NAME [REPORT=FILE] [STORE=NAME] [ONLY=WORDS]"


def _arguments():
    parser = argparse.ArgumentParser(usage=USAGE)
    for name in ("config", "bucket", "report", "store", "only"):
        parser.add_argument(f"--{name}", default="")  # make passes an unset variable as empty
    given = parser.parse_args()
    if not given.config:
        raise ConfigError(f"CONFIG must name the gateway's settings file: {USAGE}")
    if not given.bucket:
        raise ConfigError(f"BUCKET must name an existing bucket, as clients call it: {USAGE}")
    if given.report and Path(given.report).resolve() == Path(given.config).resolve():
        raise ConfigError("REPORT must not be the settings file")
    if given.store and given.store not in LIMITS:
        raise ConfigError(f"STORE must be one of: {', '.join(LIMITS)}")
    return given


def _writable(path):
    """Found out now, and not after the run."""
    try:
        path.open("a").close()
    except OSError as error:
        raise ConfigError(f"{path}: the report cannot be written: {error.strerror}") from None
    return path


def main():
    try:
        given = _arguments()
        with tempfile.TemporaryDirectory(prefix="s3-gateway-live-") as folder:
            plan = plan_run(Path(given.config).expanduser(), given.bucket, Path(folder))
            report = _writable(Path(given.report or "live-report.txt").expanduser())
            return asyncio.run(run(plan, report, given.store, given.only))
    except ConfigError as error:
        print(f"test-live: {error}", file=sys.stderr)
        return CANNOT_START
    except KeyboardInterrupt:  # before anything was written
        return INTERRUPTED


sys.exit(main())

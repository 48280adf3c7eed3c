"""For the tests of `make test-live`: an account with data of its own, and the command."""

import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import yaml

from tests.live.suite import ROOT
from tests.support.place import Place
from tests.support.stack import gateway_settings

COMMAND = [sys.executable, "-m", "tests.live"]
# The virtual environment that runs these tests stands as it is.
MAKE = ["make", "--silent", "--old-file=.venv/.packages", f"BIN={Path(sys.executable).parent}"]
_TABLES = ("buckets", "versions", "uploads", "parts")


class Customer:
    """Has a running gateway, and a bucket with objects, an open upload and their records."""

    def __init__(self, lab, dialect, versioning=()):
        self.folder, self.vendor = lab.folder, lab.vendor(dialect, proxied=True)
        self.gateway = lab.gateway(self.vendor)
        self.bucket = self.gateway.new_bucket()
        self.config, self.report = self.folder / "gateway.yaml", self.folder / "report.txt"
        place = Place(self.gateway.s3, self.gateway.raw, self.bucket)
        for status in (None, *versioning):
            if status:
                wanted = {"Status": status}
                place.s3.put_bucket_versioning(Bucket=self.bucket, VersioningConfiguration=wanted)
            for name in ("k", "gone", "s3-gateway-live-0123456789abcdef/of another run"):
                place.put(name, Metadata={"a": "b"})
            place.delete("gone")
            place.upload("whole", ChecksumAlgorithm="CRC32").put(1, b"x").complete()
            place.upload("open").put(1, b"x")
        lab.settle()
        self.configure()

    def configure(self, backend=None, **settings):
        backends = {"main": backend or self.vendor.backend()}
        # The port is taken, as it is while their gateway runs.
        listen = self.gateway.url.removeprefix("http://")
        self.config.write_text(
            yaml.safe_dump(gateway_settings(backends, listen=listen, **settings))
        )

    def holdings(self):
        """Every row of the emulator's index. It is copied, since the emulator keeps it locked."""
        with tempfile.TemporaryDirectory() as folder:
            for file in self.vendor.emulator.data.glob("index.sqlite3*"):
                shutil.copy(file, folder)
            with closing(sqlite3.connect(f"{folder}/index.sqlite3")) as index:
                rows = {name: set(index.execute(f"SELECT * FROM {name}")) for name in _TABLES}
        assert all(rows.values())
        return rows

    def command(self, by_make=False, **given):
        given = {"config": self.config, "bucket": self.bucket, "report": self.report} | given
        if by_make:
            return [*MAKE, "test-live", *(f"{name.upper()}={given[name]}" for name in given)]
        return [*COMMAND, *(f"--{name}={given[name]}" for name in given)]

    def run(self, **given):
        """The exit status, and all that was printed."""
        with started(self.command(**given)) as process:
            return finish(process)


@contextmanager
def started(command):
    """In a process group of its own, as a shell would start it."""
    environment = {name: value for name, value in os.environ.items() if name != "MAKEFLAGS"}
    with subprocess.Popen(
        command,
        cwd=ROOT,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        process_group=0,
    ) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def finish(process):
    output = process.stdout.read()
    return process.wait(), output


def read_until(process, words):
    shown = ""
    while words not in shown:
        line = process.stdout.readline()
        assert line, shown
        shown += line

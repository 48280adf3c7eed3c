"""The earlier release that the gateway is compared with."""

import io
import subprocess
import sys
import tarfile
from pathlib import Path

from bench import servers

RELEASE = "a87d915"


def check_out(commit: str, folder: Path) -> None:
    command = ["git", "archive", commit, "gateway"]
    try:
        archive = subprocess.check_output(command, cwd=servers.ROOT)
    except (OSError, subprocess.CalledProcessError):
        raise SystemExit(
            f"the benchmark needs git, and a clone that has commit {commit}. "
            "In a shallow clone, run: git fetch --unshallow"
        ) from None
    with tarfile.open(fileobj=io.BytesIO(archive)) as source:
        source.extractall(folder, filter="data")
    # If the installed package came first, today's code would be compared with itself.
    command = [sys.executable, "-c", "import gateway; print(gateway.__file__)"]
    found = subprocess.check_output(command, cwd=folder, env={}, text=True).strip()
    if not Path(found).is_relative_to(folder.resolve()):
        raise SystemExit(f"a process in the checkout of {commit} runs {found}")

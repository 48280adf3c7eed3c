"""Small GETs, side by side with an earlier release."""

import io
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from bench import servers, throughput
from bench.rig import Rig, Rounds

RELEASE = "a87d915"


def check_out(commit: str, folder: Path) -> None:
    command = ["git", "archive", commit, "gateway"]
    try:
        archive = subprocess.check_output(command, cwd=servers.ROOT)
    except (OSError, subprocess.CalledProcessError):
        raise SystemExit(
            f"the group `release` needs git, and a clone that has commit {commit}. "
            "In a shallow clone, run: git fetch --unshallow"
        ) from None
    with tarfile.open(fileobj=io.BytesIO(archive)) as source:
        source.extractall(folder, filter="data")
    # If the installed package came first, today's code would be compared with itself.
    command = [sys.executable, "-c", "import gateway; print(gateway.__file__)"]
    found = subprocess.check_output(command, cwd=folder, env={}, text=True).strip()
    if not Path(found).is_relative_to(folder.resolve()):
        raise SystemExit(f"a process in the checkout of {commit} runs {found}")


def release(rig: Rig) -> Rounds:
    checkout = Path(tempfile.mkdtemp(dir=rig.folder))
    check_out(RELEASE, checkout)
    # Both get only keys and addresses, since the release refuses settings that it does not know.
    with (
        servers.gateway(rig.folder, rig.static, "oss") as today,
        servers.gateway(rig.folder, rig.static, "oss", source=checkout) as earlier,
    ):
        gateways = {"today": today, "release": earlier}
        drivers = dict.fromkeys(gateways, throughput.small_gets(rig))
        yield from throughput.side_by_side(rig, "release_get", gateways, drivers)
        for gateway in gateways.values():
            throughput.check_refuses_damage(gateway)

"""scripts/install-debian, in a folder that stands for the root and with stand-ins for apt."""

import os
import subprocess
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[1] / "scripts" / "install-debian"
WANTS = "etc/systemd/system/multi-user.target.wants"
PROGRAMS = {
    "sudo": 'exec "$@"',
    "update-rc.d": 'echo "$@" >> "$DPKG_ROOT/update-rc.d.log"',
    "apt-get": f"""
        [ "$1" = install ] || exit 0
        cd "$DPKG_ROOT"
        usr/sbin/policy-rc.d; echo $? > policy.log
        ln -s /nowhere {WANTS}/other-name.target
        ln -s /nowhere etc/rc2.d/S01old-style
        exit "$APT_STATUS"
    """,
}


@pytest.mark.parametrize("status", [0, 100], ids=["installed", "failed"])
def test_no_new_service_is_started_or_left_enabled(tmp_path, status):
    for folder in (WANTS, "etc/rc2.d", "usr/sbin", "bin"):
        (tmp_path / folder).mkdir(parents=True)
    for link in (f"{WANTS}/theirs.service", "etc/rc2.d/S01theirs"):
        (tmp_path / link).symlink_to("/nowhere")
    for name, text in PROGRAMS.items():
        (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / "bin" / name).chmod(0o755)
    environment = {
        "PATH": f"{tmp_path / 'bin'}:{os.environ['PATH']}",
        "DPKG_ROOT": str(tmp_path),
        "APT_STATUS": str(status),
    }

    assert subprocess.run([SCRIPT, "no-such-package"], env=environment).returncode == status
    assert (tmp_path / "policy.log").read_text() == "101\n"
    assert os.listdir(tmp_path / "usr/sbin") == []
    assert os.listdir(tmp_path / WANTS) == ["theirs.service"]
    assert (tmp_path / "update-rc.d.log").read_text() == "old-style disable\n"

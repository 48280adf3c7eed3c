"""A description of what a run was made on."""

import platform
import re
import subprocess
from importlib.metadata import version
from pathlib import Path

import psutil

from bench.servers import BIN, nginx_binary


def describe() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    nginx = subprocess.run([nginx_binary(), "-v"], capture_output=True, text=True, check=True)
    rclone = subprocess.check_output([BIN / "rclone", "version"], text=True)
    etcd = subprocess.check_output([BIN / "etcd", "--version"], text=True)
    return (
        f"{psutil.cpu_count()} cores ({model[1] if model else platform.machine()}) with "
        f"Linux {'.'.join(platform.release().split('.')[:2])}, "
        f"{platform.python_implementation()} {platform.python_version()}, "
        f"aiohttp {version('aiohttp')}, nginx {nginx.stderr.partition('/')[2].split()[0]}, "
        f"etcd {etcd.split()[2]} and "
        f"rclone {rclone.split()[1].removeprefix('v').removesuffix('-DEV')}"
    )

"""`s3-gateway` as a real process, for tests that signal, kill or measure it."""

import json
import socket
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

import yaml
from prometheus_client import REGISTRY
from prometheus_client.parser import text_string_to_metric_families

from tests.support.stack import Endpoint

BIN = Path(sys.executable).parent
COMMAND = [sys.executable, "-m", "gateway"]


def free_port():
    """A port that refuses connections until a server is told to listen on it.

    It stays bound until the tests end, or Linux could hand it out again: to the next caller, or to
    another worker while its server is down. A server gets in by SO_REUSEADDR, which they all set.
    """
    holder = socket.socket()
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    port = holder.getsockname()[1]
    holder.detach()
    return port


def wait_until(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"{condition} did not come true in {seconds} s"
        time.sleep(0.02)
    return value


def _total(families, name, labels):
    return sum(
        each.value
        for family in families
        for each in family.samples
        if each.name == name and labels.items() <= each.labels.items()
    )


def sample(exposition, name, **labels):
    """The sum of the series with this name and at least these labels."""
    lines = (line for line in exposition.splitlines(keepends=True) if line.startswith(name))
    return _total(text_string_to_metric_families("".join(lines)), name, labels)


def sample_here(name, **labels):
    """Of the gateways in this process. Their other metrics grow with each test's backends."""
    return _total(REGISTRY.restricted_registry([name]).collect(), name, labels)


class GatewayProcess(Endpoint):
    """Keeps its ports and its log file when it is started again."""

    def __init__(self, folder, settings, command=COMMAND, **popen):
        port, admin_port = free_port(), free_port()
        super().__init__(f"{'https' if 'tls' in settings else 'http'}://127.0.0.1:{port}")
        self.admin_url = f"http://127.0.0.1:{admin_port}"
        self.config = folder / f"gateway-{port}.yaml"
        self.log_file = folder / f"gateway-{port}.log"
        listens = {"listen": f"127.0.0.1:{port}", "admin_listen": f"127.0.0.1:{admin_port}"}
        self.config.write_text(yaml.safe_dump(settings | listens))
        self._command, self._popen = [*command, "serve", "--config", str(self.config)], popen
        self.process = None

    def start(self):
        with self.log_file.open("ab") as log:
            self.process = subprocess.Popen(self._command, **{"stderr": log} | self._popen)
        wait_until(lambda: self.process.poll() is not None or self.is_ready())
        assert self.process.poll() is None, self.log_file.read_text()
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        return self.start()

    def __exit__(self, *raised):
        self.kill()

    def admin(self, path):
        with urllib.request.urlopen(self.admin_url + path, timeout=10) as response:
            return response.read().decode()

    def is_ready(self):
        try:
            return bool(self.admin("/readyz"))
        except OSError:
            return False

    def metric(self, name, **labels):
        return sample(self.admin("/metrics"), name, **labels)

    def log_lines(self):
        return [json.loads(line) for line in self.log_file.read_text().splitlines()]

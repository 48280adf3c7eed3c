"""What these tests share: Kubernetes volumes, certificates, held vendor calls and load."""

import asyncio
import secrets
import shutil
import socket
import ssl
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace

from tests.support.process import wait_until
from tests.support.proxy import Proxy
from tests.support.stack import listen


def project(folder, files):
    """Writes or updates a volume as the kubelet does: a new folder, then one symlink swap."""
    folder.mkdir(parents=True, exist_ok=True)
    version, current = folder / f"..{secrets.token_hex(4)}", folder / "..data"
    previous = current.resolve() if current.exists() else None
    version.mkdir()
    for name, text in files.items():
        (version / name).write_text(text)
    (folder / "..data_tmp").symlink_to(version.name)
    (folder / "..data_tmp").replace(current)
    for name in files:
        if not (folder / name).is_symlink():
            (folder / name).symlink_to(f"..data/{name}")
    if previous:
        shutil.rmtree(previous)


def tls_secret(authority):
    issued = authority.issue_cert("127.0.0.1")
    return {
        "tls.crt": issued.cert_chain_pems[0].bytes().decode(),
        "tls.key": issued.private_key_pem.bytes().decode(),
    }


def listener_tls(folder, authority):
    """The `tls` settings for a certificate that is mounted at `folder`."""
    project(folder, tls_secret(authority))
    return {"cert_file": str(folder / "tls.crt"), "key_file": str(folder / "tls.key")}


def behind_tls(lab, vendor, authority, *names):
    """Backend settings for the vendor behind a certificate for `names`."""
    context, listener = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH), listen()
    authority.issue_cert(*names).configure_cert(context)
    lab.loop.enter(Proxy(vendor.address).serving(listener, context))
    secured = replace(vendor, proxy_address=f"127.0.0.1:{listener.getsockname()[1]}")
    return secured.backend(endpoint=f"https://{vendor.dialect}.test")


class Gate:
    """Holds the matching calls to a vendor until it is opened."""

    def __init__(self, proxy, matches):
        self._open, self.waiting = threading.Event(), 0
        proxy.on(matches, self._hold)

    async def _hold(self, exchange):
        self.waiting += 1
        while not self._open.is_set():
            await asyncio.sleep(0.02)
        return await exchange.forward()

    def open(self):
        self._open.set()


def is_listening(address):
    with socket.socket() as probe:
        return probe.connect_ex(address) == 0


def stop(gateway):
    """Sends SIGTERM and returns once the gateway takes no new connection."""
    gateway.process.terminate()
    wait_until(lambda: not is_listening(gateway.raw.address))


def events(gateway, event, **fields):
    wanted = {"event": event, **fields}.items()
    return [line for line in gateway.log_lines() if wanted <= line.items()]


def installed(name):
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin")
    assert path, f"{name} is not installed; `make test-slow` installs it"
    return path


def nginx_command(folder, site):
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    scratch = "".join(f"{kind}_temp_path {folder}/{kind};" for kind in kinds)
    (folder / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {folder}/nginx.pid; error_log stderr;"
        f"events {{}} http {{ access_log off; {scratch} {site} }}"
    )
    return [installed("nginx"), "-e", "stderr", "-c", folder / "nginx.conf"]


@contextmanager
def serving(command, port):
    """Runs a server until the block ends."""
    with subprocess.Popen(command) as process:
        try:
            wait_until(lambda: process.poll() is not None or is_listening(("127.0.0.1", port)))
            assert process.poll() is None
            yield
        finally:
            process.terminate()


@contextmanager
def repeating(*jobs):
    """Runs each job over and over in a thread of its own. A job's failure fails the block."""
    done = threading.Event()

    def repeat(job):
        while not done.is_set():
            job()

    with ThreadPoolExecutor(len(jobs)) as pool:
        running = [pool.submit(repeat, job) for job in jobs]
        try:
            yield
        finally:
            done.set()
            for each in running:
                each.result()

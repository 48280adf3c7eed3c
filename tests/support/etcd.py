"""A real etcd on loopback: `with Etcd(folder) as etcd`, then `locks: {etcd: etcd.settings}`."""

import json
import os
import signal
import ssl
import subprocess
import urllib.request
from pathlib import Path

import trustme

from tests.support.process import BIN, free_port, wait_until

USER, PASSWORD, ROOT_PASSWORD = "gateway", "etcd-pass-4f1c", "root-pass-9b2e"


class Member:
    """One process. Keeps its ports and its data when it is started again."""

    def __init__(self, folder, name, scheme, config_file):
        self.name, self.process, self.flags = name, None, []
        self.url = f"{scheme}://127.0.0.1:{free_port()}"
        self.peer_url = f"http://127.0.0.1:{free_port()}"
        self.data, self.log_file = folder / name, folder / f"{name}.log"
        self.config_file = folder / f"{name}.yaml" if config_file else None

    def launch(self):
        if self.is_running():
            return
        flags = [
            f"--name={self.name}",
            f"--data-dir={self.data}",
            f"--listen-client-urls={self.url}",
            f"--advertise-client-urls={self.url}",
            f"--listen-peer-urls={self.peer_url}",
            f"--initial-advertise-peer-urls={self.peer_url}",
            *self.flags,
        ]
        if self.config_file:
            lines = (flag.removeprefix("--").replace("=", ": ", 1) for flag in flags)
            self.config_file.write_text("\n".join(lines))
            flags = [f"--config-file={self.config_file}"]
        command = [BIN / "etcd", *flags]
        with self.log_file.open("ab") as log:
            self.process = subprocess.Popen(command, stdout=log, stderr=log, env={})

    def is_running(self):
        return self.process is not None and self.process.poll() is None

    def end(self, how=signal.SIGKILL):
        if self.is_running():
            self.process.send_signal(how)
            self.resume()
            self.process.wait()

    def pause(self):
        self.process.send_signal(signal.SIGSTOP)
        os.waitpid(self.process.pid, os.WUNTRACED)

    def resume(self):
        self.process.send_signal(signal.SIGCONT)


class Etcd:
    """`tls` also demands a client certificate; `auth` makes a user who has only the prefix.

    With `config_file`, the flags go into a file. That works only without `tls`.
    """

    def __init__(self, folder, members=1, tls=False, auth=False, flags=(), config_file=False):
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        scheme = "https" if tls else "http"
        self.members = [
            Member(self.folder, f"etcd{n}", scheme, config_file) for n in range(members)
        ]
        self.urls = [member.url for member in self.members]
        self.url = self.urls[0]
        self.settings = {"endpoints": self.urls}
        self._context, self._needs_users = None, auth
        peers = ",".join(f"{member.name}={member.peer_url}" for member in self.members)
        flags = [f"--initial-cluster={peers}", "--log-level=warn", "--bcrypt-cost=4", *flags]
        if members == 1:  # starts sooner, and grants leases as short as a second
            flags += ["--heartbeat-interval=20", "--election-timeout=200"]
        if tls:
            flags += self._make_certificates()
        if auth:
            self.settings |= {"user": USER, "password": PASSWORD}
        for member in self.members:
            member.flags = flags

    def start(self):
        for member in self.members:
            member.launch()
        for member in self.members:
            wait_until(lambda member=member: self._is_ready(member), 60)
        if self._needs_users:
            self.enable_auth()
        return self

    def stop(self):
        for member in self.members:
            member.end(signal.SIGTERM)

    def kill(self):
        for member in self.members:
            member.end()

    def restart(self):
        self.kill()
        return self.start()

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.kill()
            raise

    def __exit__(self, *raised):
        self.kill()

    def call(self, method, request, url=None, token=None):
        headers = {"Authorization": token} if token else {}
        target = f"{url or self.url}/v3/{method}"
        post = urllib.request.Request(target, json.dumps(request).encode(), headers)
        with urllib.request.urlopen(post, timeout=10, context=self._context) as response:
            return json.load(response)

    def leader(self):
        def find():
            for member in filter(Member.is_running, self.members):
                status = self.call("maintenance/status", {}, member.url)
                if status.get("leader") == status["header"]["member_id"]:
                    return member
            return None

        return wait_until(find)

    def enable_auth(self):
        self._needs_users = False
        # In base64, from "/s3-gateway/" up to "/s3-gateway0".
        keys = {"key": "L3MzLWdhdGV3YXkv", "range_end": "L3MzLWdhdGV3YXkw"}
        for name, password in (("root", ROOT_PASSWORD), (USER, PASSWORD)):
            self.call("auth/user/add", {"name": name, "password": password})
            self.call("auth/role/add", {"name": name})
            self.call("auth/user/grant", {"user": name, "role": name})
        self.call("auth/role/grant", {"name": USER, "perm": keys | {"permType": "READWRITE"}})
        self.call("auth/enable", {})

    def _is_ready(self, member):
        assert member.is_running(), member.log_file.read_text()
        try:
            url = f"{member.url}/health"
            with urllib.request.urlopen(url, timeout=5, context=self._context) as response:
                return json.load(response)["health"] == "true"
        except OSError:
            return False

    def _make_certificates(self):
        self.authority = trustme.CA()
        ca, server, cert, key = (
            self.folder / f"{name}.pem" for name in ("ca", "server", "client", "client-key")
        )
        self.authority.cert_pem.write_to_path(ca)
        self.authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(server)
        client = self.authority.issue_cert("gateway.test")
        client.cert_chain_pems[0].write_to_path(cert)
        client.private_key_pem.write_to_path(key)
        self.settings |= {"ca_file": str(ca), "cert_file": str(cert), "key_file": str(key)}
        self._context = ssl.create_default_context(cafile=ca)
        self._context.load_cert_chain(cert, key)
        return [
            f"--cert-file={server}",
            f"--key-file={server}",
            f"--trusted-ca-file={ca}",
            "--client-cert-auth",
        ]

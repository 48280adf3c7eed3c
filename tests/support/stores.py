"""Real S3 stores on loopback: `with running("minio", folder) as store`, then `store.backend()`."""

import json
import os
import secrets
import shutil
import socket
import subprocess
import uuid
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

from botocore.exceptions import BotoCoreError, ClientError

from tests.support.clients import NO_RETRIES, RawClient, boto_client
from tests.support.process import BIN, free_port, wait_until
from tests.support.stack import VENDOR_ACCESS_KEY, VENDOR_SECRET_KEY, backend_settings

HOST = "127.0.0.1"
# What a gateway in front of each store must be told. docs/stores.md shows the same.
SETTINGS = {
    "ceph": {"honours_conditions": False},
    "minio": {"honours_conditions": False},
    "seaweedfs": {"sorts_listings": False},
    "rclone": {"honours_conditions": False, "sorts_listings": False},
}
STORES = tuple(SETTINGS)


def needs_locks(name):
    """Only locks give conditional writes on a store that cannot be trusted with them."""
    return SETTINGS[name].get("honours_conditions") is False


def program(name):
    """The virtual environment's copy is preferred, since its version is pinned."""
    found = shutil.which(name, path=BIN) or shutil.which(name)
    if not found:
        raise FileNotFoundError(f"{name} is not in {BIN} or on PATH; `make test-stores` gets it")
    return found


class Processes:
    """The programs of one store. They share a folder, a log file and a bare environment."""

    def __init__(self, folder):
        self.folder, self.log_file, self._servers = folder, folder / "output.log", []
        # Nothing is inherited, so that no store finds the user's own keys or settings.
        self.environment = {"PATH": os.environ["PATH"], "HOME": str(folder)}

    def run(self, name, *arguments):
        """Runs a step of the set-up to its end."""
        process = self._launch(name, arguments)
        try:
            assert process.wait(120) == 0, f"{name} failed:\n{self.log_tail()}"
        finally:
            process.kill()

    def serve(self, name, *arguments):
        self._servers.append(self._launch(name, arguments))

    def check_alive(self):
        for server in self._servers:
            assert server.poll() is None, f"{server.args} has ended:\n{self.log_tail()}"

    def log_tail(self):
        return self.log_file.read_text(errors="replace")[-4000:]

    def kill(self):
        for server in self._servers:
            server.kill()
        for server in self._servers:
            server.wait()

    def _launch(self, name, arguments):
        # With --pdeathsig, Linux ends the store even if the tests are killed outright.
        command = [program("setpriv"), "--pdeathsig=KILL", program(name), *map(str, arguments)]
        with self.log_file.open("ab") as log:
            return subprocess.Popen(
                command,
                cwd=self.folder,
                env=self.environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )


def _start_ceph(processes, port):
    """A monitor, a storage daemon in memory and radosgw. Telemetry would need a manager."""
    folder, cluster, monitor = processes.folder, uuid.uuid4(), f"v2:{HOST}:{free_port()}"
    for name in ("mon", "osd", "run"):
        (folder / name).mkdir()
    options = {
        "fsid": cluster,
        "mon_host": monitor,
        "public_addr": HOST,
        "cluster_addr": HOST,
        **{f"auth_{party}_required": "none" for party in ("cluster", "service", "client")},
        "ms_mon_client_mode": "crc",
        **dict.fromkeys(("run_dir", "crash_dir", "rgw_data"), folder / "run"),
        "admin_socket": '""',  # its path could be too long for a socket
        "log_file": folder / "$name.log",
        "mon_cluster_log_file": folder / "cluster.log",
        "mon_data": folder / "mon",
        "mon_data_avail_crit": 1,
        "mon_allow_pool_size_one": "true",
        "osd_data": folder / "osd",
        "osd_objectstore": "memstore",
        "memstore_device_bytes": 4 * 10**9,
        "osd_pool_default_size": 1,
        "osd_pool_default_pg_num": 4,
        "osd_pool_default_pgp_num": 4,
        "osd_pool_default_pg_autoscale_mode": "off",
        "osd_crush_chooseleaf_type": 0,
        "rgw_frontends": f"beast endpoint={HOST}:{port}",
        "rgw_thread_pool_size": 32,
        "rgw_crypt_require_ssl": "false",
    }
    lines = ["[global]", *(f"{name} = {value}" for name, value in options.items())]
    (folder / "ceph.conf").write_text("\n".join(lines) + "\n")
    processes.environment["CEPH_CONF"] = str(folder / "ceph.conf")

    processes.run("monmaptool", "--create", "--fsid", cluster, "--addv", "a", f"[{monitor}]", "map")
    processes.run("ceph-mon", "--id=a", "--mkfs", "--monmap=map")
    processes.serve("ceph-mon", "--id=a", "--foreground", f"--public-addr={monitor}")
    processes.run("ceph", "osd", "create")
    processes.run("ceph-osd", "--id=0", "--mkfs")
    processes.serve("ceph-osd", "--id=0", "--foreground")
    processes.run(
        *("radosgw-admin", "user", "create", "--uid=tests", "--display-name=tests"),
        "--max-buckets=0",
        f"--access-key={VENDOR_ACCESS_KEY}",
        f"--secret-key={VENDOR_SECRET_KEY}",
    )
    processes.serve("radosgw", "--name=client.rgw", "--foreground")


def _start_minio(processes, port):
    processes.environment |= {
        "MINIO_ROOT_USER": VENDOR_ACCESS_KEY,
        "MINIO_ROOT_PASSWORD": VENDOR_SECRET_KEY,
        **dict.fromkeys(("MINIO_UPDATE", "MINIO_CALLHOME_ENABLE", "MINIO_BROWSER"), "off"),
    }
    data = processes.folder / "data"
    data.mkdir()
    processes.serve("minio", "server", "--quiet", f"--address={HOST}:{port}", data)


def _start_seaweedfs(processes, port):
    identity = {
        "name": "tests",
        "credentials": [{"accessKey": VENDOR_ACCESS_KEY, "secretKey": VENDOR_SECRET_KEY}],
        "actions": ["Admin", "List", "Read", "Tagging", "Write"],
    }
    (processes.folder / "identities.json").write_text(json.dumps({"identities": [identity]}))
    # By default each new bucket would reserve seven volumes.
    (processes.folder / "master.toml").write_text("[master.volume_growth]\ncopy_1 = 1\n")
    flags = {"dir": ".", "ip": HOST, "ip.bind": HOST, "master.telemetry": "false"}
    for server in ("master", "volume", "filer", "s3"):
        flags[f"{server}.port"] = port if server == "s3" else free_port()
        flags[f"{server}.port.grpc"] = free_port()
    flags |= {"master.volumeSizeLimitMB": 256, "volume.max": 3000, "volume.preStopSeconds": 0}
    flags |= {"filer": "true", "s3": "true", "s3.config": "identities.json"}
    # Catalogue servers on fixed ports. Which of them exist depends on the release.
    usage = subprocess.run([program("weed"), "server", "-h"], capture_output=True, text=True)
    for name in ("s3.port.iceberg", "s3.port.lance"):
        if name in usage.stdout + usage.stderr:
            flags[name] = 0
    processes.serve("weed", "server", *(f"-{name}={value}" for name, value in flags.items()))


def _start_rclone(processes, port):
    (processes.folder / "data").mkdir()
    processes.serve(
        *("rclone", "serve", "s3", "data", f"--config={os.devnull}", "--cache-dir=cache"),
        f"--addr={HOST}:{port}",
        f"--auth-key={VENDOR_ACCESS_KEY},{VENDOR_SECRET_KEY}",
    )


_STARTERS = {
    "ceph": _start_ceph,
    "minio": _start_minio,
    "seaweedfs": _start_seaweedfs,
    "rclone": _start_rclone,
}


@dataclass
class Store:
    """A running store. `s3` and `raw` reach it directly, with no gateway between."""

    name: str
    port: int

    @property
    def address(self):
        return f"{HOST}:{self.port}"

    @property
    def url(self):
        return f"http://{self.address}"

    def backend(self, **more):
        """An entry for the `backends` section of a gateway's settings."""
        return backend_settings("s3", self.address, **SETTINGS[self.name] | more)

    @cached_property
    def s3(self):
        return boto_client(self.url, VENDOR_ACCESS_KEY, VENDOR_SECRET_KEY, retries=NO_RETRIES)

    @property
    def raw(self):
        return RawClient(self.url, VENDOR_ACCESS_KEY, VENDOR_SECRET_KEY)

    def new_bucket(self):
        name = f"b{secrets.token_hex(5)}"
        self.s3.create_bucket(Bucket=name)
        return name

    def takes_writes(self):
        """A store answers some time before it can keep an object."""
        where = {"Bucket": "warm-up", "Key": "k"}
        try:
            socket.create_connection((HOST, self.port), 1).close()
            if not self.s3.list_buckets().get("Buckets"):
                self.s3.create_bucket(Bucket=where["Bucket"])
            self.s3.put_object(**where, Body=bytes(100_000))
        except (OSError, BotoCoreError, ClientError):
            return False
        self.s3.delete_object(**where)
        self.s3.delete_bucket(Bucket=where["Bucket"])
        return True


@contextmanager
def running(name, folder):
    """Starts the named store, with its files under `folder`, and kills it at the end."""
    home = folder / f"{name}-{secrets.token_hex(4)}"
    home.mkdir(parents=True)
    store, processes = Store(name, free_port()), Processes(home)

    def is_ready():
        processes.check_alive()
        return store.takes_writes()

    try:
        _STARTERS[name](processes, store.port)
        wait_until(is_ready, 120)
        yield store
    finally:
        processes.kill()

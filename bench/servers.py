"""The programs under test, each pinned to one core, and the upstreams on the other."""

import os
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path

import psutil
import yaml

ACCESS_KEY, SECRET_KEY = "bench", "bench-secret"
KIB, MIB = 1024, 1024**2
OBJECTS = {"4k": 4 * KIB, "64m": 64 * MIB, "200m": 200 * MIB, "2g": 2048 * MIB}
REGIONS = {"cos": "ap-beijing", "oss": "cn-hangzhou", "jss": "cn-north-1"}
LOAD_CORE, PROXY_CORE = sorted(os.sched_getaffinity(0))[:2]

_BIN = Path(sys.executable).parent
_DATE = "2026-01-01T00:00:00.000Z"


@dataclass
class Server:
    port: int
    process: psutil.Process

    def cpu_seconds(self) -> float:
        family = [self.process, *self.process.children(recursive=True)]
        return sum(sum(member.cpu_times()[:2]) for member in family)

    def peak_megabytes(self) -> float:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


Started = AbstractContextManager[Server]


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


@contextmanager
def _running(command: list[str], port: int, core: int, folder: Path) -> Iterator[Server]:
    log = folder / f"{port}.log"
    environment = {"PATH": os.defpath, "HOME": str(folder), "AWS_EC2_METADATA_DISABLED": "true"}
    with log.open("wb") as output:
        process = subprocess.Popen(
            command,
            stdout=output,
            stderr=output,
            env=environment,
            preexec_fn=lambda: os.sched_setaffinity(0, {core}),
        )
    try:
        for _ in range(600):
            with socket.socket() as probe:
                if process.poll() is not None or probe.connect_ex(("127.0.0.1", port)) == 0:
                    break
            time.sleep(0.05)
        if process.poll() is not None:
            raise SystemExit(f"{command[0]} did not start:\n{log.read_text()}")
        yield Server(port, psutil.Process(process.pid))
    except SystemExit:
        print(*log.read_text().splitlines()[-5:], sep="\n", file=sys.stderr)
        raise
    finally:
        process.kill()
        process.wait()


def _nginx(folder: Path, core: int, server: str, upstreams: str = "") -> Started:
    port = _free_port()
    config = folder / f"nginx-{port}.conf"
    scratch = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    config.write_text(f"""
        daemon off; master_process off; pid {folder}/{port}.pid; error_log stderr;
        events {{ worker_connections 4096; }}
        http {{
            access_log off; keepalive_requests 100000000; client_max_body_size 0;
            {" ".join(f"{name}_temp_path {folder}/{name};" for name in scratch)}
            {upstreams}
            server {{ listen 127.0.0.1:{port}; {server} }}
        }}""")
    binary = shutil.which("nginx", path=f"{os.environ['PATH']}:/usr/sbin") or "nginx"
    return _running([binary, "-e", "stderr", "-c", str(config)], port, core, folder)


def static_upstream(folder: Path) -> Started:
    """Serves OBJECTS in both addressing styles, and the two listings that rclone asks for."""
    root = folder / "objects"
    (root / "bench").mkdir(parents=True)
    for name, size in OBJECTS.items():
        with (root / name).open("wb") as file:
            file.write(os.urandom(min(size, 64 * MIB)))
            file.truncate(size)
        (root / "bench" / name).hardlink_to(root / name)
    bucket = f"<Bucket><Name>bench</Name><CreationDate>{_DATE}</CreationDate></Bucket>"
    buckets = f"<ListAllMyBucketsResult><Buckets>{bucket}</Buckets></ListAllMyBucketsResult>"
    rows = "".join(
        f"<Contents><Key>{name}</Key><Size>{size}</Size><ETag>1-1</ETag>"
        f"<LastModified>{_DATE}</LastModified></Contents>"
        for name, size in OBJECTS.items()
    )
    server = f"""
        root {root}; sendfile on; open_file_cache max=16;
        location = / {{ return 200 '{buckets}'; }}
        location = /bench {{ return 200 '<ListBucketResult>{rows}</ListBucketResult>'; }}
        location /.s3-gateway/ {{ return 404 '{{"code":"NoSuchKey"}}'; }}"""
    return _nginx(folder, LOAD_CORE, server)


def scripted_upstream(folder: Path) -> Started:
    port = _free_port()
    return _running([sys.executable, "-m", "bench.vendor", str(port)], port, LOAD_CORE, folder)


def nginx_relay(folder: Path, upstream: Server) -> Started:
    pool = f"""upstream store {{
        server 127.0.0.1:{upstream.port}; keepalive 64; keepalive_requests 100000000;
    }}"""
    # Large buffers are nginx's best case; its default of 4 KiB would flatter the gateway.
    server = """
        client_body_buffer_size 256k;
        location / {
            proxy_pass http://store; proxy_http_version 1.1; proxy_set_header Connection "";
            proxy_buffering off; proxy_request_buffering off;
            proxy_buffer_size 256k; proxy_buffers 4 256k;
        }"""
    return _nginx(folder, PROXY_CORE, server, pool)


def rclone(folder: Path, upstream: Server) -> Started:
    port = _free_port()
    remote = (
        ":s3,provider=Other,access_key_id=a,secret_access_key=b,"
        f"endpoint='http://127.0.0.1:{upstream.port}':"
    )
    command = [str(_BIN / "rclone"), "serve", "s3", remote, "--use-server-modtime"]
    command += ["--addr", f"127.0.0.1:{port}", "--auth-key", f"{ACCESS_KEY},{SECRET_KEY}"]
    return _running(command, port, PROXY_CORE, folder)


def gateway(folder: Path, upstream: Server, dialect: str) -> Started:
    """With its shipped defaults: only keys and addresses are set."""
    port, keys = _free_port(), {"access_key": ACCESS_KEY, "secret_key": SECRET_KEY}
    backend = {
        "dialect": dialect,
        "region": REGIONS[dialect],
        "endpoint": f"http://{dialect}.test",
        "connect_to": f"127.0.0.1:{upstream.port}",
        **({"appid": "1250000000"} if dialect == "cos" else {}),
        **keys,
    }
    settings = {
        "listen": f"127.0.0.1:{port}",
        "admin_listen": f"127.0.0.1:{_free_port()}",
        "clients": [{**keys, "buckets": {"bench": "write"}}],
        "backends": {dialect: backend},
        "default_backend": dialect,
    }
    config = folder / f"gateway-{port}.yaml"
    config.write_text(yaml.safe_dump(settings))
    command = [sys.executable, "-m", "gateway", "serve", "--config", str(config)]
    return _running(command, port, PROXY_CORE, folder)

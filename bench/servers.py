"""The programs under test, each pinned to one core, and the upstreams on the other."""

import json
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from hashlib import md5
from pathlib import Path
from urllib.request import urlopen

import psutil
import yaml

from bench import certificates, payloads
from bench.certificates import ACCESS_KEY, SECRET_KEY
from gateway.names import RESERVED_PREFIX
from gateway.s3.model import Attributes
from gateway.store.metadata.in_records import record_of_put
from gateway.store.records.object_names import generation_at, name_for, stem_for

KIB, MIB = 1024, 1024**2
OBJECTS = {"4k": 4 * KIB, "4m": 4 * MIB, "64m": 64 * MIB, "200m": 200 * MIB, "2g": 2048 * MIB}
DAMAGED = "damaged"  # an object whose bytes do not fit its digests
REGIONS = {"cos": "ap-beijing", "oss": "cn-hangzhou", "jss": "cn-north-1"}
LOAD_CORE, PROXY_CORE = sorted(os.sched_getaffinity(0))[:2]

ROOT = Path(__file__).parent.parent
BIN = Path(sys.executable).parent
_KEYS = {"access_key": ACCESS_KEY, "secret_key": SECRET_KEY}
_DATE = "2026-01-01T00:00:00.000Z"
_OSS_HEADERS = {"x-oss-request-id": "5C3D9175B6FC201293AD4890", "x-oss-server-time": "3"}
_OSS_OBJECT_HEADERS = _OSS_HEADERS | {
    "x-oss-object-type": "Normal",
    "x-oss-storage-class": "Standard",
}


@dataclass
class Server:
    port: int
    process: psutil.Process
    log: Path

    def check_log(self) -> None:
        """A retry or a wait that ran out ends in a 200 too, and would spoil the figures."""
        if trouble := re.search(r'"level":"(warning|error)".*', self.log.read_text()):
            raise SystemExit(f"the gateway logged trouble: {trouble[0]}")

    def cpu_seconds(self) -> float:
        family = [self.process, *self.process.children(recursive=True)]
        # Linux's id for a process's CPU clock. /proc counts only in hundredths of a second.
        return sum(time.clock_gettime(~member.pid << 3 | 2) for member in family)

    def busy_seconds(self) -> float:
        """Running or waiting for a core, so that other work does not make it look idle."""
        running, waiting, _ = Path(f"/proc/{self.process.pid}/schedstat").read_text().split()
        return (int(running) + int(waiting)) / 1e9

    def client_connections(self) -> int:
        held = self.process.net_connections("tcp4")
        return sum(each.laddr.port == self.port and bool(each.raddr) for each in held)

    def peak_megabytes(self) -> float:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


Started = AbstractContextManager[Server]


def _free_port() -> int:
    """It stays bound, so that nobody else is handed it. Its server gets in by SO_REUSEADDR."""
    holder = socket.socket()
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    port: int = holder.getsockname()[1]
    holder.detach()
    return port


@contextmanager
def _running(
    command: list[str],
    port: int,
    core: int,
    folder: Path,
    *,
    gently: bool = False,
    source: Path = ROOT,
) -> Iterator[Server]:
    log = folder / f"{port}.log"
    environment = {"PATH": os.defpath, "HOME": str(folder), "AWS_EC2_METADATA_DISABLED": "true"}
    with log.open("wb") as output:
        process = subprocess.Popen(
            command,
            stdout=output,
            stderr=output,
            env=environment,
            cwd=source,  # where `python -m` looks first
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
        yield Server(port, psutil.Process(process.pid), log)
    except SystemExit:
        print(*log.read_text().splitlines()[-3:], sep="\n", file=sys.stderr)
        raise
    finally:
        if gently:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(60)
        process.kill()
        process.wait()


def nginx_binary() -> str:
    return shutil.which("nginx", path=f"{os.environ['PATH']}:/usr/sbin") or "nginx"


def _nginx(folder: Path, core: int, server: str, upstreams: str = "", listen: str = "") -> Started:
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
            server {{ listen 127.0.0.1:{port} {listen}; {server} }}
        }}""")
    return _running([nginx_binary(), "-e", "stderr", "-c", str(config)], port, core, folder)


def _added(headers: dict[str, str]) -> str:
    return " ".join(f"add_header {name} '{value}';" for name, value in headers.items())


def _location(root: Path, name: str, headers: dict[str, str]) -> str:
    """In both addressing styles."""
    rule = f"{{ alias {root / name}; {_added(_OSS_OBJECT_HEADERS | headers)} }}"
    return f"location = /{name} {rule} location = /bench/{name} {rule}"


def _stored(body: bytes) -> str:
    return f"{_added(_OSS_HEADERS | payloads.digest_headers([body]))} return 200;"


def _jss_record(root: Path, key: str, etag: str) -> tuple[str, str]:
    """The record that a put leaves: a rule that lists it, and one that serves it."""
    name = RESERVED_PREFIX + name_for(stem_for(key, etag, 1022), generation_at(0), 0)
    body = record_of_put(key, etag, Attributes(), None).to_bytes()
    (root / name).parent.mkdir(parents=True, exist_ok=True)
    (root / name).write_bytes(body)
    row = {"Key": name, "LastModified": _DATE, "ETag": md5(body).hexdigest(), "Size": len(body)}
    listing = json.dumps({"HasNext": False, "Contents": [row]})
    return (
        f"if ($arg_prefix ~ {key}.{etag}) {{ return 200 '{listing}'; }}",
        _location(root, name, payloads.digest_headers([body])),
    )


def static_upstream(folder: Path, *names: str, listen: str = "") -> Started:
    """Serves the named OBJECTS with their digests and JSS records, and listings. Takes puts."""
    root, headers = Path(tempfile.mkdtemp(dir=folder)), {}
    sizes = {name: OBJECTS[name] for name in ("4k", *names)}
    for name, size in sizes.items():
        with (root / name).open("w+b") as file:
            file.write(payloads.content(min(size, 64 * MIB)))
            file.truncate(size)
            file.seek(0)
            headers[name] = payloads.digest_headers(iter(partial(file.read, MIB), b""))
    (root / DAMAGED).write_bytes(bytes(OBJECTS["4k"]))
    headers[DAMAGED] = headers["4k"]
    objects = [_location(root, name, each) for name, each in headers.items()]
    listings, records = zip(
        *(_jss_record(root, name, each["ETag"].strip('"')) for name, each in headers.items()),
        strict=True,
    )
    bucket = f"<Bucket><Name>bench</Name><CreationDate>{_DATE}</CreationDate></Bucket>"
    buckets = f"<ListAllMyBucketsResult><Buckets>{bucket}</Buckets></ListAllMyBucketsResult>"
    rows = "".join(
        f"<Contents><Key>{name}</Key><Size>{size}</Size><ETag>1-1</ETag>"
        f"<LastModified>{_DATE}</LastModified></Contents>"
        for name, size in sizes.items()
    )
    for dialect in REGIONS:
        page = payloads.jss_listing() if dialect == "jss" else payloads.xml_listing(dialect)
        (root / f"listing.{dialect}").write_text(page)
    pages = f"""
        if ($arg_prefix ~ ^{payloads.LISTED_PREFIX[:-1]}) {{ rewrite ^ /listing.$dialect last; }}
        {" ".join(listings)}
        if ($arg_prefix ~ ^{RESERVED_PREFIX[:-1]}) {{ return 200 '{{"HasNext": false}}'; }}"""
    # `return` answers before the body has come, so a put is passed on to a server that does that.
    shared = f"""
        map $host $dialect {{ ~cos.test cos; ~jss.test jss; default oss; }}
        upstream sink {{ server unix:{root}/sink; keepalive 64; keepalive_requests 100000000; }}
        server {{
            listen unix:{root}/sink;
            location ~ /small/ {{ {_stored(payloads.SMALL)} }}
            location ~ /block/ {{ {_stored(payloads.BLOCK)} }}
        }}"""
    server = f"""
        ssl_certificate {folder / certificates.SERVER};
        ssl_certificate_key {folder / certificates.SERVER};
        ssl_protocols TLSv1.3; ssl_conf_command Ciphersuites TLS_AES_256_GCM_SHA384;
        open_file_cache max=16; etag off; output_buffers 2 256k; keepalive_timeout 600;
        default_type application/octet-stream;
        {" ".join([*objects, *records])}
        location = / {{ {pages} return 200 '{buckets}'; }}
        location = /bench {{ {pages} return 200 '<ListBucketResult>{rows}</ListBucketResult>'; }}
        location /listing. {{ root {root}; {_added(_OSS_HEADERS)} }}
        location ~ /(small|block)/ {{
            proxy_pass http://sink; proxy_http_version 1.1; proxy_set_header Connection "";
        }}
        location / {{ return 404; }}"""
    return _nginx(folder, LOAD_CORE, server, shared, f"ssl {listen}")


def scripted_upstream(folder: Path, module: str = "bench.vendor", *arguments: str) -> Started:
    port = _free_port()
    command = [sys.executable, "-m", module, str(port), str(folder), *arguments]
    return _running(command, port, LOAD_CORE, folder)


def memory_upstream(folder: Path) -> Started:
    return scripted_upstream(folder, "bench.memory_vendor")


@contextmanager
def etcd(folder: Path) -> Iterator[Server]:
    """One member, which syncs each change to the folder's disk."""
    port = _free_port()
    url, peer_url = f"http://127.0.0.1:{port}", f"http://127.0.0.1:{_free_port()}"
    command = [
        str(BIN / "etcd"),
        f"--data-dir={folder}/etcd-{port}",
        f"--listen-client-urls={url}",
        f"--advertise-client-urls={url}",
        f"--listen-peer-urls={peer_url}",
        f"--initial-advertise-peer-urls={peer_url}",
        f"--initial-cluster=default={peer_url}",
    ]
    with _running(command, port, LOAD_CORE, folder) as server:
        for _ in range(100):
            with suppress(OSError), urlopen(f"{url}/health", timeout=5):
                break
            time.sleep(0.1)
        yield server


def nginx_relay(folder: Path, upstream: Server) -> Started:
    pool = f"""upstream store {{
        server 127.0.0.1:{upstream.port}; keepalive 64; keepalive_requests 100000000;
    }}"""
    # Large buffers are nginx's best case; its default of 4 KiB would flatter the gateway.
    server = f"""
        client_body_buffer_size 256k;
        location / {{
            proxy_pass https://store; proxy_http_version 1.1; proxy_set_header Connection "";
            proxy_ssl_protocols TLSv1.3; proxy_ssl_name oss.test; proxy_ssl_verify on;
            proxy_ssl_trusted_certificate {folder / certificates.AUTHORITY};
            proxy_buffering off; proxy_request_buffering off;
            proxy_buffer_size 256k; proxy_buffers 4 256k;
        }}"""
    return _nginx(folder, PROXY_CORE, server, pool)


def rclone(folder: Path, upstream: Server) -> Started:
    port = _free_port()
    remote = (
        ":s3,provider=Other,access_key_id=a,secret_access_key=b,"
        f"endpoint='https://127.0.0.1:{upstream.port}':"
    )
    command = [str(BIN / "rclone"), "serve", "s3", remote, "--use-server-modtime"]
    command += ["--addr", f"127.0.0.1:{port}", "--auth-key", f"{ACCESS_KEY},{SECRET_KEY}"]
    command += ["--ca-cert", str(folder / certificates.AUTHORITY)]
    return _running(command, port, PROXY_CORE, folder)


def backend(folder: Path, upstream: Server, dialect: str) -> dict[str, str]:
    return {
        "dialect": dialect,
        "region": REGIONS[dialect],
        "endpoint": f"https://{dialect}.test",
        "ca_file": str(folder / certificates.AUTHORITY),
        "connect_to": f"127.0.0.1:{upstream.port}",
        **({"appid": "1250000000"} if dialect == "cos" else {}),
        **_KEYS,
    }


def gateway(
    folder: Path,
    upstream: Server,
    dialect: str,
    locks: object = None,
    profile: Path | None = None,
    limits: object = None,
    source: Path = ROOT,
    without: str = "",
    **options: str,
) -> Started:
    """With its defaults, but for keys, addresses, `locks`, `limits` and the backend's `options`."""
    settings = {
        "clients": [{**_KEYS, "buckets": {"bench": "write"}}],
        "backends": {dialect: backend(folder, upstream, dialect) | options},
        "default_backend": dialect,
        **({"locks": locks} if locks else {}),
        **({"limits": limits} if limits else {}),
    }
    return gateway_with(folder, settings, profile, source, without)


def gateway_with(
    folder: Path,
    settings: dict[str, object],
    profile: Path | None = None,
    source: Path = ROOT,
    without: str = "",
) -> Started:
    """Runs the package `gateway` that is in `source`, perhaps `without` a fast path."""
    port = _free_port()
    addresses = {"listen": f"127.0.0.1:{port}", "admin_listen": f"127.0.0.1:{_free_port()}"}
    config = folder / f"gateway-{port}.yaml"
    config.write_text(yaml.safe_dump(addresses | settings))
    profiler = ["-m", "cProfile", "-o", str(profile.absolute())] if profile else []
    program = ["bench.without", without] if without else ["gateway"]
    command = [sys.executable, *profiler, "-m", *program, "serve", "--config", str(config)]
    return _running(command, port, PROXY_CORE, folder, gently=bool(profile), source=source)

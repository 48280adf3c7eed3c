"""Each function takes one round of measurements and returns its figures by name."""

import asyncio
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from lxml import etree

from bench import load, payloads, servers
from bench.servers import OBJECTS, REGIONS, Server, Started

Figures = dict[str, float]

LARGE = OBJECTS["64m"]
SLOW_COMPLETES = 1000
SLOW_MERGE_SECONDS = 32
SLOW_READERS = 64


@dataclass
class Rig:
    folder: Path
    static: Server
    scripted: Server
    seconds: float

    def gateways(self, upstream: Server) -> dict[str, Started]:
        return {name: servers.gateway(self.folder, upstream, name) for name in REGIONS}


def reads(rig: Rig) -> Figures:
    proxies = {
        "nginx": servers.nginx_relay(rig.folder, rig.static),
        "rclone": servers.rclone(rig.folder, rig.static),
        **rig.gateways(rig.static),
    }
    direct, figures = _percentiles(rig.static), {}
    for name, starting in proxies.items():
        with starting as proxy:
            small = load.per_cpu_second(proxy, load.get("4k"), 16, rig.seconds)
            large = load.per_cpu_second(proxy, load.get("64m"), 4, rig.seconds)
            figures[f"small_get_requests.{name}"] = small
            figures[f"large_get_gb.{name}"] = large * LARGE / 1e9
            for label, milliseconds in _percentiles(proxy).items():
                figures[f"added_latency_{label}_ms.{name}"] = milliseconds - direct[label]
            figures[f"peak_mb.{name}"] = proxy.peak_megabytes()
    return figures


def _percentiles(server: Server) -> Figures:
    cuts = statistics.quantiles(load.latencies_ms(server, load.get("4k"), 2000), n=100)
    return {"p50": cuts[49], "p99": cuts[98]}


def writes(rig: Rig) -> Figures:
    proxies = {"nginx": servers.nginx_relay(rig.folder, rig.scripted), **rig.gateways(rig.scripted)}
    requests = {
        "large_put_gb": load.upload_part(LARGE),
        "large_put_sha256_gb": load.upload_part(LARGE, signed_sha256=True),
    }
    figures = {}
    for name, starting in proxies.items():
        with starting as proxy:
            for label, request in requests.items():
                rate = load.per_cpu_second(proxy, request, 4, rig.seconds)
                figures[f"{label}.{name}"] = rate * LARGE / 1e9
    return figures


def completes(rig: Rig) -> Figures:
    figures = {"complete_10000_cpu_ms.lxml": _bare_rewrite_ms(payloads.part_list(10_000))}
    for name in ("cos", "oss"):
        with servers.gateway(rig.folder, rig.scripted, name) as gateway:
            for count in (1000, 10_000):
                rate = load.per_cpu_second(gateway, load.complete(count), 1, rig.seconds)
                figures[f"complete_{count}_cpu_ms.{name}"] = 1000 / rate
    return figures


def _bare_rewrite_ms(body: bytes, repeats: int = 10) -> float:
    started = time.process_time()
    for _ in range(repeats):
        rewritten = etree.Element("CompleteMultipartUpload")
        for part in etree.fromstring(body):
            row = etree.SubElement(rewritten, "Part")
            for name in ("PartNumber", "ETag"):
                etree.SubElement(row, name).text = part.findtext(f"{{*}}{name}")
        etree.tostring(rewritten)
    return (time.process_time() - started) / repeats * 1000


def slow_completes(rig: Rig) -> Figures:
    requests = [load.complete(2, SLOW_MERGE_SECONDS, serial) for serial in range(SLOW_COMPLETES)]

    async def silences(port: int, request: load.Request) -> list[float]:
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        writer.writelines(request.pieces)
        arrivals, received = [time.monotonic()], b""
        while not received.endswith(b"\r\n0\r\n\r\n") and (data := await reader.read(4096)):
            arrivals.append(time.monotonic())
            received += data
        writer.close()
        if b"</CompleteMultipartUploadResult>" not in received:
            raise SystemExit(f"unexpected answer: {received!r}")
        return [later - earlier for earlier, later in pairwise(arrivals)]

    async def all_at_once(port: int) -> list[list[float]]:
        return await asyncio.gather(*(silences(port, request) for request in requests))

    with servers.gateway(rig.folder, rig.scripted, "oss") as gateway:
        gaps = asyncio.run(all_at_once(gateway.port))
        return {
            "slow_completes.longest_hold_s": max(each[0] for each in gaps),
            "slow_completes.longest_keepalive_gap_s": max(max(each[1:]) for each in gaps),
            "slow_completes.peak_mb": gateway.peak_megabytes(),
        }


def memory(rig: Rig) -> Figures:
    figures = {}
    for name in ("200m", "2g"):
        transfers = {
            "get": (rig.static, load.get(name)),
            "put": (rig.scripted, load.upload_part(OBJECTS[name])),
        }
        for label, (upstream, request) in transfers.items():
            with servers.gateway(rig.folder, upstream, "oss") as gateway:
                load.latencies_ms(gateway, request, 1)
                figures[f"{label}_peak_mb.{name}"] = gateway.peak_megabytes()

    with servers.gateway(rig.folder, rig.static, "oss") as gateway:

        def read_slowly(request: load.Request) -> None:
            with load.Client(gateway, read_size=65536) as client:
                client.exchange(request, pause=0.01)

        with ThreadPoolExecutor(SLOW_READERS) as pool:
            list(pool.map(read_slowly, [load.get("64m")] * SLOW_READERS))
        figures["slow_readers.peak_mb"] = gateway.peak_megabytes()
    return figures


SCENARIOS = {each.__name__: each for each in (reads, writes, completes, slow_completes, memory)}

"""Each function takes one round of measurements and returns its figures by name."""

import asyncio
import statistics
import time
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from pathlib import Path

from lxml import etree

from bench import load, payloads, servers
from bench.consistency import measure as measure_consistency
from bench.servers import OBJECTS, REGIONS, Server

Figures = dict[str, float]

LARGE = OBJECTS["64m"]
SLOW_COMPLETES = 1000
SLOW_MERGE_SECONDS = 32
SLOW_READERS = 64


@dataclass
class Rig:
    folder: Path
    seconds: float
    exits: ExitStack

    @cached_property
    def static(self) -> Server:
        return self.exits.enter_context(servers.static_upstream(self.folder))

    @cached_property
    def scripted(self) -> Server:
        return self.exits.enter_context(servers.scripted_upstream(self.folder))

    @contextmanager
    def proxies(self, upstream: Server, *names: str) -> Iterator[dict[str, Server]]:
        others = {"nginx": servers.nginx_relay, "rclone": servers.rclone}
        with ExitStack() as stack:
            yield {
                name: stack.enter_context(
                    others.get(name, partial(servers.gateway, dialect=name))(self.folder, upstream)
                )
                for name in names
            }

    def rates(
        self, label: str, proxies: dict[str, Server], request: load.Request, connections: int
    ) -> Figures:
        """Requests for each CPU-second, or gigabytes if the label says so."""
        jobs = {f"{label}.{name}": (proxy, request) for name, proxy in proxies.items()}
        unit = LARGE / 1e9 if label.endswith("_gb") else 1
        rates = load.per_cpu_second(jobs, connections, self.seconds)
        for proxy in proxies.values():
            proxy.check_log()
        return {name: rate * unit for name, rate in rates.items()}


def reads(rig: Rig) -> Figures:
    with rig.proxies(rig.static, "nginx", "rclone", *REGIONS) as proxies:
        figures = rig.rates("small_get_requests", proxies, load.get("4k"), 16)
        figures |= rig.rates("large_get_gb", proxies, load.get("64m"), 4)
        times: dict[str, list[float]] = defaultdict(list)
        for _ in range(load.SLICES):
            for name, server in {"direct": rig.static, **proxies}.items():
                times[name] += load.latencies_ms(server, load.get("4k"), 200)
        cuts = {name: statistics.quantiles(each, n=100) for name, each in times.items()}
        for name, proxy in proxies.items():
            for percent in (50, 99):
                added = cuts[name][percent - 1] - cuts["direct"][percent - 1]
                figures[f"added_latency_p{percent}_ms.{name}"] = added
            figures[f"peak_mb.{name}"] = proxy.peak_megabytes()
        for name in REGIONS:  # the figures hold only if downloads were being checked
            load.latencies_ms(proxies[name], load.get(servers.DAMAGED).refused_with(500), 1)
    return figures


def writes(rig: Rig) -> Figures:
    with rig.proxies(rig.scripted, "nginx", *REGIONS) as proxies:
        signed = load.upload_part(LARGE, signed_sha256=True)
        figures = rig.rates("large_put_gb", proxies, load.upload_part(LARGE), 4)
        return figures | rig.rates("large_put_sha256_gb", proxies, signed, 4)


def completes(rig: Rig) -> Figures:
    body = payloads.part_list(10_000)
    with rig.proxies(rig.scripted, "cos", "oss") as proxies:
        jobs = {
            f"complete_{count}_cpu_ms.{name}": (proxy, load.complete(count))
            for name, proxy in proxies.items()
            for count in (1000, 10_000)
        }
        bare_before = _bare_rewrite_ms(body)
        rates = load.per_cpu_second(jobs, 1, rig.seconds)
        for proxy in proxies.values():
            proxy.check_log()
    figures = {name: 1000 / rate for name, rate in rates.items()}
    return figures | {"complete_10000_cpu_ms.lxml": (bare_before + _bare_rewrite_ms(body)) / 2}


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


def consistency(rig: Rig) -> Figures:
    return measure_consistency(rig.folder, rig.seconds)


SCENARIOS = {
    each.__name__: each for each in (reads, writes, completes, slow_completes, memory, consistency)
}

"""The CPU of a large Complete, and the gateway's memory under long or slow work."""

import asyncio
import time
from collections.abc import Awaitable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise

from lxml import etree

from bench import load, payloads, servers
from bench.rig import Figures, Rig, Rounds
from bench.servers import OBJECTS, Server

SLOW_COMPLETES = 1000
SLOW_MERGE_SECONDS = 32
SLOW_READERS = 64


def completes(rig: Rig) -> Rounds:
    body = payloads.part_list(10_000)
    with rig.proxy("oss", rig.scripted) as gateway:
        jobs = {
            f"complete_cpu_ms.{count}": (
                gateway,
                partial(load.with_threads, [load.complete(count)]),
            )
            for count in (1000, 10_000)
        }
        for rates in load.per_cpu_second(jobs, rig.seconds, rig.rounds):
            gateway.check_log()
            figures = {name: 1000 / rate for name, rate in rates.items()}
            yield figures | {"complete_cpu_ms.lxml": _bare_rewrite_ms(body)}


def _bare_rewrite_ms(body: bytes, repeats: int = 5) -> float:
    started = time.process_time()
    for _ in range(repeats):
        rewritten = etree.Element("CompleteMultipartUpload")
        for part in etree.fromstring(body):
            row = etree.SubElement(rewritten, "Part")
            for name in ("PartNumber", "ETag"):
                etree.SubElement(row, name).text = part.findtext(f"{{*}}{name}")
        etree.tostring(rewritten)
    return (time.process_time() - started) / repeats * 1000


def slow_completes(rig: Rig) -> Rounds:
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

    async def cores_during(server: Server, work: Awaitable[object]) -> float:
        began, used = time.monotonic(), server.cpu_seconds()
        await work
        return (server.cpu_seconds() - used) / (time.monotonic() - began)

    async def all_at_once(server: Server) -> Figures:
        completing = asyncio.gather(*(silences(server.port, request) for request in requests))
        overall = asyncio.create_task(cores_during(server, completing))
        await asyncio.sleep(SLOW_MERGE_SECONDS / 2)  # every hold is over by then
        waiting = await cores_during(server, asyncio.sleep(SLOW_MERGE_SECONDS / 3))
        gaps = await completing
        return {
            "slow_completes.cores": await overall,
            "slow_completes.cores_while_waiting": waiting,
            "slow_completes.longest_hold_s": max(each[0] for each in gaps),
            "slow_completes.longest_keepalive_gap_s": max(max(each[1:]) for each in gaps),
            "slow_completes.peak_mb": server.peak_megabytes(),
        }

    with servers.gateway(rig.folder, rig.scripted, "oss") as gateway:
        yield asyncio.run(all_at_once(gateway))


def memory(rig: Rig) -> Rounds:
    figures = {}
    static = rig.exits.enter_context(servers.static_upstream(rig.folder, "200m", "2g"))
    for name in ("200m", "2g"):
        transfers = {
            "get": (static, load.get(name)),
            "put": (
                rig.scripted,
                load.put(name, payloads.blocks(OBJECTS[name]), load.with_trailer),
            ),
        }
        for label, (upstream, request) in transfers.items():
            with servers.gateway(rig.folder, upstream, "oss") as gateway:
                load.latencies_ms(gateway, request)
                figures[f"{label}_peak_mb.{name}"] = gateway.peak_megabytes()

    with servers.gateway(rig.folder, rig.static, "oss") as gateway:

        def read_slowly(request: load.Request) -> None:
            with load.Client(gateway, read_size=65536) as client:
                client.exchange(request, pause=0.01)

        with ThreadPoolExecutor(SLOW_READERS) as pool:
            list(pool.map(read_slowly, [load.get("64m")] * SLOW_READERS))
        figures["slow_readers.peak_mb"] = gateway.peak_megabytes()
    yield figures

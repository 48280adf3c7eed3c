"""Mixed requests with faults on both sides: python -m tests.faults.soak --requests 20000"""

import argparse
import asyncio
import random
import signal
import tempfile
import time
from collections import Counter
from contextlib import AsyncExitStack
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

import psutil

from gateway.commands.emulate import serving_emulator
from gateway.emulator import EmulatorSettings
from gateway.server.lifecycle import address_of
from gateway.upstream.connection import IDLE_SECONDS
from tests.faults import client, launcher
from tests.faults.client import error_of, part_list_xml
from tests.simulator.rig.s3 import crc32_text
from tests.support.process import GatewayProcess, wait_until
from tests.support.proxy import Proxy, answer, drop_request, lose_reply
from tests.support.stack import (
    CLOUDS,
    VENDOR_ACCESS_KEY,
    VENDOR_SECRET_KEY,
    backend_settings,
    gateway_settings,
    listen,
)

CLIENTS = 24
VENDOR_FAULT_RATE = 0.06
STALL_SECONDS = 1
MERGE_SECONDS = 0.15
# The allocator keeps a little of each new peak. A leak of 0.5 KiB a request exceeds this.
MEMORY_SLACK_MIB = 8
OBJECTS_SLACK = 2000
_SIZES = (0, 100, 5000, 60_000, 70_000, 400_000)
_BUG_EVENTS = ("unexpected_error", "library")


class Vitals(NamedTuple):
    tasks: int
    sockets: int
    python_objects: int
    memory_mib: float


async def _stall(exchange):
    await asyncio.sleep(2 * STALL_SECONDS)
    return exchange.cut()


async def _cut_in_reply(exchange):
    reply = await exchange.forward()
    if exchange.method != "HEAD" and reply.body:
        return await exchange.cut_after(reply, len(reply.body) // 2)
    if transport := exchange.request.transport:
        transport.write(f"HTTP/1.1 {reply.status} OK\r\nContent-Le".encode())
        transport.close()
    return reply


_VENDOR_FAULTS = {
    "vendor cut before": drop_request,
    "vendor cut after": lose_reply,
    "vendor cut in reply": _cut_in_reply,
    "vendor stall": _stall,
    "vendor 500": answer(500),
    "vendor 503": answer(503),
    "vendor HTML page": answer(200, b"<html>Maintenance</html>", Content_Type="text/html"),
    "vendor redirect": answer(307),
}


class Traffic:
    """Each object is one byte repeated, so any reader can tell a whole one from a wrong one."""

    def __init__(self, raw, session, seed):
        self._raw, self._session, self._random = raw, session, random.Random(seed)
        self.sent = 0
        self.faults, self.outcomes = Counter(), Counter()
        self.wrong_downloads = 0

    async def run(self, requests):
        goal = self.sent + requests
        kinds = {
            self._get: 30,
            self._put: 25,
            self._small_request: 20,
            self._multipart: 5,
            self._client_fault: 15,
        }

        async def one_client():
            while self.sent < goal:
                (kind,) = self._random.choices(list(kinds), kinds.values())
                await kind(f"/{self._random.choice(CLOUDS)}-0/{self._random.randrange(40)}")

        await asyncio.gather(*(one_client() for _ in range(CLIENTS)))

    async def intercept(self, exchange):
        exchange.proxy.seen.clear()
        if self._random.random() >= VENDOR_FAULT_RATE:
            return await exchange.relay()
        name = self._random.choice(list(_VENDOR_FAULTS))
        self.faults[name] += 1
        return await _VENDOR_FAULTS[name](exchange)

    async def _send(self, *request):
        """The answer, if it is a success."""
        self.sent += 1
        got = await client.send(self._session, self._raw, *request)
        self.outcomes[(error_of(got) or "OK") if got else "cut"] += 1
        return got if got and not error_of(got) else None

    def _data(self):
        index = self._random.randrange(len(_SIZES))
        return bytes([index]) * _SIZES[index]

    async def _get(self, path):
        if (got := await self._send("GET", path)) and got.body:
            index = got.body[0] % len(_SIZES)
            self.wrong_downloads += got.body != bytes([index]) * _SIZES[index]

    async def _put(self, path):
        await self._send("PUT", path, self._data(), {"x-amz-meta-colour": "blue"})

    async def _small_request(self, path):
        bucket = path.rpartition("/")[0]
        requests = [
            ("HEAD", path),
            ("DELETE", path),
            ("GET", path, b"", {"Range": "bytes=-10"}),
            ("GET", f"{bucket}?list-type=2&max-keys=5"),
            ("PUT", f"{bucket}/copy", b"", {"x-amz-copy-source": path}),
        ]
        await self._send(*self._random.choice(requests))

    async def _multipart(self, path):
        if not (created := await self._send("POST", f"{path}?uploads")):
            return
        target = f"{path}?uploadId={quote(created.text_of('UploadId'))}"
        part = await self._send("PUT", f"{target}&partNumber=1", self._data())
        if not part or self._random.random() < 0.15:
            await self._send("DELETE", target)
            return
        complete = "POST", target, part_list_xml([part.headers["ETag"]])
        if self._random.random() < 0.3:
            await self._hang_up("client leaves a Complete", *complete)
        await asyncio.gather(self._send(*complete), self._send(*complete))

    async def _client_fault(self, path):
        data, kind = bytes([5]) * _SIZES[5], self._random.randrange(5)
        if kind == 0:
            await self._hang_up("client cut in an upload", "PUT", path, data, sent=150_000)
        elif kind == 1:
            await self._hang_up("client cut in a download", "GET", path, received=100)
        elif kind == 2:
            stall = {"sent": 100_000, "received": 12}  # until the gateway gives up on it
            await self._hang_up("client stall", "PUT", path, data, **stall)
        elif kind == 3:
            self.faults["client's wrong checksum"] += 1
            await self._send("PUT", path, data, {"x-amz-checksum-crc32": crc32_text(b"other")})
        else:
            await self._hang_up("client's broken HTTP", "GET", f"{path} \x01", received=12)

    async def _hang_up(self, name, *request, **where):
        self.sent += 1
        self.faults[name] += 1
        await client.hang_up(self._raw, *request, **where)


def _vitals(gateway):
    """At rest: requests have ended, and the pools have closed their idle connections."""
    process = psutil.Process(gateway.process.pid)
    wait_until(lambda: not gateway.metric("s3gateway_requests_in_flight"), 60)

    def sockets():
        return sum(
            file.readlink().name.startswith("socket:")
            for file in Path(f"/proc/{process.pid}/fd").iterdir()
        )

    time.sleep(2 * IDLE_SECONDS + 2)  # a pool looks for idle connections once in this limit

    def readings():
        return [line for line in gateway.log_lines() if line["event"] == "vitals"]

    earlier = len(readings())
    process.send_signal(signal.SIGUSR1)
    (line,) = wait_until(lambda: readings()[earlier:])
    memory = round(process.memory_info().rss / 2**20, 1)
    return Vitals(line["tasks"], sockets(), line["objects"], memory)


async def _start_cloud(name, folder, stack):
    """An emulator behind a proxy. Returns the proxy and its address."""
    keys, direct, proxied = (VENDOR_ACCESS_KEY, VENDOR_SECRET_KEY), listen(), listen()
    emulator = EmulatorSettings(name, folder / name, *keys, merge_seconds=MERGE_SECONDS)
    proxy, address = Proxy(str(address_of(direct))), str(address_of(proxied))
    await stack.enter_async_context(serving_emulator(emulator, direct))
    await stack.enter_async_context(proxy.serving(proxied))
    return proxy, address


async def run_soak(folder, requests, seed):
    """Prints its figures and returns what went wrong."""
    async with AsyncExitStack() as stack:
        session = await stack.enter_async_context(client.open_session())
        clouds = {name: await _start_cloud(name, folder, stack) for name in CLOUDS}
        stalls = {"stall_seconds": STALL_SECONDS}
        settings = gateway_settings(
            {name: backend_settings(name, at, **stalls) for name, (_, at) in clouds.items()},
            buckets={f"{name}-0": {"backend": name} for name in CLOUDS},
            complete={"hold_seconds": 0.1, "keepalive_seconds": 0.1, "timeout_seconds": 5},
            limits={"idle_seconds": 10, **stalls},
        )
        gateway = GatewayProcess(folder, settings, launcher.COMMAND, cwd=launcher.ROOT)
        traffic = Traffic(stack.enter_context(gateway).raw, session, seed)
        for name, (proxy, _) in clouds.items():
            await client.send(session, gateway.raw, "PUT", f"/{name}-0")
            proxy.on(lambda exchange: True, traffic.intercept)
        await traffic.run(requests // 5)
        warm, warm_up = await asyncio.to_thread(_vitals, gateway), traffic.sent
        traffic.faults.clear()
        traffic.outcomes.clear()
        await traffic.run(requests)
        after = await asyncio.to_thread(_vitals, gateway)
        bugs = [line for line in gateway.log_lines() if line["event"] in _BUG_EVENTS]

    print(f"After a warm-up of {warm_up}: {warm}\nAfter {traffic.sent - warm_up} more: {after}")
    print(f"Faults: {dict(traffic.faults)}\nAnswers: {dict(traffic.outcomes)}")
    slack = Vitals(0, 0, OBJECTS_SLACK, MEMORY_SLACK_MIB)
    levels = zip(Vitals._fields, warm, after, slack, strict=True)
    failures = [f"{name}: {old} to {new}" for name, old, new, more in levels if new > old + more]
    failures += [f"the gateway logged {bug}" for bug in bugs[:10]]
    if traffic.wrong_downloads:
        failures.append(f"{traffic.wrong_downloads} downloads had wrong bytes")
    if traffic.outcomes["OK"] < requests / 2:
        failures.append("most requests failed")
    return failures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", type=int, default=20_000)
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        failures = asyncio.run(run_soak(Path(folder), given.requests, given.seed))
    print(*failures, "FAILED" if failures else "Passed", sep="\n")
    return int(bool(failures))


if __name__ == "__main__":
    raise SystemExit(main())

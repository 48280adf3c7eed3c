"""A plain HTTP client that checks the status and length of every answer."""

import hashlib
import re
import socket
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

from bench import payloads
from bench.servers import ACCESS_KEY, OBJECTS, SECRET_KEY, Server

SLICES = 5
_SMALL_BODY = payloads.BLOCK[:4096]
SMALL_ETAG = hashlib.md5(_SMALL_BODY).hexdigest()
_LENGTH = re.compile(rb"\r\ncontent-length: *(\d+)", re.IGNORECASE)


@dataclass
class Request:
    pieces: list[bytes]
    reply_length: int | None  # None for an XML result, whose length is not known beforehand
    status: int = 200

    def refused_with(self, status: int) -> "Request":
        return replace(self, reply_length=None, status=status)


class _Signer(S3SigV4Auth):
    def __init__(self, payload_hash: str) -> None:
        super().__init__(Credentials(ACCESS_KEY, SECRET_KEY), "s3", "us-east-1")
        self._payload_hash = payload_hash

    def payload(self, request: AWSRequest) -> str:
        return self._payload_hash


def _signed(
    method: str, target: str, body: Sequence[bytes], payload_hash: str, headers: dict[str, str]
) -> list[bytes]:
    request = AWSRequest(
        method, f"http://gateway.test{target}", {"Host": "gateway.test", **headers}
    )
    _Signer(payload_hash).add_auth(request)
    lines = [f"{method} {target} HTTP/1.1", *map(": ".join, request.headers.items())]
    if body:
        lines.append(f"Content-Length: {sum(map(len, body))}")
    return ["\r\n".join([*lines, "", ""]).encode(), *body]


def get(name: str) -> Request:
    empty = hashlib.sha256().hexdigest()
    return Request(_signed("GET", f"/bench/{name}", [], empty, {}), OBJECTS.get(name))


def small_put(key: str, if_match: str = "") -> Request:
    headers = {"If-Match": f'"{if_match}"'} if if_match else {}
    digest = hashlib.sha256(_SMALL_BODY).hexdigest()
    head, body = _signed("PUT", f"/bench/{key}", [_SMALL_BODY], digest, headers)
    return Request([head + body], 0)


def upload_part(size: int, *, signed_sha256: bool = False) -> Request:
    target = "/bench/k?partNumber=1&uploadId=1-0"
    if signed_sha256:
        digest = payloads.hex_digest("sha256", size)
        return Request(_signed("PUT", target, list(payloads.blocks(size)), digest, {}), 0)
    headers = {
        "Content-Encoding": "aws-chunked",
        "x-amz-decoded-content-length": str(size),
        "x-amz-trailer": "x-amz-checksum-crc32",
    }
    body = payloads.with_crc32_trailer(size)
    return Request(_signed("PUT", target, body, "STREAMING-UNSIGNED-PAYLOAD-TRAILER", headers), 0)


def complete(parts: int, merge_seconds: int = 0, serial: int = 0) -> Request:
    body, target = payloads.part_list(parts), f"/bench/k?uploadId={parts}-{merge_seconds}-{serial}"
    return Request(_signed("POST", target, [body], hashlib.sha256(body).hexdigest(), {}), None)


class Client:
    def __init__(self, server: Server, read_size: int = 1024**2) -> None:
        self._socket = socket.create_connection(("127.0.0.1", server.port), timeout=120)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._buffer = bytearray(read_size)

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *raised: object) -> None:
        self._socket.close()

    def exchange(self, request: Request, pause: float = 0) -> None:
        for piece in request.pieces:
            self._socket.sendall(piece)
        received = b""
        while b"\r\n\r\n" not in received:
            received += self._buffer[: self._receive(16384)]
        head, _, start = received.partition(b"\r\n\r\n")
        length = _LENGTH.search(head)
        if not head.startswith(b"HTTP/1.1 %d" % request.status) or not length:
            raise SystemExit(f"unexpected answer: {received[:600]!r}")
        missing = int(length[1]) - len(start)
        while missing > 0:
            missing -= self._receive(len(self._buffer))
            if pause:
                time.sleep(pause)
        if missing or request.reply_length not in (None, int(length[1])):
            raise SystemExit(f"wrong length: {head!r}")

    def _receive(self, most: int) -> int:
        if count := self._socket.recv_into(self._buffer, most):
            return count
        raise SystemExit("the server hung up")


def _repeat(server: Server, deadline: float, request: Request) -> int:
    count = 0
    with Client(server) as client:
        while not count or time.monotonic() < deadline:
            client.exchange(request)
            count += 1
    return count


def per_second(
    jobs: Mapping[str, tuple[Server, Sequence[Request]]], seconds: float
) -> dict[str, float]:
    """By the clock, for work that waits. Each of a job's requests has a connection of its own."""
    counts, taken = dict.fromkeys(jobs, 0), dict.fromkeys(jobs, 0.0)
    with ThreadPoolExecutor(max(len(requests) for _, requests in jobs.values())) as pool:
        for is_warm in [False] + [True] * SLICES:
            for name, (server, requests) in jobs.items():
                started = time.monotonic()
                done = sum(pool.map(partial(_repeat, server, started + seconds / SLICES), requests))
                if is_warm:
                    counts[name] += done
                    taken[name] += time.monotonic() - started
    return {name: counts[name] / taken[name] for name in jobs}


def per_cpu_second(
    jobs: Mapping[str, tuple[Server, Request]], connections: int, seconds: float
) -> dict[str, float]:
    """For each job, the requests done for each CPU-second that its server used.

    The jobs take turns in short slices, so that a drift in the machine's speed hits all alike.
    """
    counts, used = dict.fromkeys(jobs, 0), dict.fromkeys(jobs, 0.0)
    with ThreadPoolExecutor(connections) as pool:
        for is_warm in [False] + [True] * SLICES:
            for name, (server, request) in jobs.items():
                before, deadline = server.cpu_seconds(), time.monotonic() + seconds / SLICES
                done = sum(pool.map(partial(_repeat, server, deadline), [request] * connections))
                if is_warm:
                    counts[name] += done
                    used[name] += server.cpu_seconds() - before
    return {name: counts[name] / used[name] for name in jobs}


def latencies_ms(server: Server, request: Request, count: int) -> list[float]:
    """Of requests made one at a time."""
    times = []
    with Client(server) as client:
        for _ in range(count):
            started = time.perf_counter()
            client.exchange(request)
            times.append((time.perf_counter() - started) * 1000)
    return times

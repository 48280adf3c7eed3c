"""The requests, and two ways to send them. Both check the status and length of every answer."""

import hashlib
import itertools
import re
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from urllib.parse import quote
from uuid import uuid4

from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

from bench import payloads
from bench.certificates import ACCESS_KEY, SECRET_KEY
from bench.servers import OBJECTS, Server

SLICES = 3
SMALL_ETAG = hashlib.md5(payloads.SMALL).hexdigest()
_EMPTY_HASH = hashlib.sha256().hexdigest()
_BOTO3_HEADERS = {
    "Accept-Encoding": "identity",
    "User-Agent": "Boto3/1.40.0 md/Botocore#1.40.0 ua/2.1 os/linux md/arch#x86_64 lang/python#3.11",
}
_BOTO3_UNSIGNED = [
    "amz-sdk-invocation-id: 7b1f0c52-3f0e-4c57-9d6a-52f1f6f1a0be",
    "amz-sdk-request: attempt=1",
]
_LENGTH = re.compile(rb"\r\ncontent-length: *(\d+)", re.IGNORECASE)


class BadAnswer(SystemExit):
    """It ends the run, unless the caller counts errors."""


@dataclass
class Request:
    pieces: list[bytes]
    reply_length: int | None  # None for an XML result, whose length is not known beforehand
    status: int = 200

    def refused_with(self, status: int) -> "Request":
        return replace(self, reply_length=None, status=status)


# Loads a server for some seconds, and returns how many requests it answered.
Driver = Callable[[Server, float], int]
# A body, its `x-amz-content-sha256` and further headers.
Payload = tuple[list[bytes], str, dict[str, str]]
PostUpload = Callable[[list[bytes]], Payload]


class _Signer(S3SigV4Auth):
    def __init__(self, payload_hash: str, access_key: str) -> None:
        super().__init__(Credentials(access_key, SECRET_KEY), "s3", "us-east-1")
        self._payload_hash = payload_hash

    def payload(self, request: AWSRequest) -> str:
        return self._payload_hash


def signed_headers(
    method: str,
    target: str,
    payload_hash: str,
    headers: dict[str, str],
    access_key: str = ACCESS_KEY,
) -> dict[str, str]:
    request = AWSRequest(
        method, f"http://gateway.test{target}", {"Host": "gateway.test", **headers}
    )
    _Signer(payload_hash, access_key).add_auth(request)
    return {**_BOTO3_HEADERS, **request.headers}


def _signed(
    method: str,
    target: str,
    body: Sequence[bytes],
    payload_hash: str,
    headers: dict[str, str],
    access_key: str = ACCESS_KEY,
) -> list[bytes]:
    sent = signed_headers(method, target, payload_hash, headers, access_key)
    lines = [f"{method} {target} HTTP/1.1", *map(": ".join, sent.items()), *_BOTO3_UNSIGNED]
    if body:
        lines.append(f"Content-Length: {sum(map(len, body))}")
    return ["\r\n".join([*lines, "", ""]).encode(), *body]


def get(name: str, bucket: str = "bench", access_key: str = ACCESS_KEY) -> Request:
    headers = {"x-amz-checksum-mode": "ENABLED"}
    pieces = _signed("GET", f"/{bucket}/{name}", [], _EMPTY_HASH, headers, access_key)
    return Request(pieces, OBJECTS.get(name))


def listing(reply_length: int | None = None) -> Request:
    target = f"/bench?list-type=2&prefix={quote(payloads.LISTED_PREFIX, safe='')}&encoding-type=url"
    return Request(_signed("GET", target, [], _EMPTY_HASH, {}), reply_length)


def with_signed_hash(content: list[bytes]) -> Payload:
    """As boto3 uploads to an http:// endpoint."""
    headers = {
        "x-amz-sdk-checksum-algorithm": "CRC32",
        "x-amz-checksum-crc32": payloads.crc32_text(content),
    }
    return content, hashlib.sha256(b"".join(content)).hexdigest(), headers


def with_trailer(content: list[bytes]) -> Payload:
    """As boto3 uploads to an https:// endpoint."""
    headers = {
        "Content-Encoding": "aws-chunked",
        "x-amz-decoded-content-length": str(sum(map(len, content))),
        "x-amz-sdk-checksum-algorithm": "CRC32",
        "x-amz-trailer": "x-amz-checksum-crc32",
    }
    trailer = f"0\r\nx-amz-checksum-crc32:{payloads.crc32_text(content)}\r\n\r\n".encode()
    return [*map(_chunk, content), trailer], "STREAMING-UNSIGNED-PAYLOAD-TRAILER", headers


@cache
def _chunk(block: bytes) -> bytes:
    return b"%x\r\n%b\r\n" % (len(block), block)


def put(target: str, content: list[bytes], form: PostUpload) -> Request:
    return Request(_signed("PUT", f"/bench/{target}", *form(content)), 0)


def put_head(target: str, payload: Payload, access_key: str) -> bytes:
    return _signed("PUT", f"/bench/{target}", *payload, access_key)[0]


def small_put(key: str, if_match: str = "") -> Request:
    body, digest, headers = with_signed_hash([payloads.SMALL])
    if if_match:
        headers["If-Match"] = f'"{if_match}"'
    return Request([b"".join(_signed("PUT", f"/bench/{key}", body, digest, headers))], 0)


def complete(parts: int, merge_seconds: int = 0, serial: int = 0) -> Request:
    body, target = payloads.part_list(parts), f"/bench/k?uploadId={parts}-{merge_seconds}-{serial}"
    return Request(_signed("POST", target, [body], hashlib.sha256(body).hexdigest(), {}), None)


class Client:
    def __init__(self, server: Server, read_size: int = 1024**2, timeout: float = 120) -> None:
        self._socket = socket.create_connection(("127.0.0.1", server.port), timeout=timeout)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._buffer = bytearray(read_size)

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *raised: object) -> None:
        self.close()

    def close(self) -> None:
        self._socket.close()

    def exchange(self, request: Request, pause: float = 0) -> None:
        for _ in self._reply_to(request):
            if pause:
                time.sleep(pause)

    def body_of(self, request: Request) -> bytes:
        return b"".join(map(bytes, self._reply_to(request)))

    def _reply_to(self, request: Request) -> Iterator[bytes | memoryview]:
        for piece in request.pieces:
            self._socket.sendall(piece)
        received = b""
        while b"\r\n\r\n" not in received:
            received += self._buffer[: self._receive(16384)]
        head, _, start = received.partition(b"\r\n\r\n")
        length = _LENGTH.search(head)
        if not head.startswith(b"HTTP/1.1 %d" % request.status) or not length:
            raise BadAnswer(f"unexpected answer: {received[:900]!r}")
        yield start
        missing = int(length[1]) - len(start)
        while missing > 0:
            count = self._receive(len(self._buffer))
            missing -= count
            yield memoryview(self._buffer)[:count]
        if missing or request.reply_length not in (None, int(length[1])):
            raise BadAnswer(f"wrong length: {head!r}")

    def _receive(self, most: int) -> int:
        if count := self._socket.recv_into(self._buffer, most):
            return count
        raise BadAnswer("the server hung up")


def whole_listing(server: Server) -> bytes:
    with Client(server) as client:
        page = client.body_of(listing())
    if page.count(b"<Key>") != len(payloads.LISTED_KEYS):
        raise SystemExit(f"keys are missing from the listing: {page[:600]!r}")
    return page


def _repeat(server: Server, deadline: float, requests: Iterator[Request]) -> int:
    count = 0
    with Client(server) as client:
        while not count or time.monotonic() < deadline:
            client.exchange(next(requests))
            count += 1
    return count


def with_threads(requests: Sequence[Request], server: Server, seconds: float) -> int:
    """A connection for each request. It takes large bodies faster than wrk does."""
    return _in_threads(list(map(itertools.repeat, requests)), server, seconds)


def _in_threads(streams: Sequence[Iterator[Request]], server: Server, seconds: float) -> int:
    with ThreadPoolExecutor(len(streams)) as pool:
        return sum(pool.map(partial(_repeat, server, time.monotonic() + seconds), streams))


def with_new_keys(content: list[bytes], form: PostUpload, connections: int) -> Driver:
    """Puts that never overwrite, since writing the same bytes again is another path on JSS."""
    prepared = form(content)

    def puts() -> Iterator[Request]:
        while True:
            yield Request(_signed("PUT", f"/bench/new/{uuid4()}", *prepared), 0)

    return partial(_in_threads, [puts() for _ in range(connections)])


def with_wrk(folder: Path, requests: Sequence[Request], connections: int) -> Driver:
    """The requests must be of one size, and so must their answers."""
    prepared = [b"".join(request.pieces) for request in requests]
    [size], [reply_length] = set(map(len, prepared)), {each.reply_length for each in requests}
    with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
        file.writelines(prepared)

    def drive(server: Server, seconds: float) -> int:
        script = Path(__file__).with_name("checked.lua")
        command = ["wrk", "-t1", f"-c{connections}", f"-d{int(seconds) + 60}", f"-s{script}"]
        command += [f"http://127.0.0.1:{server.port}", "--", file.name]
        command += map(str, (size, seconds, connections, reply_length))
        ended = subprocess.run(
            command, capture_output=True, text=True, errors="replace", check=False
        )
        if not (answered := re.search(r"^answered (\d+)$", ended.stdout, re.MULTILINE)):
            raise SystemExit(f"wrk failed: {ended.stderr or ended.stdout}")
        return int(answered[1])

    return drive


def _in_turns(
    jobs: Mapping[str, tuple[Server, Driver]],
    seconds: float,
    rounds: int,
    clock: Callable[[Server], float],
) -> Iterator[dict[str, float]]:
    """Short slices in turn, so that a drift in the machine's speed hits all jobs alike."""
    for server, drive in jobs.values():  # to warm up, and to open the connections to the vendor
        drive(server, seconds / SLICES)
    for _ in range(rounds):
        counts, used = dict.fromkeys(jobs, 0), dict.fromkeys(jobs, 0.0)
        for _ in range(SLICES):
            for name, (server, drive) in jobs.items():
                before = clock(server)
                counts[name] += drive(server, seconds / SLICES)
                used[name] += clock(server) - before
        yield {name: counts[name] / used[name] for name in jobs}


def per_second(
    jobs: Mapping[str, tuple[Server, Sequence[Request]]], seconds: float
) -> dict[str, float]:
    """By the clock, for work that waits."""
    driven = {name: (server, partial(with_threads, each)) for name, (server, each) in jobs.items()}
    return next(_in_turns(driven, seconds, 1, lambda _: time.monotonic()))


def per_cpu_second(
    jobs: Mapping[str, tuple[Server, Driver]], seconds: float, rounds: int
) -> Iterator[dict[str, float]]:
    """For each round and job, the requests done for each CPU-second that its server used."""
    return _in_turns(jobs, seconds, rounds, Server.cpu_seconds)


def latencies_ms(server: Server, *requests: Request) -> list[float]:
    """Of requests made one at a time."""
    times = []
    with Client(server) as client:
        for request in requests:
            started = time.perf_counter()
            client.exchange(request)
            times.append((time.perf_counter() - started) * 1000)
    return times

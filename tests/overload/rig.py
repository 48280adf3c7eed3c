"""A gateway process under a memory cap, between a scripted vendor and crowds of rude clients."""

import asyncio
import hashlib
import re
import resource
import socket
import ssl
import threading
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
import trustme

from gateway.server.process import allow_many_files
from tests.deploy.tools import listener_tls
from tests.faults.wire import never
from tests.front.wire import UNSIGNED, head, read_answer
from tests.support.clients import SECRET_KEY, RawClient
from tests.support.process import COMMAND, GatewayProcess, wait_until
from tests.support.stack import backend_settings, gateway_settings, listen
from tests.support.uploads import MIB

HUGE = 1024 * MIB
PIECE = bytes(range(256)) * 256
# Beside `limits.memory_mb`, as docs/limits.md states it.
OVERHEAD_BYTES = 200e6
# Threads' stacks and malloc's arenas take address space, and no memory.
_UNUSED_ADDRESS_BYTES = 500e6
_OBJECT = 'HTTP/1.1 200 OK\r\nContent-Length: {}\r\nETag: "1-1"\r\nLast-Modified: {}\r\n\r\n'
_ROW = (
    "<Contents><Key>{:04}" + "k" * 1000 + "</Key><ETag>e</ETag><Size>1</Size>"
    "<LastModified>2020-01-01T00:00:00.000Z</LastModified></Contents>"
)
_ROWS = "".join(map(_ROW.format, range(1000)))
_PAGE = f"<ListBucketResult><IsTruncated>false</IsTruncated>{_ROWS}</ListBucketResult>".encode()


def content(size):
    return (PIECE * (size // len(PIECE) + 1))[:size]


class ScriptedVendor:
    """The key says what it does. A number is an object of that size, and a put is taken.

    `silent` gets no answer, nor is its body read. `halting` stops after its first bytes,
    `dropped` breaks the connection within a put, and `cut` within an object or as a listing's
    prefix. `denied` is refused at once.
    """

    def __init__(self, lab, context):
        self.asked = Counter()  # by key
        self.methods = Counter()
        self.waiting = 0  # connections on which it keeps silent
        self._tasks = set()
        listener = listen()
        self.port = listener.getsockname()[1]
        server = asyncio.start_server(self._serve, sock=listener, ssl=context, backlog=4096)
        lab.loop.enter(lab.loop.run(server))

    async def _serve(self, reader, writer):
        self._tasks.add(asyncio.current_task())  # the loop keeps no task that waits for ever
        try:
            while request := await reader.readuntil(b"\r\n\r\n"):
                await self._answer(request.decode(), reader, writer)
        except (OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
            writer.transport.abort()

    async def _answer(self, request, reader, writer):
        method, target, _ = request.split(" ", 2)
        key = target[1:].partition("?")[0]
        self.asked[key] += 1
        self.methods[method] += 1
        if key == "halting":
            writer.write(_OBJECT.format(HUGE, "Mon, 17 Jul 2017 12:12:39 GMT").encode() + b"first")
        if key in ("silent", "halting"):
            self.waiting += 1
            try:
                await (never() if method == "PUT" else reader.read())
            finally:
                self.waiting -= 1
        elif key == "cut" or "prefix=cut" in target:
            writer.write(_OBJECT.format(16 * MIB, "Mon, 17 Jul 2017 12:12:39 GMT").encode())
            if method != "HEAD":
                await self._send(writer, PIECE, MIB)
                raise ConnectionAbortedError
        elif key == "denied":
            writer.write(b"HTTP/1.1 403 Forbidden\r\nContent-Length: 0\r\n\r\n")
            raise ConnectionAbortedError
        elif key == "dropped":
            await reader.readexactly(4 * MIB)
            raise ConnectionAbortedError
        elif method == "PUT":
            missing = int(re.search(r"content-length: (\d+)", request)[1])
            md5 = hashlib.md5()
            while missing:
                md5.update(data := await reader.readexactly(min(missing, MIB)))
                missing -= len(data)
            etag = f'ETag: "{md5.hexdigest()}"'
            writer.write(f"HTTP/1.1 200 OK\r\n{etag}\r\nContent-Length: 0\r\n\r\n".encode())
        elif not key:
            writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % len(_PAGE))
            await self._send(writer, _PAGE, len(_PAGE))
        else:
            writer.write(_OBJECT.format(key, "Mon, 17 Jul 2017 12:12:39 GMT").encode())
            await self._send(writer, PIECE, 0 if method == "HEAD" else int(key))

    async def _send(self, writer, repeated, size):
        for sent in range(0, size, len(PIECE)):
            writer.write(repeated[sent % len(repeated) :][: min(size - sent, len(PIECE))])
            await writer.drain()
            await asyncio.sleep(0)  # under TLS, a closed connection shows only after a turn


class Rude(asyncio.Protocol):
    """Sends `first`, then `body_bytes` as fast as they are taken. It reads only a status."""

    def __init__(self, first, body_bytes):
        self.status = None
        self.is_closed = False
        self._first, self._missing, self._is_paused = first, body_bytes, False

    def connection_made(self, transport):
        self.transport = transport
        transport.set_write_buffer_limits(high=1)
        transport.write(self._first)
        self.resume_writing()

    def pause_writing(self):
        self._is_paused = True

    def resume_writing(self):
        self._is_paused = False
        asyncio.get_running_loop().call_soon(self._send)

    def _send(self):
        if self._missing > 0 and not (self._is_paused or self.status or self.is_closed):
            self.transport.write(PIECE[: self._missing])
            self._missing -= len(PIECE)
            asyncio.get_running_loop().call_soon(self._send)

    def data_received(self, data):
        if not self.status:
            self.status = int(data[9:12])
            self.transport.pause_reading()

    def connection_lost(self, error):
        self.is_closed = True


class Rig(ExitStack):
    """The clients `noisy`, `quiet` and `client0` on may write everywhere.

    The bucket `second` is on a backend of its own, and all others are on `main`.
    """

    def __init__(self, lab, limits=None, *, tls=False, files=None, clients=0, command=COMMAND):
        super().__init__()
        allow_many_files()
        self._loop, self._context, self._crowds = lab.loop, None, []
        self.limits = {"memory_mb": 600, "stall_seconds": 600} | (limits or {})
        self.bound = self.limits["memory_mb"] * 1e6 + OVERHEAD_BYTES
        backend, more, vendor_context = {"stall_seconds": 600}, {}, None
        if tls:
            authority, ca_file = trustme.CA(), str(lab.folder / "ca.pem")
            authority.cert_pem.write_to_path(ca_file)
            vendor_context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
            authority.issue_cert("*.oss.test").configure_cert(vendor_context)
            backend |= {"endpoint": "https://oss.test", "ca_file": ca_file}
            more["tls"] = listener_tls(lab.folder / "tls", authority)
            self._context = ssl.create_default_context(cafile=ca_file)
        self.vendor = ScriptedVendor(lab, vendor_context)
        backend |= {"records": {"enabled": False}}
        backend = backend_settings("oss", f"127.0.0.1:{self.vendor.port}") | backend
        names = ["noisy", "quiet", *(f"client{number}" for number in range(clients))]
        grants = {"secret_key": SECRET_KEY, "buckets": {"*": "write"}}
        settings = gateway_settings(
            {"main": backend, "second": backend},
            clients=[{"access_key": name, **grants} for name in names],
            buckets={"second": {"backend": "second"}},
            limits=self.limits,
            **more,
        )

        def cap():
            resource.setrlimit(resource.RLIMIT_AS, (int(self.bound + _UNUSED_ADDRESS_BYTES),) * 2)
            if files:
                resource.setrlimit(resource.RLIMIT_NOFILE, (files, files))

        self.gateway = self.enter_context(
            GatewayProcess(lab.folder, settings, command, preexec_fn=cap)
        )
        self.callback(self.disperse)
        self.peak = 0
        self._process, self._has_ended = psutil.Process(self.gateway.process.pid), threading.Event()
        watcher = threading.Thread(target=self._watch)
        watcher.start()
        self.callback(watcher.join)
        self.callback(self._has_ended.set)

    def head(self, method, target, size=None, client="noisy", headers=None):
        signed = RawClient(self.gateway.url, client).sign(method, target, b"", headers, UNSIGNED)
        return head(method, target, signed | ({} if size is None else {"Content-Length": size}))

    def connect(self):
        opened = socket.create_connection(self.gateway.raw.address, timeout=30)
        if self._context:
            return self._context.wrap_socket(opened, server_hostname="127.0.0.1")
        return opened

    def request(self, method, target, body=None, client="quiet", headers=None):
        with self.connect() as connection:
            size = None if body is None else len(body)
            connection.sendall(self.head(method, target, size, client, headers) + (body or b""))
            return read_answer(connection)

    def check_serves(self, client="quiet", bucket="bucket"):
        """Requests of each size, each on a new connection."""
        for size in (5, 3 * MIB):
            assert self.request("GET", f"/{bucket}/{size}", client=client).body == content(size)
        for size in (5, MIB, 9 * MIB):
            assert self.request("PUT", f"/{bucket}/k", bytes(size), client).status == 200
        assert self.request("GET", f"/{bucket}", client=client).body.count(b"<Key>") == 1000

    def check_within_bound(self):
        self._measure()
        print(f"peak {self.peak / 1e6:.0f} MB of {self.bound / 1e6:.0f}")
        assert self.peak < self.bound
        assert [each for each in self.gateway.log_lines() if each["level"] == "error"] == []

    def crowd(self, count, first=b"", body_bytes=0):
        """Those that the gateway has closed while they opened are left out."""

        async def one():
            _, protocol = await asyncio.get_running_loop().create_connection(
                lambda: Rude(first, body_bytes), *self.gateway.raw.address, ssl=self._context
            )
            return protocol

        async def some(count):
            return await asyncio.gather(*(one() for _ in range(count)), return_exceptions=True)

        crowd = []
        for start in range(0, count, 250):
            crowd += self._loop.run(some(min(count - start, 250)))
        assert not (bugs := [each for each in crowd if not isinstance(each, Rude | OSError)]), bugs
        self._crowds += (crowd := [each for each in crowd if isinstance(each, Rude)])
        return crowd

    def download_until(self, is_enough, client="noisy"):
        """One stalled download after another. `is_enough` is asked of the last one's status."""
        request, status = self.head("GET", f"/bucket/{HUGE}", client=client), None
        while not is_enough(status):
            (reader,) = self.crowd(1, request)
            status = wait_until(lambda reader=reader: reader.status)

    def reserved(self):
        return self.gateway.metric("s3gateway_memory_reserved_bytes")

    def disperse(self):
        async def abort():
            while self._crowds:
                self._crowds.pop().transport.abort()
            await asyncio.sleep(0)

        self._loop.run(abort())

    @contextmanager
    def without_free_files(self):
        usual = self._process.rlimit(resource.RLIMIT_NOFILE)
        self._process.rlimit(resource.RLIMIT_NOFILE, (3, usual[1]))
        yield
        self._process.rlimit(resource.RLIMIT_NOFILE, usual)

    def in_flight(self):
        return self.gateway.metric("s3gateway_requests_in_flight")

    def shed(self, **labels):
        return self.gateway.metric("s3gateway_requests_shed_total", **labels)

    def wait_until_judged(self, count):
        wait_until(lambda: self.in_flight() + self.shed() >= count, 120)

    def wait_until_still(self):
        """Until no more bytes move, since every buffer is full."""
        looks = []

        def is_still():
            looks.append(self.gateway.metric("s3gateway_bytes_total"))
            return len(looks) > 10 and looks[-10] == looks[-1]

        wait_until(is_still, 120)

    def _watch(self):
        with suppress(psutil.NoSuchProcess):
            while not self._has_ended.wait(0.3):
                self._measure()

    def _measure(self):
        self.peak = max(self.peak, self.resident_bytes() + self.socket_bytes())

    def resident_bytes(self):
        return self._process.memory_info().rss

    def socket_bytes(self):
        """On the gateway's end of its connections, also of those that it has closed."""
        own, vendors = f":{self.gateway.raw.address[1]:04X}", f":{self.vendor.port:04X}"
        queued = {}  # a socket can be listed twice while the table changes
        for line in Path("/proc/net/tcp").read_text().splitlines()[1:]:
            _, local, remote, _, queues, _ = line.split(maxsplit=5)
            if local.endswith(own) or remote.endswith(vendors):
                queued[local, remote] = sum(int(each, 16) for each in queues.split(":"))
        return sum(queued.values())

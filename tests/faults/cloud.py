"""An emulator behind a proxy that names each call, hands it to an upload and sees each merge."""

import asyncio
import re
import time
from collections import Counter
from contextlib import asynccontextmanager
from typing import NamedTuple
from urllib.parse import parse_qs, unquote, urlsplit

from yarl import URL

from gateway.commands.emulate import serving_emulator
from gateway.config.keys import RotatingKeys
from gateway.config.schema import BackendSettings
from gateway.dialects import make_dialect
from gateway.dialects.wire import Call
from gateway.emulator import EmulatorSettings
from gateway.server.lifecycle import address_of
from tests.faults.plan import READ_BACK
from tests.support.clients import Answer
from tests.support.proxy import Exchange, Proxy
from tests.support.stack import VENDOR_ACCESS_KEY, VENDOR_SECRET_KEY, backend_settings, listen

MERGE_SECONDS = 0.15
_ETAG = re.compile(r'ETag\W+?(?:quot;)?([0-9a-f]{32}(?:-[0-9]+)?)["&<]', re.IGNORECASE)
_RECORD = re.compile(r"s3-gateway/(?:(objects)/|uploads/\w+/([a-z]*))")
_RECORD_NAMES = {
    "objects": "object record",
    "parts": "receipt",
    "": "receipt",  # Complete lists the whole folder for them
    "attempts": "attempt",
    "fences": "fence",
}


class Merged(NamedTuple):
    part_etags: list[str]
    etag: str
    exchange: Exchange


def _etags_in(body):
    return [etag.lower() for etag in _ETAG.findall(body.decode())]


def upload_id_in(target):
    return parse_qs(urlsplit(target).query).get("uploadId", [""])[0]


def step_of(exchange):
    method, target = exchange.method, unquote(exchange.target)
    if record := _RECORD.search(target):
        folder = record[1] or record[2]
        name = _RECORD_NAMES.get(folder, folder)
        if "prefix=" in target:
            return f"list {name}s"
        return f"{ {'PUT': 'write', 'DELETE': 'delete'}.get(method, 'read') } {name}"
    if "uploadId=" in target:
        return {"PUT": "part", "GET": "ListParts", "POST": "Complete", "DELETE": "Abort"}[method]
    if "?" in target:
        return "Create" if target.endswith("?uploads") else "other"
    return READ_BACK if method == "GET" else method


async def cut_in_reply(exchange, reply):
    if exchange.method != "HEAD" and reply.body:
        return await exchange.cut_after(reply, len(reply.body) // 2)
    if transport := exchange.request.transport:
        transport.write(f"HTTP/1.1 {reply.status} OK\r\nContent-Le".encode())
        transport.close()
    return reply


class Cloud:
    def __init__(self, name, folder, session):
        self.name = name
        self.trials = {}  # by bucket: the upload that is running in it
        self.merged = {}  # by upload id: what the vendor said that it merged
        self.merging = Counter()
        self.doomed = set()  # upload ids whose next merge is to fail
        self.injected = Counter()
        self._session = session
        self._emulator = EmulatorSettings(
            name, folder / name, VENDOR_ACCESS_KEY, VENDOR_SECRET_KEY, merge_seconds=MERGE_SECONDS
        )

    @asynccontextmanager
    async def serving(self):
        direct, proxied = listen(), listen()
        self.address, self.proxy_address = str(address_of(direct)), str(address_of(proxied))
        self._settings = BackendSettings.model_validate(backend_settings(self.name, self.address))
        proxy = Proxy(self.address)
        proxy.on(lambda exchange: True, self._dispatch)
        async with serving_emulator(self._emulator, direct, self._observe), proxy.serving(proxied):
            yield self

    async def forward(self, exchange):
        """The vendor's reply. Every Complete passes here, so no merge goes unseen."""
        if not exchange.is_complete:
            return await exchange.forward()
        upload_id = upload_id_in(exchange.target)
        self.merging[upload_id] += 1
        try:
            reply = await exchange.forward()
        finally:
            self.merging[upload_id] -= 1
        if reply.status == 200 and (etags := _etags_in(reply.body)):
            self.merged[upload_id] = Merged(_etags_in(exchange.body), etags[0], exchange)
        return reply

    async def merges_end(self, upload_id):
        while self.merging[upload_id]:
            await asyncio.sleep(0.02)

    async def direct(self, method, bucket, key, **query):
        """A call straight to the emulator. Of the gateway's code, it uses only the signer."""
        dialect = make_dialect(self._settings)
        call = Call("", method, bytes, dialect.vendor_bucket(bucket), key, query)
        keys = RotatingKeys(self._settings).current()
        _, target, headers = dialect.sign(call, keys, int(time.time()))
        url = URL(f"http://{self.address}{target}", encoded=True)
        async with self._session.request(method, url, headers=headers) as response:
            return Answer(response.status, response.headers, await response.read())

    async def _dispatch(self, exchange):
        exchange.proxy.seen.clear()
        bucket = re.match(r"[a-z]+-[0-9]+", exchange.headers["Host"])[0]
        trial = self.trials.get(bucket)
        return await (trial.intercept(exchange) if trial else self.forward(exchange))

    def _observe(self, method, target, headers, body):
        # The emulator reads its switches for this request before it takes up another.
        upload_id = upload_id_in(target)
        fails = method == "POST" and upload_id in self.doomed
        self._emulator.behaviours = {"merge-fails"} if fails else set()
        if fails:
            self.doomed.remove(upload_id)

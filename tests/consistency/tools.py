"""Gateways that share a bucket and a lock store, and ways to delay their vendor calls."""

import asyncio
import base64
import hashlib
import secrets
import threading
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote, unquote
from xml.etree import ElementTree

from prometheus_client import REGISTRY

from gateway.config.schema import Settings
from gateway.server.lifecycle import address_of, serving_s3
from tests.support.clients import RawClient
from tests.support.loop import BackgroundLoop
from tests.support.process import GatewayProcess, wait_until
from tests.support.stack import gateway_settings, listen

LAG = 0.15
SHORT_LEASE = 4  # below the settings' minimum; COS's dates in whole seconds allow no less
SMALL, LARGE = 100, 70_000  # a buffered body, and one that is streamed or that the vendor copies
CREATE = {"If-None-Match": "*"}
OK, DELETED = (200, None), (204, None)
FAILED, MISSING = (412, "PreconditionFailed"), (404, "NoSuchKey")
CONFLICT, BUSY = (409, "ConditionalRequestConflict"), (503, "SlowDown")
_CUSTOMER_KEY = b"k" * 32
WRITES = ("put", "streamed put", "copy", "complete")


def md5_base64(data):
    return base64.b64encode(hashlib.md5(data).digest()).decode()


CUSTOMER_KEY = {
    "x-amz-server-side-encryption-customer-algorithm": "AES256",
    "x-amz-server-side-encryption-customer-key": base64.b64encode(_CUSTOMER_KEY).decode(),
    "x-amz-server-side-encryption-customer-key-MD5": md5_base64(_CUSTOMER_KEY),
}


def etag_of(answer):
    return answer.headers["ETag"] or answer.text_of("ETag")


def matching(answer):
    return {"If-Match": etag_of(answer)}


class Replica:
    """One bucket through one gateway. Each method sends its request once."""

    def __init__(self, url, bucket, backend=""):
        self.url, self.raw, self.bucket, self.backend = url, RawClient(url), bucket, backend

    def target(self, key, query=""):
        return f"/{self.bucket}/{quote(key)}{query}"

    def ask(self, method, key, body=b"", headers=None, query=""):
        return self.raw.request(method, self.target(key, query), body, headers)

    def put(self, key, body=b"plain", headers=None):
        return self.ask("PUT", key, body, headers)

    def delete(self, key, headers=None, version=""):
        return self.ask("DELETE", key, b"", headers, version and f"?versionId={quote(version)}")

    def ask_to_delete(self, etags):
        """DeleteObjects. A key's ETag may be None."""
        rows = "".join(
            f"<Object><Key>{key}</Key>{f'<ETag>{etag}</ETag>' if etag else ''}</Object>"
            for key, etag in etags.items()
        )
        body = f"<Delete>{rows}</Delete>".encode()
        return self.ask("POST", "", body, {"Content-MD5": md5_base64(body)}, "?delete")

    def delete_many(self, etags):
        """The error code, or None, for each key."""
        answer = self.ask_to_delete(etags)
        root = ElementTree.fromstring(answer.body)
        assert root.tag.endswith("DeleteResult"), answer.outcome
        return {row.findtext("{*}Key"): row.findtext("{*}Code") for row in root}

    def read(self, key):
        answer = self.ask("GET", key)
        assert answer.status in (200, 404)
        return answer.body if answer.status == 200 else None

    def prepare(self, kind, key, text=b"new", headers=None):
        return Write(self, kind, key, text, headers or {})

    def set_versioning(self, status):
        body = f"<VersioningConfiguration><Status>{status}</Status></VersioningConfiguration>"
        headers = {"Content-MD5": md5_base64(body.encode())}
        assert self.ask("PUT", "", body.encode(), headers, "?versioning").status == 200

    def listed(self):
        rows = self._rows("?encoding-type=url", "Contents")
        return {unquote(row.findtext("{*}Key")): row.findtext("{*}ETag") for row in rows}

    def listed_versions(self):
        return {row.text for row in self._rows("?versions", "*/{*}VersionId")}

    def _rows(self, query, name):
        answer = self.ask("GET", "", query=query)
        assert answer.status == 200
        return ElementTree.fromstring(answer.body).findall(f"{{*}}{name}")

    def metric(self, name, **labels):
        wanted = (labels | {"backend": self.backend}).items()
        families = REGISTRY.restricted_registry([f"s3gateway_{name}"]).collect()
        samples = (each for family in families for each in family.samples)
        return sum(each.value for each in samples if wanted <= each.labels.items())


class Write:
    """A write of which only the request that changes the key is still to be sent."""

    def __init__(self, replica, kind, key, text, headers):
        self.data = text.ljust(SMALL if kind in ("put", "complete") else LARGE, b".")
        self.key, self.query, self._replica = key, "", replica
        self._method, self._body, self._headers = "PUT", self.data, headers
        if kind == "copy":
            source = f"source-{secrets.token_hex(4)}"
            assert replica.put(source, self.data).status == 200
            self._body = b""
            self._headers = headers | {"x-amz-copy-source": f"/{replica.bucket}/{source}"}
        elif kind == "complete":
            upload_id = replica.ask("POST", key, b"", headers, "?uploads").text_of("UploadId")
            self.query = f"?uploadId={quote(upload_id)}"
            part = replica.ask("PUT", key, self.data, headers, f"{self.query}&partNumber=1")
            row = f"<Part><PartNumber>1</PartNumber><ETag>{etag_of(part)}</ETag></Part>"
            self._method = "POST"
            self._body = f"<CompleteMultipartUpload>{row}</CompleteMultipartUpload>".encode()

    def send(self, condition=None, through=None):
        headers = self._headers | (condition or {})
        replica = through or self._replica
        return replica.ask(self._method, self.key, self._body, headers, self.query)

    def start(self, condition=None, through=None):
        """Returns the connection, for a client that is to hang up."""
        replica = through or self._replica
        target = replica.target(self.key, self.query)
        signed = replica.raw.sign(
            self._method, target, self._body, self._headers | (condition or {})
        )
        return replica.raw.start(self._method, target, self._body, signed)


class Site:
    """A new bucket and a lock folder, for any number of gateways that end with the test."""

    def __init__(self, stack, folder):
        self.stack, self.proxy, self.folder = stack, stack.proxy, folder
        self.bucket = stack.gateway.new_bucket()
        self.proxy.seen.clear()
        self.locks = {"file": str(folder / "locks"), "wait_seconds": 30}
        self._loop, self._pool = BackgroundLoop(), ThreadPoolExecutor(32)
        self._gates, self._processes = [], []

    def replica(self, backend=None, *, lease=30, wait=30, **more):
        name = f"backend-{secrets.token_hex(4)}"
        content = self._settings(name, backend, wait, more)
        settings = Settings.model_validate(content)
        if settings.locks:
            locks = settings.locks.model_copy(update={"lease_seconds": lease})
            settings = settings.model_copy(update={"locks": locks})
        listener = listen()
        self._loop.enter(serving_s3(settings, listener))
        return Replica(f"http://{address_of(listener)}", self.bucket, name)

    def process(self, backend=None, **more):
        content = self._settings("main", backend, 30, more)
        content["locks"]["lease_seconds"] = 5
        self._processes.append(process := GatewayProcess(self.folder, content).start())
        return process, Replica(process.url, self.bucket)

    def _settings(self, name, backend, wait, more):
        usual = {
            "locks": self.locks | {"wait_seconds": wait},
            "shutdown": {"drain_seconds": 1},
            "complete": {"hold_seconds": 60},
        }
        backends = {name: self.stack.vendor.backend(**backend or {})}
        return gateway_settings(backends, limits={"held_put_bytes": 0}) | usual | more

    def meanwhile(self, call, *args, **kwargs):
        return self._pool.submit(call, *args, **kwargs)

    def gate(self, matches, *, cut=False):
        self._gates.append(gate := Gate(cut))
        self.proxy.on(matches, gate.hold, times=1)
        return gate

    def close(self):
        for gate in self._gates:
            gate.opened.set()
        for process in self._processes:
            process.process.terminate()
            process.process.wait()
        self._loop.close()
        self._pool.shutdown()


class Gate:
    """Keeps one call from the vendor until it is opened. With `cut` its sender gets no answer."""

    def __init__(self, cut):
        self.reached, self.opened, self.passed = (threading.Event() for _ in range(3))
        self._cut = cut

    async def hold(self, exchange):
        if self._cut:
            exchange.cut()
        self.reached.set()
        while not self.opened.is_set():
            await asyncio.sleep(0.01)
        try:
            return await exchange.forward()
        finally:
            self.passed.set()

    def await_call(self):
        wait_until(self.reached.is_set)

    def let_through(self):
        self.opened.set()
        wait_until(self.passed.is_set)


def changes(key):
    """Matches the vendor call that commits a put, a copy, a Complete or a delete of `key`."""

    def matches(exchange):
        path, _, query = exchange.target.partition("?")
        is_change = exchange.method in ("PUT", "DELETE") and "uploadId" not in query
        if exchange.method == "POST" and query.startswith("delete"):
            return f"<Key>{key}</Key>".encode() in exchange.body
        is_for_key = path.endswith(f"/{key}") and not exchange.is_record
        return is_for_key and (is_change or exchange.is_complete)

    return matches

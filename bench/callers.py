"""The same calls, made through the gateway or directly to OSS, on kept-alive connections."""

import hmac
import re
import ssl
from abc import ABC, abstractmethod
from base64 import b64encode
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from email.utils import formatdate
from functools import partial
from typing import NamedTuple

import urllib3

from bench import load, payloads
from bench.certificates import ACCESS_KEY, SECRET_KEY
from bench.servers import Server

_PARALLEL_PARTS = 10  # as in boto3


class Upload(NamedTuple):
    key: str
    id: str


def field(name: str, document: bytes) -> str:
    found = re.search(f"<{name}>(.*?)</{name}>", document.decode())
    if not found:
        raise SystemExit(f"no {name} in {document[:600]!r}")
    return found[1]


class Caller(ABC):
    def __init__(self, pool: urllib3.HTTPConnectionPool) -> None:
        self._pool = pool

    @abstractmethod
    def _signed(self, method: str, target: str, body: bytes) -> tuple[str, dict[str, str]]:
        """The path and the headers."""

    def _checksum_element(self, body: bytes) -> str:
        return ""

    def call(self, method: str, target: str, body: bytes = b"") -> urllib3.BaseHTTPResponse:
        path, headers = self._signed(method, target, body)
        reply = self._pool.urlopen(method, path, body or None, headers, retries=False, timeout=120)
        if reply.status != 200:
            raise SystemExit(f"{method} {path}: {reply.status} {reply.data[:600]!r}")
        return reply

    def create(self, key: str) -> Upload:
        return Upload(key, field("UploadId", self.call("POST", f"{key}?uploads").data))

    def send_parts(self, upload: Upload, numbers: Iterable[int], body: bytes) -> list[str]:
        """Returns their rows for Complete."""
        with ThreadPoolExecutor(_PARALLEL_PARTS) as threads:
            return list(threads.map(partial(self._send_part, upload, body), numbers))

    def _send_part(self, upload: Upload, body: bytes, number: int) -> str:
        reply = self.call("PUT", f"{upload.key}?partNumber={number}&uploadId={upload.id}", body)
        named = f"<PartNumber>{number}</PartNumber><ETag>{reply.headers['ETag']}</ETag>"
        return f"<Part>{named}{self._checksum_element(body)}</Part>"

    def complete(self, upload: Upload, rows: list[str]) -> None:
        body = f"<CompleteMultipartUpload>{''.join(rows)}</CompleteMultipartUpload>".encode()
        reply = self.call("POST", f"{upload.key}?uploadId={upload.id}", body)
        field("ETag", reply.data)  # a 200 can hold an error


class ThroughGateway(Caller):
    """With a CRC32 for every put and part, as boto3 sends by default."""

    def __init__(self, gateway: Server) -> None:
        super().__init__(
            urllib3.HTTPConnectionPool("127.0.0.1", gateway.port, maxsize=_PARALLEL_PARTS)
        )

    def _signed(self, method: str, target: str, body: bytes) -> tuple[str, dict[str, str]]:
        _, payload_hash, headers = load.with_signed_hash([body])
        if method == "GET":
            headers = {} if "?" in target else {"x-amz-checksum-mode": "ENABLED"}
        elif method == "POST":
            headers = {"x-amz-checksum-algorithm": "CRC32"} if target.endswith("?uploads") else {}
        path = f"/bench/{target}"
        return path, load.signed_headers(method, path, payload_hash, headers)

    def _checksum_element(self, body: bytes) -> str:
        return f"<ChecksumCRC32>{payloads.crc32_text([body])}</ChecksumCRC32>"


class Direct(Caller):
    """With OSS's signature V1."""

    def __init__(self, vendor: Server, tls: ssl.SSLContext) -> None:
        super().__init__(
            urllib3.HTTPSConnectionPool(
                "127.0.0.1", vendor.port, maxsize=_PARALLEL_PARTS, ssl_context=tls
            )
        )

    def _signed(self, method: str, target: str, body: bytes) -> tuple[str, dict[str, str]]:
        date = formatdate(usegmt=True)
        resource = "" if target.startswith("?prefix=") else target
        text = f"{method}\n\n\n{date}\n/bench/{resource}"
        signature = b64encode(hmac.digest(SECRET_KEY.encode(), text.encode(), "sha1")).decode()
        authorization = f"OSS {ACCESS_KEY}:{signature}"
        return f"/{target}", {
            "Host": "bench.oss.test",
            "Date": date,
            "Authorization": authorization,
        }

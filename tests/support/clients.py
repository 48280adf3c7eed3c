"""S3 clients aimed at a gateway: boto3, and raw requests signed by botocore."""

import hashlib
import http.client
from dataclasses import dataclass
from urllib.parse import urlsplit
from xml.etree import ElementTree

import boto3
import pytest
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.config import Config
from botocore.credentials import Credentials
from botocore.exceptions import ClientError

ACCESS_KEY = "client-key"
SECRET_KEY = "client-secret-4f9c1b"
NO_RETRIES = {"total_max_attempts": 1}

_session = boto3.Session()


def boto_client(url, access_key=ACCESS_KEY, secret_key=SECRET_KEY, verify=None, **config):
    """With no `config`, boto3's defaults."""
    return _session.client(
        "s3",
        endpoint_url=url,
        aws_access_key_id=access_key,
        aws_secret_access_key=secret_key,
        region_name="us-east-1",
        verify=verify,
        config=Config(**config) if config else None,
    )


def refusal(call, *args, **kwargs):
    """The (status, code) with which a boto3 call fails."""
    response = failure(call, *args, **kwargs)
    return response["ResponseMetadata"]["HTTPStatusCode"], response["Error"]["Code"]


def failure(call, *args, **kwargs):
    with pytest.raises(ClientError) as raised:
        call(*args, **kwargs)
    return raised.value.response


@dataclass
class Answer:
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    def text_of(self, name):
        return ElementTree.fromstring(self.body).findtext(f".//{{*}}{name}")

    @property
    def code(self):
        return self.text_of("Code") if self.body else None

    @property
    def outcome(self):
        return self.status, self.code


class _PayloadAsGiven(S3SigV4Auth):
    def __init__(self, credentials, payload_hash):
        super().__init__(credentials, "s3", "us-east-1")
        self._payload_hash = payload_hash

    def payload(self, request):
        return self._payload_hash


@dataclass
class RawClient:
    """Sends exactly the target, headers and body that it is given."""

    url: str
    access_key: str = ACCESS_KEY
    secret_key: str = SECRET_KEY

    @property
    def address(self):
        parts = urlsplit(self.url)
        return parts.hostname, parts.port

    def sign(self, method, target, body=b"", headers=None, payload_hash=None):
        headers = {"Host": urlsplit(self.url).netloc, **(headers or {})}
        request = AWSRequest(method, self.url + target, headers=headers)
        credentials = Credentials(self.access_key, self.secret_key)
        signer = _PayloadAsGiven(credentials, payload_hash or hashlib.sha256(body).hexdigest())
        signer.add_auth(request)
        return dict(request.headers)

    def start(self, method, target, body, headers, timeout=60):
        """Sends a request as it is, and returns the connection without waiting for the answer."""
        connection = http.client.HTTPConnection(*self.address, timeout=timeout)
        encoded = {name: value.encode() for name, value in headers.items()}
        connection.request(method, target, body or None, encoded)
        return connection

    def send(self, method, target, body, headers, timeout=60):
        connection = self.start(method, target, body, headers, timeout)
        try:
            response = connection.getresponse()
            return Answer(response.status, response.headers, response.read())
        finally:
            connection.close()

    def request(self, method, target, body=b"", headers=None, payload_hash=None):
        signed = self.sign(method, target, body, headers, payload_hash)
        return self.send(method, target, body, signed)

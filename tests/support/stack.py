"""Vendors and gateways in this process, wired together on loopback."""

import secrets
import threading
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass
from functools import cache, cached_property
from unittest.mock import patch

from moto.s3.responses import S3Response
from moto.server import ThreadedMotoServer

from gateway.commands.emulate import serving_emulator
from gateway.config.schema import BackendSettings, Settings
from gateway.config.values import Address
from gateway.emulator import EmulatorSettings
from gateway.s3.model import ListQuery
from gateway.server.lifecycle import address_of, bind, serving_s3
from gateway.store.backend.bucket import Backend, Bucket
from gateway.store.backend.paging import every_entry
from tests.support.clients import ACCESS_KEY, NO_RETRIES, SECRET_KEY, RawClient, boto_client
from tests.support.loop import BackgroundLoop
from tests.support.proxy import Proxy

CLOUDS = ("cos", "oss", "jss")
DIALECTS = (*CLOUDS, "s3")
REGIONS = {"cos": "ap-beijing", "oss": "cn-hangzhou", "jss": "cn-north-1", "s3": "us-east-1"}
APPID = "1250000000"
VENDOR_ACCESS_KEY = "vendor-key"
VENDOR_SECRET_KEY = "vendor-secret-7d02ae"
# The smallest part that each vendor takes, other than as the last.
MIN_PART = {"cos": 1024**2, "oss": 100 * 1024, "jss": 5 * 1024**2, "s3": 5 * 1024**2}


def listen():
    return bind(Address("127.0.0.1", 0))


def backend_settings(dialect, connect_to, **more):
    return {
        "dialect": dialect,
        "region": REGIONS[dialect],
        # moto reads the first label of any host name as a bucket.
        "endpoint": f"http://{connect_to}" if dialect == "s3" else f"http://{dialect}.test",
        "connect_to": connect_to,
        "access_key": VENDOR_ACCESS_KEY,
        "secret_key": VENDOR_SECRET_KEY,
        **({"appid": APPID} if dialect == "cos" else {}),
        **more,
    }


def gateway_settings(backends, **more):
    """The settings file's content, with one client that may write everywhere."""
    client = {"access_key": ACCESS_KEY, "secret_key": SECRET_KEY, "buckets": {"*": "write"}}
    return {
        "clients": [client],
        "backends": backends,
        "default_backend": next(iter(backends)),
        **more,
    }


@asynccontextmanager
async def _moto():
    """moto checks a put's condition and stores it in two steps. A lock makes them one, as on S3."""
    put_object, lock = S3Response.put_object, threading.Lock()

    def put_atomically(response):
        with lock:
            return put_object(response)

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    try:
        with patch.object(S3Response, "put_object", put_atomically):
            yield "{}:{}".format(*server.get_host_and_port())
    finally:
        server.stop()


@dataclass
class Vendor:
    """An emulator, or moto for `s3`. `emulator` may be changed while it runs."""

    dialect: str
    address: str
    emulator: EmulatorSettings | None
    proxy: Proxy | None = None
    proxy_address: str | None = None

    def backend(self, **more):
        return backend_settings(self.dialect, self.proxy_address or self.address) | more

    def vendor_name(self, bucket):
        return f"{bucket}-{APPID}" if self.dialect == "cos" else bucket


class Endpoint:
    """A running gateway, as its clients see it."""

    def __init__(self, url):
        self.url = url
        self.raw = RawClient(url)

    @cached_property
    def s3(self):
        """boto3 without retries, so that a test sees each answer."""
        return boto_client(self.url, retries=NO_RETRIES)

    def new_bucket(self):
        name = f"b{secrets.token_hex(5)}"
        self.s3.create_bucket(Bucket=name)
        return name


class Lab:
    """Starts servers and stops them all at the end."""

    def __init__(self, folder):
        self.folder = folder
        self.loop = BackgroundLoop()
        self.running = []

    def vendor(self, dialect, *, proxied=False, **emulator_settings):
        if dialect == "s3":
            vendor = Vendor(dialect, self.loop.enter(_moto()), None)
        else:
            data = self.folder / f"{dialect}-{secrets.token_hex(4)}"
            keys = VENDOR_ACCESS_KEY, VENDOR_SECRET_KEY
            emulator, listener = (
                EmulatorSettings(dialect, data, *keys, **emulator_settings),
                listen(),
            )
            self.loop.enter(serving_emulator(emulator, listener))
            vendor = Vendor(dialect, str(address_of(listener)), emulator)
        if proxied:
            listener = listen()
            vendor.proxy = self.loop.enter(Proxy(vendor.address).serving(listener))
            vendor.proxy_address = str(address_of(listener))
        return vendor

    def gateway(self, backends, **settings):
        """`backends` is a Vendor, or the `backends` section of the settings."""
        if isinstance(backends, Vendor):
            backends = {backends.dialect: backends.backend()}
        content = gateway_settings(backends, **{"shutdown": {"drain_seconds": 1}, **settings})
        listener = listen()
        self.running.append(self.loop.enter(serving_s3(Settings.model_validate(content), listener)))
        return Endpoint(f"{'https' if 'tls' in settings else 'http'}://{address_of(listener)}")

    def settle(self):
        """Waits for the records that the gateways remove after they have answered."""
        for each in self.running:
            self.loop.run(each.finish_chores())

    def behind_the_gateway(self, vendor, bucket, work):
        """Runs `await work(Bucket)` straight against the vendor, where records are visible."""

        async def run():
            settings = BackendSettings.model_validate(
                backend_settings(vendor.dialect, vendor.address)
            )
            backend = Backend("direct", settings, 60)
            try:
                return await work(Bucket(backend, bucket))
            finally:
                await backend.upstream.close()

        return self.loop.run(run())

    def vendor_keys(self, vendor, bucket):
        """Every key that the vendor holds, once for each version and delete marker."""

        async def keys(direct):
            fetch = direct.list_versions if await direct.versioning() else direct.list_objects
            return [entry.key async for entry in every_entry(fetch, ListQuery())]

        self.settle()
        return self.behind_the_gateway(vendor, bucket, keys)

    def close(self):
        self.loop.close()


@dataclass
class Stack:
    """One gateway in front of one vendor, with a proxy between them."""

    lab: Lab
    vendor: Vendor
    gateway: Endpoint

    @classmethod
    def start(cls, lab, dialect, backend=None, **settings):
        vendor = lab.vendor(dialect, proxied=True)
        return cls(lab, vendor, lab.gateway({dialect: vendor.backend(**backend or {})}, **settings))

    def another_gateway(self, backend=None, **settings):
        return self.lab.gateway({self.dialect: self.vendor.backend(**backend or {})}, **settings)

    def reset(self):
        self.proxy.reset()
        if emulator := self.vendor.emulator:
            emulator.behaviours = set()
            emulator.merge_seconds = emulator.copy_seconds = emulator.clock_offset = 0
            emulator.lifecycle_offset = 0

    def vendor_keys(self, bucket):
        return self.lab.vendor_keys(self.vendor, bucket)

    @property
    def dialect(self):
        return self.vendor.dialect

    @property
    def proxy(self):
        return self.vendor.proxy

    @property
    def emulator(self):
        return self.vendor.emulator

    @property
    def min_part(self):
        return MIN_PART[self.dialect]


@contextmanager
def stacks_on_demand(folder):
    """Yields a function that gives each dialect's stack, and starts it at its first use."""
    lab = Lab(folder)
    try:
        yield cache(lambda dialect: Stack.start(lab, dialect, domain="s3.gateway.test"))
    finally:
        lab.close()

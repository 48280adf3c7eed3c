"""The vendor's requests for each everyday call of boto3, on each cloud's emulator."""

import io
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import boto3
from botocore.config import Config

from bench import payloads, servers
from bench.certificates import ACCESS_KEY, SECRET_KEY
from bench.rig import Figures, Rig, Rounds
from bench.round_trips import Watched, longest_chain
from bench.servers import MIB, Server

_DELAY_SECONDS = 0.2
_PARTS = payloads.content(20 * MIB)  # boto3 makes three of it
_KEYS = [{"Key": f"many/{number}"} for number in range(1000)]
CALLS = {
    "put": "PutObject of a new key",
    "get": "GetObject",
    "get_again": "The same again",
    "head": "HeadObject",
    "range": "GetObject of a range",
    "suffix": "GetObject of the last bytes",
    "list": "ListObjectsV2",
    "copy": "CopyObject",
    "overwrite": "PutObject over another object",
    "delete": "DeleteObject",
    "upload": "A whole upload of 3 parts",
    "get_parts": "GetObject of its object",
    "get_parts_again": "The same again",
    "delete_many": "DeleteObjects of 1,000 missing keys",
    "delete_many_locked": "The same with `locks`",
}


def _client(gateway: Server) -> Any:
    return boto3.Session(ACCESS_KEY, SECRET_KEY, region_name="us-east-1").client(
        "s3",
        endpoint_url=f"http://127.0.0.1:{gateway.port}",
        config=Config(retries={"total_max_attempts": 1}, proxies={}),
    )


def _calls(s3: Any, locked: Any) -> dict[str, Callable[[], object]]:
    bucket = {"Bucket": "bench"}
    small = bucket | {"Key": "small"}

    def get(expected: bytes, **arguments: str) -> None:
        if s3.get_object(**small | arguments)["Body"].read() != expected:
            raise SystemExit(f"a GET with {arguments} gave other bytes")

    def delete_many(client: Any) -> None:
        if len(client.delete_objects(**bucket, Delete={"Objects": _KEYS})["Deleted"]) < len(_KEYS):
            raise SystemExit("some keys were not deleted")

    return {
        "put": partial(s3.put_object, **small, Body=payloads.SMALL),
        **dict.fromkeys(("get", "get_again"), partial(get, payloads.SMALL)),
        "head": partial(s3.head_object, **small),
        "range": partial(get, payloads.SMALL[:8], Range="bytes=0-7"),
        "suffix": partial(get, payloads.SMALL[-8:], Range="bytes=-8"),
        "list": partial(s3.list_objects_v2, **bucket),
        "copy": partial(s3.copy_object, **bucket, Key="copy", CopySource=small),
        "overwrite": partial(s3.put_object, **small, Body=b"other"),
        "delete": partial(s3.delete_object, **small),
        "upload": partial(s3.upload_fileobj, io.BytesIO(_PARTS), "bench", "parts"),
        **dict.fromkeys(("get_parts", "get_parts_again"), partial(get, _PARTS, Key="parts")),
        "delete_many": partial(delete_many, s3),
        "delete_many_locked": partial(delete_many, locked),
    }


def _on_cloud(rig: Rig, cloud: str) -> Figures:
    figures, locks = {}, {"file": str(rig.folder / f"locks-{cloud}")}
    with (
        servers.scripted_upstream(rig.folder, "bench.watched_vendor", cloud) as vendor,
        servers.gateway(rig.folder, vendor, cloud) as gateway,
        servers.gateway(rig.folder, vendor, cloud, locks) as locking,
    ):
        watched, s3 = Watched(rig, vendor), _client(gateway)
        s3.create_bucket(Bucket="bench")
        for name, call in _calls(s3, _client(locking)).items():
            # Large parts arrive at different times, and must still be seen to overlap.
            watched.served(next_delay=_DELAY_SECONDS * (1.5 if name == "upload" else 1))
            call()
            answered, log = time.monotonic(), watched.served_until_quiet()
            figures[f"calls.{name}.{cloud}"] = len(log)
            figures[f"calls_in_sequence.{name}.{cloud}"] = longest_chain(log, answered)
        gateway.check_log()
        locking.check_log()
    return figures


def everyday(rig: Rig) -> Rounds:
    with ThreadPoolExecutor() as threads:  # nearly all of it is waiting
        yield from threads.map(partial(_on_cloud, rig), rig.dialects)

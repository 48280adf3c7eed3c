"""What the gateway adds in requests to the vendor, and in time when each one takes a while."""

import json
import statistics
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.request import urlopen
from uuid import uuid4

from bench import certificates, payloads, servers
from bench.callers import Caller, Direct, ThroughGateway, Upload, field
from bench.rig import Figures, Rig, Rounds
from bench.servers import Server
from bench.watched_vendor import LOG_PATH, Served
from gateway.names import RESERVED_PREFIX

_VENDOR_DELAY_SECONDS = 0.02
_CALLS_IN_A_ROUND = 5
_PART = payloads.BLOCK[: 100 * 1024]  # OSS's smallest, so that round trips count and bytes do not
_PARTS, _PAGE_PARTS = 100, 100
_OVERLAP_SECONDS = 0.3  # long enough that requests sent together are seen to overlap
_QUIET_SECONDS = 2


class Watched:
    """The log of a `watched_vendor`."""

    def __init__(self, rig: Rig, vendor: Server) -> None:
        self._tls, self._port = certificates.client_context(rig.folder), vendor.port

    def served(self, next_delay: float = 0) -> list[Served]:
        """The vendor's requests that have ended since the last call."""
        url = f"https://127.0.0.1:{self._port}{LOG_PATH}?delay={next_delay}"
        with urlopen(url, context=self._tls) as reply:
            return [Served(*each) for each in json.load(reply)]

    def served_until_quiet(self) -> list[Served]:
        """With the work that the gateway does after it has answered."""
        log = self.served()
        while True:
            time.sleep(_QUIET_SECONDS)
            if not (more := self.served()):
                return log
            log += more


class Stage(Watched):
    """A gateway in front of the OSS emulator, with an empty bucket."""

    def __init__(self, rig: Rig, vendor: Server, gateway: Server) -> None:
        super().__init__(rig, vendor)
        self.direct, self.gateway = Direct(vendor, self._tls), ThroughGateway(gateway)
        self.direct.call("PUT", "")


@contextmanager
def _stage(rig: Rig) -> Iterator[Stage]:
    with (
        servers.scripted_upstream(rig.folder, "bench.watched_vendor") as vendor,
        rig.proxy("oss", vendor) as gateway,
    ):
        yield Stage(rig, vendor, gateway)
        gateway.check_log()


def _put(caller: Caller, key: str) -> None:
    caller.call("PUT", key, payloads.SMALL)


def _get(caller: Caller, key: str) -> None:
    if caller.call("GET", key).data != payloads.SMALL:
        raise SystemExit(f"{key} came back with other bytes")


def _upload(caller: Caller, key: str) -> None:
    upload = caller.create(f"{key}.parts")
    caller.complete(upload, caller.send_parts(upload, (1, 2, 3), _PART))


def delay(rig: Rig) -> Rounds:
    def one_round(repeats: int) -> Figures:
        times = defaultdict(list)
        for _ in range(repeats):
            for way, caller in {"direct": stage.direct, "gateway": stage.gateway}.items():
                key = uuid4().hex
                for name, call in {"put": _put, "get": _get, "upload": _upload}.items():
                    started = time.perf_counter()
                    call(caller, key)
                    times[f"{name}_ms.{way}"].append((time.perf_counter() - started) * 1000)
        return {name: statistics.median(each) for name, each in times.items()}

    with _stage(rig) as stage:
        stage.served(next_delay=_VENDOR_DELAY_SECONDS)
        one_round(1)  # opens the connections
        for _ in range(rig.rounds):
            yield one_round(_CALLS_IN_A_ROUND)


def longest_chain(log: list[Served], until: float) -> int:
    """The most requests of which each began after the one before had ended."""
    length, free_at = 0, 0.0
    for each in sorted(log, key=lambda each: each.ended):
        if each.started >= free_at and each.ended <= until:
            length, free_at = length + 1, each.ended
    return length


def _whole_upload(stage: Stage) -> Figures:
    logs, chains = {}, {}

    @contextmanager
    def step(name: str, vendor_delay: float = _OVERLAP_SECONDS) -> Iterator[None]:
        stage.served(next_delay=vendor_delay)
        yield
        answered = time.monotonic()
        logs[name] = stage.served_until_quiet()
        chains[name] = longest_chain(logs[name], answered)

    gateway = stage.gateway
    with step("create"):
        upload = gateway.create("counted")
    with step("first"):
        rows = gateway.send_parts(upload, [1], _PART)
    with step("middle", vendor_delay=0):
        rows += gateway.send_parts(upload, range(2, _PARTS), _PART)
    with step("last"):
        rows += gateway.send_parts(upload, [_PARTS], _PART)
    with step("complete"):
        gateway.complete(upload, rows)

    if stage.direct.call("GET", upload.key).data != _PART * _PARTS:
        raise SystemExit("the upload was stored with other bytes")
    hidden = stage.direct.call("GET", f"?prefix={RESERVED_PREFIX}&max-keys=1000").data
    slowest_part = max(chains["first"], chains["last"])
    return {
        "first_part_requests": len(logs["first"]),
        "part_requests": len(logs["last"]),
        "upload_requests": sum(map(len, logs.values())),
        "upload_requests_in_sequence": chains["create"] + slowest_part + chains["complete"],
        "upload_hidden_objects": hidden.count(b"<Contents>"),
    }


def _count_parts(caller: Caller, upload: Upload) -> int:
    count, marker = 0, "0"
    while True:
        query = f"max-parts={_PAGE_PARTS}&part-number-marker={marker}&uploadId={upload.id}"
        page = caller.call("GET", f"{upload.key}?{query}").data
        count += page.count(b"<Part>")
        if field("IsTruncated", page) == "false":
            return count
        marker = field("NextPartNumberMarker", page)


def _paged_parts(stage: Stage) -> Figures:
    upload, figures, sent = stage.gateway.create("paged"), {}, 0
    for count in (300, 1200):
        stage.gateway.send_parts(upload, range(sent + 1, count + 1), payloads.SMALL)
        sent = count
        stage.served_until_quiet()
        if (listed := _count_parts(stage.gateway, upload)) != count:
            raise SystemExit(f"{listed} of {count} parts were listed")
        log = stage.served()
        figures[f"list_parts_requests.{count}"] = len(log)
        figures[f"list_parts_rows.{count}"] = sum(each.rows for each in log)
    growth = figures["list_parts_rows.1200"] / figures["list_parts_rows.300"]
    return figures | {"list_parts_growth": growth}


def requests(rig: Rig) -> Rounds:
    with _stage(rig) as stage:
        yield _whole_upload(stage)


def list_parts(rig: Rig) -> Rounds:
    with _stage(rig) as stage:
        yield _paged_parts(stage)

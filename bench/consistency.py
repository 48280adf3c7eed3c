"""What locks and listing waits cost a small put, and how many conditional puts they allow."""

import statistics
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.request import urlopen
from uuid import uuid4

from bench import certificates, load, servers
from bench.memory_vendor import COUNT_PATH
from bench.rig import Rig, Rounds
from bench.servers import Server

PLAIN = "plain"
SETUPS = {
    PLAIN: "Neither lock nor wait",
    "file_lock": "File lock",
    "etcd_lock": "etcd lock",
    "listing_wait": "COS listing wait",
}
COLUMNS = {
    "put_p50_ms": ("Put, p50 in ms", ".2f"),
    "put_added_p50_ms": ("Added, p50", ".2f"),
    "put_added_p99_ms": ("Added, p99", ".2f"),
    "put_added_vendor_requests": ("Vendor requests added", ".2f"),
    "conditional_vendor_requests": ("Vendor requests for a conditional put", ".2f"),
    "conditional_one_key_per_s": ("Conditional puts a second, one key", ",.0f"),
    "conditional_many_keys_per_s": ("The same, many keys", ",.0f"),
}
WRITERS = 16
_PUTS_IN_A_TURN = 20
_TURNS_FOR_EACH_SECOND = 20


def consistency(rig: Rig) -> Rounds:
    folder, seconds = rig.folder, 2 * rig.seconds
    with servers.memory_upstream(folder) as vendor, _gateways(folder, vendor) as gateways:
        locked = {name: each for name, each in gateways.items() if name.endswith("_lock")}
        figures = _plain_puts(vendor, gateways, seconds) | _conditional_puts(
            vendor, locked, seconds
        )
        for gateway in gateways.values():
            gateway.check_log()
    yield figures


@contextmanager
def _gateways(folder: Path, vendor: Server) -> Iterator[dict[str, Server]]:
    """All on COS, each differing from the plain one in one setting."""
    with ExitStack() as stack:
        etcd = stack.enter_context(servers.etcd(folder))
        locks = {
            "file_lock": {"file": str(folder / "locks")},
            "etcd_lock": {"etcd": {"endpoints": [f"http://127.0.0.1:{etcd.port}"]}},
        }

        def start(name: str) -> Server:
            listings = "strong" if name == "listing_wait" else "eventual"
            started = servers.gateway(folder, vendor, "cos", locks.get(name), listings=listings)
            return stack.enter_context(started)

        yield {name: start(name) for name in SETUPS}


def _requests_to(vendor: Server) -> int:
    tls = certificates.client_context(vendor.log.parent)
    with urlopen(f"https://127.0.0.1:{vendor.port}{COUNT_PATH}", context=tls) as reply:
        return int(reply.read())


def _plain_puts(vendor: Server, gateways: dict[str, Server], seconds: float) -> dict[str, float]:
    times: dict[str, list[float]] = defaultdict(list)
    requests: Counter[str] = Counter()
    for is_warm in [False] + [True] * max(int(seconds * _TURNS_FOR_EACH_SECOND), 1):
        for name, gateway in gateways.items():
            before = _requests_to(vendor)
            # New keys, since a file lock on a key that was just written costs less.
            puts = [load.small_put(f"{name}/{uuid4()}") for _ in range(_PUTS_IN_A_TURN)]
            taken = load.latencies_ms(gateway, *puts)
            if is_warm:
                times[name] += taken
                requests[name] += _requests_to(vendor) - before

    cuts = {name: statistics.quantiles(each, n=100) for name, each in times.items()}
    figures = {f"put_p50_ms.{name}": each[49] for name, each in cuts.items()}
    for name in gateways.keys() - {PLAIN}:
        for percent in (50, 99):
            added = cuts[name][percent - 1] - cuts[PLAIN][percent - 1]
            figures[f"put_added_p{percent}_ms.{name}"] = added
        more_requests = requests[name] - requests[PLAIN]
        figures[f"put_added_vendor_requests.{name}"] = more_requests / len(times[name])
    return figures


def _conditional_puts(
    vendor: Server, gateways: dict[str, Server], seconds: float
) -> dict[str, float]:
    """Each put names the ETag of the bytes that it writes again, so every one succeeds."""
    figures, jobs = {}, {}
    for name, gateway in gateways.items():
        keys = [f"{name}/{number}" for number in range(WRITERS)]
        puts = [load.small_put(key, if_match=load.SMALL_ETAG) for key in keys]
        with load.Client(gateway) as client:
            for key in keys:
                client.exchange(load.small_put(key))
            client.exchange(load.small_put(keys[0], if_match="0" * 32).refused_with(412))
            before = _requests_to(vendor)
            for put in puts:
                client.exchange(put)
        figures[f"conditional_vendor_requests.{name}"] = (_requests_to(vendor) - before) / WRITERS
        jobs[f"conditional_one_key_per_s.{name}"] = gateway, puts[:1] * WRITERS
        jobs[f"conditional_many_keys_per_s.{name}"] = gateway, puts
    return figures | load.per_second(jobs, seconds)

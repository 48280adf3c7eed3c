"""Requests for each CPU-second, of the gateway and of the proxies that it is compared with."""

import statistics
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

from bench import load, payloads, servers
from bench.rig import Rig, Rounds
from bench.servers import MIB, Server

LARGE_PUT_BYTES = 16 * MIB
HELD_PUT_MIB = (1, 8)
_MANY_CONNECTIONS, _FEW_CONNECTIONS = 16, 4
_KEYS = 256
# Each kind's title, and what one request counts for.
RATES = {
    "small_get": ("4 KiB GETs", 1),
    "small_put": ("4 KiB PUTs", 1),
    "listing": ("Listings of 1,000 keys", 1),
    "large_get": ("GB of 64 MiB GETs", servers.OBJECTS["64m"] / 1e9),
    "large_put": ("GB of 16 MiB PUTs with a trailer", LARGE_PUT_BYTES / 1e9),
    "signed_put": ("GB of 16 MiB PUTs with a signed hash", LARGE_PUT_BYTES / 1e9),
}
FAST_PATHS = {
    "plain_rows": "Reading plain rows as text, for listings",
    "small_answer": "Its own small answers, for 4 KiB GETs",
    "batched_log": "The batched log, for 4 KiB GETs",
    "batched_writes": "Batched writes, for 4 KiB GETs",
}

Proxies = dict[str, Server]


@contextmanager
def _proxies(rig: Rig, upstreams: dict[str, Server]) -> Iterator[Proxies]:
    with ExitStack() as stack:
        yield {name: stack.enter_context(rig.proxy(name, each)) for name, each in upstreams.items()}


def side_by_side(rig: Rig, label: str, proxies: Proxies, drivers: dict[str, load.Driver]) -> Rounds:
    jobs = {f"{label}.{name}": (proxies[name], driver) for name, driver in drivers.items()}
    for rates in load.per_cpu_second(jobs, rig.seconds, rig.rounds):
        for proxy in proxies.values():
            proxy.check_log()
        yield rates


def _gets(rig: Rig, label: str, others: list[str], driver: load.Driver) -> Rounds:
    with _proxies(rig, dict.fromkeys([*others, *rig.gateways], rig.static)) as proxies:
        yield from side_by_side(rig, label, proxies, dict.fromkeys(proxies, driver))
        yield {f"{label}_peak_mb.{name}": each.peak_megabytes() for name, each in proxies.items()}
        for name in rig.gateways:
            check_refuses_damage(proxies[name])


def check_refuses_damage(gateway: Server) -> None:
    """The figures hold only if downloads were being checked."""
    load.latencies_ms(gateway, load.get(servers.DAMAGED).refused_with(500))


def small_gets(rig: Rig) -> load.Driver:
    return load.with_wrk(rig.folder, [load.get("4k")], _MANY_CONNECTIONS)


def small_get(rig: Rig) -> Rounds:
    return _gets(rig, "small_get", ["rclone"], small_gets(rig))


def large_get(rig: Rig) -> Rounds:
    driver = partial(load.with_threads, [load.get("64m")] * _FEW_CONNECTIONS)
    return _gets(rig, "large_get", ["nginx", "rclone"], driver)


def large_get_wrk(rig: Rig) -> Rounds:
    """wrk reads 8 KiB at a time, so the proxy's writes back up."""
    driver = load.with_wrk(rig.folder, [load.get("64m")], _FEW_CONNECTIONS)
    with _proxies(rig, dict.fromkeys(["nginx", "oss"], rig.static)) as proxies:
        yield from side_by_side(rig, "large_get_wrk", proxies, dict.fromkeys(proxies, driver))


def _large_puts(rig: Rig, label: str, names: list[str], form: load.PostUpload) -> Rounds:
    driver = load.with_new_keys(payloads.blocks(LARGE_PUT_BYTES), form, _FEW_CONNECTIONS)
    with _proxies(rig, dict.fromkeys(names, rig.remembering)) as proxies:
        yield from side_by_side(rig, label, proxies, dict.fromkeys(proxies, driver))


def large_put(rig: Rig) -> Rounds:
    return _large_puts(rig, "large_put", ["nginx", *rig.gateways], load.with_trailer)


def signed_put(rig: Rig) -> Rounds:
    return _large_puts(rig, "signed_put", rig.gateways, load.with_signed_hash)


def held_put(rig: Rig) -> Rounds:
    """The default, against a gateway that streams these puts."""
    start = partial(servers.gateway, rig.folder, rig.remembering, "oss")
    with start() as holding, start(limits={"held_put_bytes": 0}) as streaming:
        proxies = {"held": holding, "streamed": streaming}
        for size in HELD_PUT_MIB:
            content = payloads.blocks(size * MIB)
            driver = load.with_new_keys(content, load.with_trailer, _FEW_CONNECTIONS)
            in_turn = [load.put("timed", content, load.with_trailer)] * 20
            for rates in side_by_side(rig, f"put_{size}m", proxies, dict.fromkeys(proxies, driver)):
                yield rates | {
                    f"put_{size}m_ms.{name}": statistics.median(load.latencies_ms(each, *in_turn))
                    for name, each in proxies.items()
                }


def small_put(rig: Rig) -> Rounds:
    puts = [load.small_put(f"small/{number:04}") for number in range(_KEYS)]
    fast = load.with_wrk(rig.folder, puts, _MANY_CONNECTIONS)
    fresh = load.with_new_keys([payloads.SMALL], load.with_signed_hash, _MANY_CONNECTIONS)
    # On COS and JSS a put waits to be listed, which takes a vendor that remembers it.
    upstreams = {
        name: rig.remembering if name.startswith(("cos", "jss")) else rig.static
        for name in ["nginx", *rig.gateways]
    }
    drivers = {name: fast if each is rig.static else fresh for name, each in upstreams.items()}
    with _proxies(rig, upstreams) as proxies:
        yield from side_by_side(rig, "small_put", proxies, drivers)


def _listings(rig: Rig, proxy: Server) -> load.Driver:
    page = load.whole_listing(proxy)
    return load.with_wrk(rig.folder, [load.listing(len(page))], _FEW_CONNECTIONS)


def listing(rig: Rig) -> Rounds:
    with _proxies(rig, dict.fromkeys(["nginx", *rig.gateways], rig.static)) as proxies:
        drivers = {name: _listings(rig, proxy) for name, proxy in proxies.items()}
        yield from side_by_side(rig, "listing", proxies, drivers)


def fast_paths(rig: Rig) -> Rounds:
    """Each on the load that it is for, against a gateway without it."""
    start = partial(servers.gateway, rig.folder, rig.static, "oss")
    for name in FAST_PATHS:
        with start() as whole, start(without=name) as lacking:
            proxies = {"with": whole, "without": lacking}
            driver = _listings(rig, whole) if name == "plain_rows" else small_gets(rig)
            yield from side_by_side(rig, name, proxies, dict.fromkeys(proxies, driver))

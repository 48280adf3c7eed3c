"""Admitting a signed request, and setting the limits that it is admitted by."""

from collections import OrderedDict, defaultdict
from collections.abc import Iterable

from gateway import metrics
from gateway.admission.connections import Connections
from gateway.admission.memory import FIRST_SHARE_BYTES, Allowance, Memory
from gateway.admission.shares import SharedLimit, shed
from gateway.config.schema import LimitSettings, Settings
from gateway.transports import most_open_files

_OWN_FILES = 64  # listeners, logs, the lock store, and what is open for a moment
_FIRST_SPOOL_BYTES = 64 * 10**6


class Admission:
    """It counts by name, so that its counts outlast a reload."""

    def __init__(self) -> None:
        self.memory = Memory()
        self._for_records = 0
        self.spool = SharedLimit()
        self.connections = Connections(self.memory)
        self._busy_connections = SharedLimit()
        self._by_backend: defaultdict[str, SharedLimit] = defaultdict(SharedLimit)
        self._by_client: defaultdict[str, int] = defaultdict(int)
        self._departed: defaultdict[str, OrderedDict[Allowance, None]] = defaultdict(OrderedDict)

    def configure(self, settings: Settings) -> None:
        limits, clients = settings.limits, len(settings.clients) + settings.public.is_used
        tenants = clients * len(settings.backends)
        # Each backend has its own limit, so that a stalled one cannot starve the rest.
        for name in ("", *settings.backends):
            self._by_backend[name].configure(limits.max_requests, first_share=1, rivals=clients - 1)
        # A tenant's small and large requests are two holders.
        memory = limits.memory_mb * 10**6
        left = memory - self._for_records
        self.memory.configure(left, first_share=FIRST_SHARE_BYTES, rivals=2 * tenants - 1)
        spool = settings.spool_bytes_of_a_worker
        first_share = min(_FIRST_SPOOL_BYTES, spool // 16)
        self.spool.configure(spool, first_share=first_share, rivals=tenants - 1)
        # Some connections are never busy, so that a new client can be heard.
        connections = self.connections.limit = _most_connections(limits)
        busy = max(connections * 7 // 8, 1)
        self._busy_connections.configure(busy, first_share=1, rivals=tenants - 1)
        metrics.memory_limit.set(memory)
        metrics.connections_limit.set(connections)

    def charge_for_records(self, more: int) -> None:
        """What cached records and those due for removal hold, requests cannot have."""
        self._for_records += more
        self.memory.limit -= more

    def charged_bytes(self) -> int:
        return self.memory.used + self._for_records + self.connections.charged_bytes

    def usage(self, backends: Iterable[str]) -> dict[tuple[str, str], tuple[int, int]]:
        """What is in use and the most that may be, by the limit's setting and its backend."""
        requests = {name: self._by_backend[name] for name in backends}
        records = self._for_records
        return {
            **{("max_requests", name): (each.used, each.limit) for name, each in requests.items()},
            ("max_connections", ""): (self.connections.count, self.connections.limit),
            ("memory_mb", ""): (self.memory.used + records, self.memory.limit + records),
            ("spool_mb", ""): (self.spool.used, self.spool.limit),
        }

    def admit(self, allowance: Allowance, size: int, clients_limit: int | None) -> None:
        """Raises SlowDown, or else must be released. `size` is the memory that it starts with."""
        tenant = client, backend = allowance.tenant
        requests = self._by_backend[backend]
        if clients_limit and self._by_client[client] >= clients_limit:
            raise shed("client")
        while not requests.allows(client, 1):
            if not (departed := self._departed[backend]):
                raise shed("backend")
            self._displace(departed.popitem(last=False)[0])
        if not self._busy_connections.allows(tenant, 1):
            raise shed("connections")
        allowance.begin(size)
        requests.add(client, 1)
        self._busy_connections.add(tenant, 1)
        self._by_client[client] += 1
        if backend:
            metrics.in_flight(backend).inc()

    def note_departure(self, allowance: Allowance) -> None:
        """A write is seen through when its client has left, but another may have its place."""
        if allowance.has_place:
            self._departed[allowance.tenant[1]][allowance] = None

    def release(self, allowance: Allowance) -> None:
        client, backend = allowance.tenant
        if allowance.has_place:
            self._departed[backend].pop(allowance, None)
            self._displace(allowance)
        self._by_client[client] -= 1
        if backend:
            metrics.in_flight(backend).inc(-1)

    def finish(self, allowance: Allowance) -> None:
        """After `release`, once the answer's last byte has left."""
        self._busy_connections.add(allowance.tenant, -1)
        allowance.end()

    def _displace(self, allowance: Allowance) -> None:
        client, backend = allowance.tenant
        self._by_backend[backend].add(client, -1)
        allowance.has_place = False


def _most_connections(limits: LimitSettings) -> int:
    wanted = limits.max_connections
    if "max_connections" not in limits.model_fields_set:
        wanted = max(wanted, 4 * limits.max_requests)
    # Each may need a second one, to the vendor.
    return max(min(wanted, (most_open_files() - _OWN_FILES) // 2), 2)

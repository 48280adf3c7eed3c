"""How many requests may be in flight: for each backend, and for each client."""

from collections import Counter

from gateway import metrics
from gateway.operations.context import Context
from gateway.s3.errors import S3Error

Ticket = tuple[str, str]  # a backend's name, which is empty for ListBuckets, and an access key


class Admission:
    """It counts by name, so that its counts outlast a reload."""

    def __init__(self) -> None:
        self._by_backend: Counter[str] = Counter()
        self._by_client: Counter[str] = Counter()

    def admit(self, context: Context) -> Ticket:
        """Each backend has its own allowance, so that a stalled one cannot starve the rest."""
        backend = context.target.backend.name if context.target else ""
        client, clients_limit = context.identity.access_key, context.client.settings.max_requests
        if clients_limit and self._by_client[client] >= clients_limit:
            raise _shed("client")
        if self._by_backend[backend] >= context.service.settings.limits.max_requests:
            raise _shed("backend")
        self._by_backend[backend] += 1
        self._by_client[client] += 1
        if backend:
            metrics.in_flight(backend).inc()
        return backend, client

    def release(self, ticket: Ticket) -> None:
        backend, client = ticket
        self._by_backend[backend] -= 1
        self._by_client[client] -= 1
        if backend:
            metrics.in_flight(backend).dec()


def _shed(limit: str) -> S3Error:
    metrics.requests_shed(limit).inc()
    return S3Error("SlowDown")

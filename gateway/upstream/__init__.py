"""The only code that talks to a vendor: pools, time-outs and retries."""

from gateway.upstream.client import Upstream, backoff
from gateway.upstream.download import Download

__all__ = ["Download", "Upstream", "backoff"]

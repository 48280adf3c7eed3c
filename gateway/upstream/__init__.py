"""The only code that talks to a vendor: keys, pools, time-outs and retries."""

from gateway.upstream.client import Upstream
from gateway.upstream.delays import backoff
from gateway.upstream.download import Download
from gateway.upstream.proxies import unused_proxy_variable
from gateway.upstream.tunnel import ProxyError
from gateway.upstream.vendor_keys import NoKeyError

__all__ = ["Download", "NoKeyError", "ProxyError", "Upstream", "backoff", "unused_proxy_variable"]

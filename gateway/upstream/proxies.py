"""Which proxy, if any, leads to an address."""

import ipaddress
import os
from contextlib import suppress

from yarl import URL

from gateway.config.credentials import PROXY_FROM_ENVIRONMENT, parse_proxy
from gateway.config.schema import BackendSettings
from gateway.config.values import SettingError

# Through a proxy these would lead to the proxy's own machine, and to its credentials.
_METADATA = ("169.254.0.0/16", "100.100.100.200", "metadata.tencentyun.com")


class ProxyChoice:
    def __init__(self, settings: BackendSettings, scheme: str) -> None:
        self.url: URL | None = None
        self._direct = list(_METADATA)
        given = settings.proxy.get_secret_value() if settings.proxy else ""
        if given == PROXY_FROM_ENVIRONMENT:
            self.url = _from_environment(scheme)
            self._direct += _variable("no_proxy")[1].lower().replace(",", " ").split()
        elif given:
            self.url = parse_proxy(given)

    def applies_to(self, host: str, port: int) -> bool:
        return bool(self.url) and not any(_covers(entry, host, port) for entry in self._direct)


def unused_proxy_variable(settings: BackendSettings, scheme: str) -> str | None:
    """The name of a variable that offers a proxy to a backend that connects without one."""
    name, value = _variable(f"{scheme}_proxy")
    return name if value and not settings.proxy else None


def _variable(name: str) -> tuple[str, str]:
    """Lower case wins unless it is empty: images often define these variables with no value."""
    name = name if os.environ.get(name, "").strip() else name.upper()
    return name, os.environ.get(name, "").strip()


def _from_environment(scheme: str) -> URL | None:
    name, value = _variable(f"{scheme}_proxy")
    try:
        return parse_proxy(value if "://" in value else f"http://{value}") if value else None
    except ValueError as error:
        raise SettingError(f"the environment variable {name} {error}", "proxy") from None


def _covers(entry: str, host: str, port: int) -> bool:
    """`entry` is *, a network, or an address or a domain with an optional port."""
    if entry.count(":") == 1 or "]:" in entry:
        entry, _, only_port = entry.rpartition(":")
        if only_port != str(port):
            return False
    if entry == "*":
        return True
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return f".{host.lower().rstrip('.')}".endswith(f".{entry.strip('*.')}")
    with suppress(ValueError):
        return address in ipaddress.ip_network(entry.strip("[]"), strict=False)
    return False

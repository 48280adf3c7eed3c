"""The kinds of value that settings take, and the base of every section."""

import ipaddress
import re
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field
from yarl import URL

from gateway.config.grants import check_bucket_pattern, check_scope
from gateway.names import BUCKET_NAME


class SettingError(ValueError):
    """A fault that belongs to one entry below the section being checked."""

    def __init__(self, message: str, *path: str | int) -> None:
        super().__init__(message)
        self.path = path


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_address(value: Any) -> Address:
    if isinstance(value, Address):
        return value
    match = re.fullmatch(r"(?:\[([0-9A-Fa-f:.]+)\]|([\w.-]*)):([0-9]{1,5})", str(value).strip())
    if not match or int(match[3]) > 65535:
        raise ValueError("must be HOST:PORT")
    return Address(match[1] or match[2] or "0.0.0.0", int(match[3]))


def _origin(text: str) -> str:
    text = text.strip()
    try:
        url = URL(text if "://" in text else f"https://{text}")
    except ValueError:
        url = URL()
    if url.scheme not in ("http", "https") or not re.fullmatch(r"[\w.:-]+", url.raw_host or ""):
        raise ValueError("must be a host name or an http(s) URL")
    if url.path.strip("/") or url.query_string or url.user or url.password or url.fragment:
        raise ValueError("must have no path, query or user name")
    return str(url.origin())


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def matching(pattern: str, rule: str) -> AfterValidator:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(f"must be {rule}")
        return text

    return AfterValidator(check)


def _network(text: str) -> str:
    try:
        return str(ipaddress.ip_network(text.strip(), strict=False))
    except ValueError:
        raise ValueError("must be an address or a network such as 10.0.0.0/8") from None


Lower = BeforeValidator(_lower)
HostPort = Annotated[Address, BeforeValidator(parse_address)]
Origin = Annotated[str, AfterValidator(_origin)]
Seconds = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Count = Annotated[int, Field(gt=0)]
Region = Annotated[str, Lower, matching(r"[a-z0-9-]+", "a region name such as ap-beijing")]
HostName = Annotated[str, Lower, matching(r"[a-z0-9-]+(\.[a-z0-9-]+)*", "a bare host name")]
BucketName = Annotated[str, matching(BUCKET_NAME.pattern, "a bucket name in lower case")]
BucketPattern = Annotated[str, AfterValidator(check_bucket_pattern)]
GrantScope = Annotated[str, BeforeValidator(check_scope)]
Network = Annotated[str, AfterValidator(_network)]
Access = Literal["read", "write"]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True)

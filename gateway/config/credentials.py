"""A backend's `credentials` and `proxy`. docs/vendor-access.md describes both."""

import re
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, SecretStr, model_validator
from yarl import URL

from gateway.config.values import HostPort, Lower, Section, SettingError, matching

PROXY_FROM_ENVIRONMENT = "env"

_ANY_SOURCE = {"source", "url", "connect_to", "ca_file"}
_ANY_SESSION = {"role_arn", "session_name", "duration_seconds"}
_SETTINGS_OF = {
    "instance": {"role"},
    "oidc": {*_ANY_SESSION, "provider", "token_file"},
    "assume_role": {*_ANY_SESSION, "external_id", "via"},
    "uri": set(),
}


def parse_url(text: str) -> URL:
    """Its errors never quote `text`, which may hold a password."""
    try:
        url = URL(text.strip())
        has_host = re.fullmatch(r"[\w.:-]+", url.raw_host or "") and url.port
    except ValueError:
        url, has_host = URL(), None
    if url.scheme not in ("http", "https") or not has_host:
        raise ValueError("must be a URL that starts with http:// or https://")
    return url


def parse_proxy(text: str) -> URL:
    if text.strip().lower().startswith("https://"):
        raise ValueError("must start with http://; TLS to the proxy itself is not supported")
    rule = "must be http://[USER:PASSWORD@]HOST:PORT, with / ? # % in a password percent-encoded"
    try:
        url = parse_url(text)
    except ValueError:
        raise ValueError(rule) from None
    if url.path.strip("/") or url.query_string or url.fragment:
        raise ValueError(rule)
    return url


def _proxy(value: SecretStr) -> SecretStr:
    if value.get_secret_value().strip().lower() == PROXY_FROM_ENVIRONMENT:
        return SecretStr(PROXY_FROM_ENVIRONMENT)
    parse_proxy(value.get_secret_value())
    return value


def _source_url(value: SecretStr) -> SecretStr:
    url = parse_url(value.get_secret_value())
    if url.user or url.password:
        raise ValueError("must have no user name or password")
    return value


ProxySetting = Annotated[SecretStr, AfterValidator(_proxy)]
_Word = Annotated[str, matching(r"[!-~]+", "ASCII text without whitespace")]
SESSION_NAME, SESSION_NAME_RULE = r"[A-Za-z0-9.@_-]{2,64}", "2 to 64 of A-Z a-z 0-9 . @ _ -"
_SessionName = Annotated[str, matching(SESSION_NAME, SESSION_NAME_RULE)]


class SourceSettings(Section):
    source: Annotated[Literal["instance", "oidc", "assume_role", "uri"], Lower]
    # Kept secret because whoever knows a credentials URI can fetch keys from it.
    url: Annotated[SecretStr, AfterValidator(_source_url)] | None = None
    connect_to: HostPort | None = None
    ca_file: Path | None = None
    role: _Word | None = None
    role_arn: _Word | None = None
    provider: _Word | None = None
    token_file: Path | None = None
    external_id: _Word | None = None
    session_name: _SessionName = "s3-gateway"
    duration_seconds: Annotated[int, Field(ge=900, le=43200)] = 3600

    @model_validator(mode="after")
    def _fits_source(self) -> Self:
        if foreign := self.model_fields_set - _ANY_SOURCE - _SETTINGS_OF[self.source]:
            raise SettingError(f"is not a setting of the source {self.source}", min(foreign))
        if self.source == "assume_role" and not self.role_arn:
            raise SettingError("is required for the source assume_role", "role_arn")
        if self.url and self.source != "uri":
            url = parse_url(self.url.get_secret_value())
            if url.path.strip("/") or url.query_string:
                raise SettingError("must have no path or query", "url")
        return self


class CredentialsSettings(SourceSettings):
    via: SourceSettings | None = None  # where assume_role gets the key that it signs with

    @model_validator(mode="after")
    def _one_step(self) -> Self:
        if self.via and self.via.source == "assume_role":
            raise SettingError("must be instance, oidc or uri", "via", "source")
        return self

    @property
    def needs_fixed_key(self) -> bool:
        return self.source == "assume_role" and self.via is None

"""What the settings file may hold. docs/settings.md describes each entry."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import (
    Field,
    SecretStr,
    model_validator,
)

from gateway.config.cors import CorsRuleSettings
from gateway.config.credentials import CredentialsSettings, ProxySetting
from gateway.config.locks import LockSettings
from gateway.config.public import PublicSettings
from gateway.config.values import (
    Access,
    Address,
    BucketName,
    BucketPattern,
    Count,
    GrantScope,
    HostName,
    HostPort,
    Lower,
    Network,
    Origin,
    Region,
    Seconds,
    Section,
    SettingError,
    matching,
)

Listings = Annotated[Literal["strong", "eventual"], Lower]
SparseParts = Annotated[Literal["forward", "stage"], Lower]


class AccessKeySettings(Section):
    access_key: SecretStr | None = None
    access_key_file: Path | None = None
    secret_key: SecretStr | None = None
    secret_key_file: Path | None = None

    @property
    def has_fixed_key(self) -> bool:
        return True

    @model_validator(mode="after")
    def _one_source_each(self) -> Self:
        if not self.has_fixed_key:
            return self
        for name in ("access_key", "secret_key"):
            if (getattr(self, name) is None) == (getattr(self, f"{name}_file") is None):
                raise SettingError(f"give either {name} or {name}_file", name)
        return self


class ClientSettings(AccessKeySettings):
    buckets: dict[GrantScope, Annotated[Access, Lower]]
    delete: bool = True
    max_requests: Count | None = None
    # In place of the backend's own, on a backend that has these settings.
    listings: Listings | None = None
    sparse_parts: SparseParts | None = None


class RecordSettings(Section):
    enabled: bool = True
    bucket: BucketName | None = None
    keep_seconds: Seconds = 24 * 3600
    sweep_seconds: Seconds = 3600


class BackendSettings(AccessKeySettings):
    dialect: Annotated[str, Lower]
    region: Region
    endpoint: Origin | None = None
    connect_to: HostPort | None = None
    ca_file: Path | None = None
    security_token: SecretStr | None = None
    security_token_file: Path | None = None
    credentials: CredentialsSettings | None = None
    proxy: ProxySetting | None = None
    records: RecordSettings = RecordSettings()
    connect_timeout_seconds: Seconds = 10
    stall_seconds: Seconds = 60
    attempts: Count = 3
    # Each dialect says which of the following it takes.
    addressing: Annotated[Literal["virtual", "path"], Lower] | None = None
    appid: Annotated[str, matching(r"[0-9]+", "the account's APPID, all digits")] | None = None
    cnames: dict[BucketName, HostName] | None = None
    create_only: bool | None = None
    honours_conditions: bool | None = None
    listings: Listings | None = None
    listing_wait_seconds: Seconds | None = None
    signature: Annotated[Literal["v4", "v1"], Lower] | None = None
    sorts_listings: bool | None = None
    sparse_parts: SparseParts | None = None

    @property
    def has_fixed_key(self) -> bool:
        return self.credentials is None or self.credentials.needs_fixed_key

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        keys = {*AccessKeySettings.model_fields, "security_token", "security_token_file"}
        if not self.has_fixed_key and (unused := keys & self.model_fields_set):
            raise SettingError("would not be used: credentials supplies the key", min(unused))
        if self.security_token and self.security_token_file:
            raise SettingError("give either security_token or security_token_file")
        if self.sparse_parts == "stage" and not self.records.enabled:
            raise SettingError("stage needs records to be enabled", "sparse_parts")
        return self


DIALECT_OPTIONS = (
    *("addressing", "appid", "cnames", "create_only", "honours_conditions", "listings"),
    *("listing_wait_seconds", "signature", "sorts_listings", "sparse_parts"),
)


class Route(Section):
    backend: str
    bucket: BucketName | None = None


class CompleteSettings(Section):
    hold_seconds: Annotated[float, Field(ge=0, allow_inf_nan=False)] = 10
    keepalive_seconds: Seconds = 0.5
    timeout_seconds: Seconds = 1200


class LimitSettings(Section):
    max_requests: Count = 1024
    max_connections: Count = 4096
    memory_mb: Annotated[int, Field(ge=64)] = 600
    spool_mb: Annotated[int, Field(ge=0)] = 10_000
    held_put_bytes: Annotated[int, Field(ge=0)] = 8 * 1024**2
    idle_seconds: Seconds = 75
    stall_seconds: Seconds = 60

    @property
    def bytes_for_records(self) -> int:
        """The most of `memory_mb` that cached records and those due for removal may hold."""
        return self.memory_mb * 10**6 * 3 // 100


class TlsSettings(Section):
    cert_file: Path
    key_file: Path


class LogSettings(Section):
    format: Annotated[Literal["json", "text"], Lower] = "json"
    level: Annotated[Literal["info", "warning", "error"], Lower] = "info"


class MetricSettings(Section):
    client_label: bool = False


class ShutdownSettings(Section):
    delay_seconds: Annotated[float, Field(ge=0, allow_inf_nan=False)] = 0
    drain_seconds: Seconds = 120


class Settings(Section):
    listen: HostPort = Address("127.0.0.1", 9000)
    admin_listen: HostPort | None = None
    region: Region = "us-east-1"
    domain: HostName | None = None
    public_url: Origin | None = None
    tls: TlsSettings | None = None
    trusted_proxies: list[Network] = []
    workers: Count = 1
    log: LogSettings = LogSettings()
    metrics: MetricSettings = MetricSettings()
    complete: CompleteSettings = CompleteSettings()
    limits: LimitSettings = LimitSettings()
    shutdown: ShutdownSettings = ShutdownSettings()
    locks: LockSettings | None = None
    cors: dict[BucketPattern, list[CorsRuleSettings]] = {}
    public: PublicSettings = PublicSettings()
    clients: list[ClientSettings] = []
    backends: dict[str, BackendSettings] = {}
    buckets: dict[BucketName, Route] = {}
    default_backend: str | None = None

    @property
    def spool_bytes_of_a_worker(self) -> int:
        return self.limits.spool_mb * 10**6 // self.workers

    @model_validator(mode="after")
    def _held_puts_fit(self) -> Self:
        most = max(self.limits.memory_mb * 10**6 // 4, self.spool_bytes_of_a_worker)
        if self.limits.held_put_bytes > most:
            raise SettingError(
                f"must be at most {most}, to fit a quarter of memory_mb or a worker's spool_mb",
                *("limits", "held_put_bytes"),
            )
        return self

    @model_validator(mode="after")
    def _routes_lead_somewhere(self) -> Self:
        if not (self.clients or self.public.is_used):
            raise SettingError("at least one client is needed, since nothing is public", "clients")
        if not self.backends:
            raise SettingError("at least one backend is needed", "backends")
        unknown = f"names no backend; there are: {', '.join(self.backends)}"
        for name, route in self.buckets.items():
            if route.backend not in self.backends:
                raise SettingError(unknown, "buckets", name, "backend")
        if self.default_backend not in (None, *self.backends):
            raise SettingError(unknown, "default_backend")
        if not self.buckets and self.default_backend is None:
            raise SettingError("no bucket is served: set default_backend or buckets", "backends")
        if self.admin_listen == self.listen and self.listen.port:
            raise SettingError("must differ from listen", "admin_listen")
        return self

"""The `locks` section. docs/consistency.md says what locks guarantee."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, SecretStr, model_validator

from gateway.config.values import BucketPattern, Origin, Seconds, Section, SettingError, matching


def _with_scheme(value: Any) -> Any:
    # etcd's own tools read a bare name as http, and this file's other settings as https.
    if isinstance(value, str) and "://" not in value:
        raise ValueError("must start with https:// or http://, as in https://etcd.internal:2379")
    return value


class EtcdSettings(Section):
    endpoints: list[Annotated[Origin, BeforeValidator(_with_scheme)]]
    prefix: Annotated[str, matching(r"[!-~]+", "ASCII text without whitespace")] = "/s3-gateway/"
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    user: Annotated[str, matching(r".+", "a user name")] | None = None
    password: SecretStr | None = None
    password_file: Path | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.endpoints:
            raise SettingError("at least one endpoint is needed", "endpoints")
        if (self.cert_file is None) != (self.key_file is None):
            raise SettingError("give both cert_file and key_file, or neither")
        is_encrypted = all(endpoint.startswith("https:") for endpoint in self.endpoints)
        if (self.ca_file or self.cert_file) and not is_encrypted:
            raise SettingError("must all be https:// with ca_file or cert_file", "endpoints")
        passwords = (self.password is not None) + (self.password_file is not None)
        if self.user is None and passwords:
            raise SettingError("is required with a password", "user")
        if self.user is not None and passwords != 1:
            raise SettingError("give either password or password_file", "password")
        return self


class LockSettings(Section):
    file: Path | None = None
    etcd: EtcdSettings | None = None
    buckets: list[BucketPattern] = ["*"]
    lease_seconds: Annotated[float, Field(ge=5, allow_inf_nan=False)] = 30
    wait_seconds: Seconds = 5

    @model_validator(mode="after")
    def _one_store(self) -> Self:
        if (self.file is None) == (self.etcd is None):
            raise SettingError("give either file or etcd")
        return self

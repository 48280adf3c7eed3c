"""The `locks` section. docs/consistency.md says what locks guarantee."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, model_validator

from gateway.config.values import BucketPattern, Origin, Seconds, Section, SettingError


class EtcdSettings(Section):
    endpoints: Annotated[list[Origin], Field(min_length=1)]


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

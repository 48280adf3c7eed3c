"""Services that hand out temporary credentials: requests built and replies read, with no I/O."""

from collections.abc import Mapping

from gateway.config.credentials import SourceSettings
from gateway.config.schema import BackendSettings
from gateway.config.values import SettingError
from gateway.dialects.credential_sources import alibaba, tencent
from gateway.dialects.credential_sources.base import CredentialSource

_SOURCES: dict[str, dict[str, type[CredentialSource]]] = {
    "cos": {
        "instance": tencent.InstanceRole,
        "oidc": tencent.Oidc,
        "assume_role": tencent.AssumeRole,
    },
    "oss": {
        "instance": alibaba.InstanceRole,
        "oidc": alibaba.Oidc,
        "assume_role": alibaba.AssumeRole,
        "uri": alibaba.CredentialsUri,
    },
}


def make_credential_sources(
    backend: BackendSettings, environment: Mapping[str, str]
) -> list[CredentialSource]:
    """In the order in which they are asked. Each signs with the key of the one before it."""

    def make(settings: SourceSettings, *place: str) -> CredentialSource:
        offered = _SOURCES[backend.dialect]
        if settings.source not in offered:
            cause = f"must be one of {', '.join(offered)} for the {backend.dialect} dialect"
            raise SettingError(cause, *place, "source")
        try:
            return offered[settings.source](settings, backend.region, environment)
        except SettingError as error:
            raise SettingError(str(error), *place, *error.path) from None

    if not (credentials := backend.credentials):
        return []
    if backend.dialect not in _SOURCES:
        raise SettingError(f"is not a setting of the {backend.dialect} dialect", "credentials")
    first = [make(credentials.via, "credentials", "via")] if credentials.via else []
    return [*first, make(credentials, "credentials")]

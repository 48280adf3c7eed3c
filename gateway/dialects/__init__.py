"""The vendor's side of the gateway: calls built, signed and read, with no I/O."""

from gateway.config.schema import BackendSettings
from gateway.config.values import SettingError
from gateway.dialects.base import Dialect
from gateway.dialects.cos import Cos
from gateway.dialects.jss import Jss
from gateway.dialects.oss import Oss
from gateway.dialects.s3 import S3

DIALECTS: dict[str, type[Dialect]] = {"cos": Cos, "oss": Oss, "jss": Jss, "s3": S3}


def make_dialect(settings: BackendSettings) -> Dialect:
    if settings.dialect not in DIALECTS:
        raise SettingError(f"must be one of {', '.join(DIALECTS)}", "dialect")
    return DIALECTS[settings.dialect](settings)

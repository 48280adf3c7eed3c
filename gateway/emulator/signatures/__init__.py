"""Signature checks, one module for each vendor."""

from ..settings import EmulatorSettings
from ..wire import WireRequest
from . import cos, jss, oss

_SCHEMES = {"cos": cos, "oss": oss, "jss": jss}


def authenticate(request: WireRequest, settings: EmulatorSettings) -> bool:
    """True for a good signature and False for none at all. A bad one raises."""
    return bool(_SCHEMES[settings.vendor].verify(request, settings))


def url_signature_fields(vendor: str) -> frozenset[str]:
    """The query parameters that carry a signature and mean nothing to the operation."""
    return frozenset(_SCHEMES[vendor].URL_FIELDS)

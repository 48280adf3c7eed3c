"""The rules of the `cors` section. docs/browsers.md says what they do."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from gateway.config.values import Lower, Section, matching

_ORIGIN = r"(?!.*\*.*\*)(\*|null|([a-z0-9+.*-]+://)?[a-z0-9._:*\[\]-]+(?<!:))"
_HEADER = r"[A-Za-z0-9!#$%&'+.^_`|~-]"


def _upper(value: Any) -> Any:
    return value.strip().upper() if isinstance(value, str) else value


def _with_scheme(value: Any) -> Any:
    # A browser always sends the scheme, so a bare name would match nothing.
    if isinstance(value, str) and value != "null" and "://" not in value and "*" not in value:
        raise ValueError("must start with its scheme, as in https://app.example.com")
    return value


_Origin = Annotated[
    str,
    BeforeValidator(_with_scheme),
    Lower,
    matching(_ORIGIN, "an origin such as https://app.example.com, with no path and at most one *"),
]
_Method = Annotated[Literal["GET", "PUT", "POST", "DELETE", "HEAD"], BeforeValidator(_upper)]
_HeaderPattern = Annotated[
    str, matching(rf"{_HEADER}+|{_HEADER}*\*{_HEADER}*", "a header's name with at most one *")
]
_HeaderName = Annotated[str, matching(f"{_HEADER}+", "a header's name, without *")]


class CorsRuleSettings(Section):
    origins: Annotated[list[_Origin], Field(min_length=1)]
    methods: Annotated[list[_Method], Field(min_length=1)]
    headers: list[_HeaderPattern] = []
    expose: list[_HeaderName] = []
    max_age_seconds: Annotated[int, Field(ge=0, lt=2**31)] | None = None

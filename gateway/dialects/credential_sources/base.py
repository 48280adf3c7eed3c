"""What every source of temporary credentials provides."""

import json
import re
from abc import ABC, abstractmethod
from collections.abc import Generator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from gateway.config.access_keys import Credentials
from gateway.config.credentials import SourceSettings, parse_url
from gateway.config.values import SettingError
from gateway.dialects.faults import safe_word
from gateway.dialects.wire import Reply, SignedRequest
from gateway.s3.request import escape

NO_REPLY = Reply(0, {})
_FITS_A_HEADER = re.compile(r"[!-~]{1,16384}")


class SourceError(Exception):
    """Its text is safe to log: of a reply it quotes only the code and the request id."""


class TemporaryCredentials(NamedTuple):
    credentials: Credentials
    expiry: float  # Unix time, by the source's clock


@dataclass(frozen=True, slots=True)
class Proof:
    """What the gateway shows to a source. Each source takes the part that it needs."""

    credentials: Credentials
    oidc_token: str = field(repr=False)
    now: int
    nonce: str


class Question(NamedTuple):
    request: SignedRequest
    body: bytes = b""
    is_optional: bool = False  # if it cannot be asked, the answer is NO_REPLY


# Yields each question and is sent its reply.
Dialogue = Generator[Question, Reply, TemporaryCredentials]


class CredentialSource(ABC):
    # A local source is inside the machine or its network, so no proxy could reach it.
    is_local: ClassVar[bool] = False
    token_file: Path | None = None

    def __init__(
        self, settings: SourceSettings, region: str, environment: Mapping[str, str]
    ) -> None:
        self.settings = settings
        self._region = region
        self._environment = environment
        url = settings.url.get_secret_value() if settings.url else self._default_url()
        try:
            self.url = parse_url(url)
        except ValueError as error:
            raise SettingError(f"comes from the environment, and {error}", "url") from None
        self.host = self.url.host_port_subcomponent or ""

    @abstractmethod
    def _default_url(self) -> str: ...

    @abstractmethod
    def dialogue(self, proof: Proof) -> Dialogue: ...

    def _variable(self, name: str) -> str:
        return self._environment.get(name, "").strip()

    def _required(self, setting: str, variable: str) -> str:
        if value := getattr(self.settings, setting) or self._variable(variable):
            return str(value)
        raise SettingError(f"is required, since {variable} is not set", setting)

    def _question(
        self, method: str, target: str, headers: Mapping[str, str] = {}, body: bytes = b""
    ) -> Question:
        length = {} if method == "GET" else {"content-length": str(len(body))}
        all_headers = {"host": self.host, "accept-encoding": "identity", **length, **headers}
        return Question(SignedRequest(method, target, all_headers), body)

    def _ask_for_role(
        self, folder: str, headers: Mapping[str, str] = {}, default_role: str = ""
    ) -> Generator[Question, Reply, Reply]:
        """Both vendors' metadata services list the role in a folder, with its key below."""
        role = self.settings.role or default_role
        if not role:
            listing = yield self._question("GET", folder, headers)
            role = first_line(listing)
            if listing.status == 404 or (listing.status == 200 and not listing.body.strip()):
                raise SourceError("the instance has no role")
            if not role:
                raise refusal(listing)
        return (yield self._question("GET", folder + escape(role), headers))


def first_line(reply: Reply) -> str:
    """Of a good reply in plain text, or else empty."""
    line = reply.body.decode("latin-1").strip().partition("\n")[0].strip()
    return line if reply.status == 200 and _FITS_A_HEADER.fullmatch(line) else ""


def read_json(reply: Reply) -> dict[str, Any]:
    try:
        document = json.loads(reply.body)
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict):
        raise refusal(reply)
    return document


def section(document: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    found = document.get(name)
    return found if isinstance(found, dict) else {}


def read_key_fields(document: Mapping[str, Any], *names: str) -> Credentials:
    for name in names:
        if not (isinstance(value := document.get(name), str) and _FITS_A_HEADER.fullmatch(value)):
            raise unusable(name)
    return Credentials(*(document[name] for name in names))


def unusable(name: str) -> SourceError:
    return SourceError(f"the reply has no usable {name}")


def refusal(reply: Reply, code: object = "", request_id: object = "") -> SourceError:
    facts = {"status": reply.status, "code": safe_word(code), "request id": safe_word(request_id)}
    evidence = ", ".join(f"{name} {value}" for name, value in facts.items() if value)
    return SourceError(f"the reply holds no key ({evidence})")

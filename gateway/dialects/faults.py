"""Failures of a vendor call, as S3 errors that remember where they came from."""

import re
from collections.abc import Mapping
from enum import Enum, StrEnum, auto

from gateway.s3.errors import ERRORS, S3Error


class Fault(StrEnum):
    """A cause that is not the client's doing."""

    ACCESS_KEY = "access_key"
    SIGNATURE = "signature"
    TOKEN = "token"
    CLOCK = "clock"
    REGION = "region"
    ADDRESSING = "addressing"
    NEEDS_CNAME = "needs_cname"
    DNS = "dns"
    TLS = "tls"
    CONNECT = "connect"
    TIMEOUT = "timeout"
    CUT = "cut"
    BAD_REPLY = "bad_reply"
    SERVER = "server"
    THROTTLED = "throttled"


class Outcome(Enum):
    """What became of one try of a call, unless it is done and has returned its result."""

    NOT_SENT = auto()  # its last byte never left
    REFUSED = auto()
    OVER = auto()  # unknown, but the vendor has stopped working on it
    OPEN = auto()  # unknown, and it can still land

    @property
    def is_unknown(self) -> bool:
        return self in (Outcome.OVER, Outcome.OPEN)


ErrorTable = Mapping[str, str | Fault]

_SETUP = "The gateway's own access to its backend is at fault; its log has the cause."
_BAD_KEY = (
    "The storage vendor refuses the gateway's own credentials. This client's key is not at fault; "
    "the gateway's log has the cause."
)
_DENIED = (
    "The storage vendor denied this to the gateway's own credentials. This client's key is not at "
    "fault."
)
_ANSWERS: dict[Fault, tuple[str, str | None]] = {
    Fault.DNS: ("ServiceUnavailable", None),
    Fault.CONNECT: ("ServiceUnavailable", None),
    Fault.TIMEOUT: ("ServiceUnavailable", "The storage backend did not answer in time."),
    Fault.CUT: ("ServiceUnavailable", "The connection to the storage backend broke."),
    Fault.BAD_REPLY: ("InternalError", "The storage backend's reply was not usable."),
    Fault.THROTTLED: ("SlowDown", None),
}
_TRANSIENT = {*_ANSWERS, Fault.SERVER}
_COMMON: ErrorTable = {
    "InvalidAccessKeyId": Fault.ACCESS_KEY,
    "SignatureDoesNotMatch": Fault.SIGNATURE,
    "RequestTimeTooSkewed": Fault.CLOCK,
    "ExpiredToken": Fault.TOKEN,
    "InvalidToken": Fault.TOKEN,
    "PermanentRedirect": Fault.REGION,
    "AuthorizationHeaderMalformed": Fault.REGION,
    "SlowDown": Fault.THROTTLED,
}
_BY_STATUS = {
    403: "AccessDenied",
    405: "MethodNotAllowed",
    409: "OperationAborted",
    412: "PreconditionFailed",
    416: "InvalidRange",
    429: "SlowDown",
    501: "NotImplemented",
    502: "ServiceUnavailable",
    503: "SlowDown",
    504: "ServiceUnavailable",
}
_DENIALS = ("AccessDenied", "AccountProblem", "InvalidPayer")
# From a bucket with a retention rule or a rule against overwrites.
_IMMUTABLE_CODES = ("ObjectLocked", "FileImmutable", "FileAlreadyExists")
_IMMUTABLE = "The bucket's rules at the vendor forbid overwriting or deleting this object."
_SAFE_WORD = re.compile(r"[\w.=+/-]{1,128}", re.ASCII)


class VendorError(S3Error):
    """Carries none of the vendor's own text, which can name hosts, accounts and keys."""

    def __init__(
        self,
        code: str,
        message: str | None = None,
        *,
        fault: Fault | None = None,
        vendor_code: str = "",
        vendor_status: int = 0,
        cause: str = "",
    ) -> None:
        super().__init__(code, message)
        self.fault = fault
        self.vendor_code = vendor_code
        self.vendor_status = vendor_status
        self.cause = cause
        self.request_id = ""
        self.reported = False
        self.outcome = self._outcome()

    @property
    def transient(self) -> bool:
        """Another try may go better."""
        return self.fault in _TRANSIENT

    @property
    def is_denial(self) -> bool:
        """The vendor does not let the gateway's credentials, or its account, do this."""
        is_refused = self.code in _DENIALS
        return is_refused and self.vendor_code not in (*_IMMUTABLE_CODES, "DownloadForbidden")

    @property
    def is_immutable(self) -> bool:
        return self.code == "AccessDenied" and self.vendor_code in _IMMUTABLE_CODES

    def _outcome(self) -> Outcome:
        if self.fault in (Fault.DNS, Fault.CONNECT, Fault.TLS):
            return Outcome.NOT_SENT
        if not self.transient or (self.fault is Fault.THROTTLED and self.vendor_code):
            return Outcome.REFUSED
        # Only the vendor's own word shows that it has stopped working on a call.
        return Outcome.OVER if self.vendor_code else Outcome.OPEN


class ErrorInside(Exception):
    """A reply with a good status holds an error document."""


def safe_word(text: object) -> str:
    word = text.strip() if isinstance(text, str) else ""
    return word if word and _SAFE_WORD.fullmatch(word) else ""


def fault_error(
    fault: Fault, cause: str = "", vendor_code: str = "", vendor_status: int = 0
) -> VendorError:
    is_of_key = fault in (Fault.ACCESS_KEY, Fault.SIGNATURE, Fault.TOKEN)
    code, message = _ANSWERS.get(fault, ("InternalError", _BAD_KEY if is_of_key else _SETUP))
    return VendorError(
        code,
        message,
        fault=fault,
        vendor_code=vendor_code,
        vendor_status=vendor_status,
        cause=cause,
    )


def bad_reply(cause: str) -> VendorError:
    return fault_error(Fault.BAD_REPLY, cause)


def translate(table: ErrorTable, status: int, vendor_code: str, not_found: str) -> VendorError:
    """By the vendor's code where it is known, otherwise by the status."""
    if status in (408, 421) or table.get(vendor_code, vendor_code) == "RequestTimeout":
        return _undelivered(status, vendor_code)
    if vendor_code in _IMMUTABLE_CODES:
        cause = f"{_IMMUTABLE} The backend calls it {vendor_code}."
        return VendorError("AccessDenied", cause, vendor_code=vendor_code, vendor_status=status)
    meaning = table.get(vendor_code) or _COMMON.get(vendor_code)
    if meaning is None and 300 <= status < 400 and status != 304:
        meaning = Fault.REGION  # redirects are never followed
    if isinstance(meaning, Fault):
        return fault_error(meaning, "", vendor_code, status)

    code = meaning or (vendor_code if vendor_code in ERRORS else _code_for(status, not_found))
    message = _DENIED if code in _DENIALS else ERRORS[code][1]
    if vendor_code not in ("", code):
        message += f" The backend calls it {vendor_code}."
    fault = Fault.SERVER if ERRORS[code][0] in (500, 503) else None
    if code == "SlowDown":
        fault = Fault.THROTTLED
    return VendorError(code, message, fault=fault, vendor_code=vendor_code, vendor_status=status)


def _undelivered(status: int, vendor_code: str) -> VendorError:
    """The gateway's call came too slowly or at the wrong server. A 4xx would blame the client."""
    error = VendorError(
        "ServiceUnavailable",
        "The gateway's call did not get through to the storage backend.",
        fault=Fault.SERVER if status == 421 else Fault.TIMEOUT,
        vendor_code=vendor_code,
        vendor_status=status,
    )
    if status == 421:
        error.outcome = Outcome.REFUSED  # RFC 9110, 15.5.20 lets any request be sent again
    elif status == 408:
        error.outcome = Outcome.OPEN  # some front ends send it when they tire of the server behind
    return error


def _code_for(status: int, not_found: str) -> str:
    if status == 404:
        return not_found
    if status == 304:  # only a copy's source conditions are ever sent
        return "PreconditionFailed"
    return _BY_STATUS.get(status, "InvalidRequest" if 400 <= status < 500 else "InternalError")


def each_to(meaning: str | Fault, codes: str) -> dict[str, str | Fault]:
    return dict.fromkeys(codes.split(), meaning)

"""A failed vendor call in plain words, with the way to mend it."""

import re
import time
from collections.abc import Collection
from typing import NamedTuple

from gateway.config.access_keys import Credentials
from gateway.dialects.faults import Fault, VendorError
from gateway.s3.dates import parse_date
from gateway.s3.errors import S3Error
from gateway.s3.model import ListQuery
from gateway.store.backend.backend import Backend
from gateway.upstream import NoCredentialsError, ProxyError

NOTABLE_SKEW_SECONDS = 60
CLOCK_ADVICE = "Set this machine's clock, with NTP for example. Vendors allow about 15 minutes."

# The causes as which a bucket's name in `endpoint` can show.
ENDPOINT_SYMPTOMS = frozenset(
    {Fault.SIGNATURE, Fault.BAD_REPLY, Fault.DNS, Fault.TLS, "no_bucket", "refused"}
)
_SERVICE_HOST = re.compile(r"(cos|oss|jss|s3)(-[a-z0-9-]+)?\..+")

_TRY_AGAIN = "Try again. If it lasts, look at the vendor's status and at any proxy on the way."
_NO_KEY_ADVICE = (
    "Check credentials: that this machine can reach the source, and that the role exists and "
    "trusts this machine or service account."
)
_PROXY_ADVICE = (
    "Check the host, port and login in proxy, or in the variable that proxy: env reads. The proxy "
    "must allow CONNECT to the endpoint and to each bucket's host name below it."
)
_FAULTS: dict[Fault, tuple[str, str]] = {
    Fault.DNS: (
        "DNS has no address for {target}",
        "Check the spelling of region, endpoint and connect_to, and this machine's resolver.",
    ),
    Fault.CONNECT: (
        "No connection to {target}: the port is closed, filtered or out of reach",
        "Check the host and port in endpoint and connect_to, and any firewall on the way.",
    ),
    Fault.TLS: (
        "TLS with {host} failed",
        "Check that the endpoint speaks HTTPS and that its certificate names this host and is "
        "in date. For a private certificate authority, set ca_file.",
    ),
    Fault.TIMEOUT: ("{target} did not answer in time", _TRY_AGAIN),
    Fault.CUT: (
        "{target} broke off the connection",
        "Check that endpoint has the right scheme (http or https) and port. " + _TRY_AGAIN,
    ),
    Fault.BAD_REPLY: (
        "{target} did not answer in the {dialect} dialect",
        "Check dialect and endpoint, and that no proxy answers in the vendor's place.",
    ),
    Fault.SERVER: ("The vendor failed on its own side", _TRY_AGAIN),
    Fault.THROTTLED: ("The vendor is limiting this account's requests", _TRY_AGAIN),
    Fault.ACCESS_KEY: (
        "The vendor does not know the access key",
        "Check access_key, and that the key is enabled. Temporary credentials also need their "
        "security_token, which may have expired.",
    ),
    Fault.SIGNATURE: (
        "The vendor refuses the signature, so the secret key is probably wrong",
        "Check that secret_key belongs to this access_key. If it does, a proxy is changing "
        "requests on the way.",
    ),
    Fault.TOKEN: (
        "The security token is missing, wrong or expired",
        "Put the token that was issued with this key in security_token. For a permanent key, "
        "set none.",
    ),
    Fault.REGION: (
        "The vendor says that {region} is the wrong region",
        "Set region, and endpoint if it is given, to where the bucket is. Buckets in several "
        "regions need a backend each.",
    ),
    Fault.ADDRESSING: (
        "The vendor wants the bucket's name in the host name",
        "Set endpoint to the region's host name. To reach a fixed address, use connect_to.",
    ),
    Fault.NEEDS_CNAME: (
        "This account may not reach its data through the public endpoint: it needs a CNAME",
        "Bind a domain to the bucket at the vendor and set cnames: {{{bucket}: THAT.DOMAIN}}. "
        "Inside the vendor's network, the internal endpoint also works.",
    ),
}


class Diagnosis(NamedTuple):
    text: str
    advice: str
    cause: str


def vendor_code(error: S3Error) -> str:
    return (isinstance(error, VendorError) and error.vendor_code) or error.code


def fault_of(error: S3Error) -> Fault | None:
    return error.fault if isinstance(error, VendorError) else None


def clock_skew(backend: Backend) -> str:
    """How far this machine's clock is from that of the last reply, if it is far."""
    vendor_time = parse_date(backend.upstream.clock.date)
    ahead = 0 if vendor_time is None else time.time() - vendor_time
    if abs(ahead) < NOTABLE_SKEW_SECONDS:
        return ""
    minutes = round(abs(ahead) / 60)
    amount = "1 minute" if minutes == 1 else f"{minutes} minutes"
    return f"This machine's clock is {amount} {'ahead of' if ahead > 0 else 'behind'} the vendor's"


def diagnose(error: S3Error, backend: Backend, bucket: str = "") -> Diagnosis:
    """`bucket` is the vendor's name for it, or empty for a call to the service."""
    settings, fault = backend.settings, fault_of(error)
    if not isinstance(error, VendorError):
        return Diagnosis(error.message, "", error.code)
    if isinstance(error, NoCredentialsError):
        text, advice, cause = "The gateway got no temporary credentials", _NO_KEY_ADVICE, "no_key"
    elif isinstance(error, ProxyError):
        text, advice, cause = "The proxy gave no way to the vendor", _PROXY_ADVICE, "proxy"
    elif fault is Fault.CLOCK:
        text = clock_skew(backend) or "The vendor refuses the time of this machine's clock"
        advice, cause = CLOCK_ADVICE, fault.value
    elif fault:
        host = _host(backend, bucket)
        facts = {"host": host, "target": settings.connect_to or host, "bucket": bucket or "BUCKET"}
        text, advice = (
            each.format(**facts, region=settings.region, dialect=settings.dialect)
            for each in _FAULTS[fault]
        )
        cause = fault.value
    elif error.code == "AccessDenied":
        text, cause = "The vendor credentials lack a permission", "permission"
        advice = permission_advice(backend)
    elif error.code == "NoSuchBucket":
        text, cause = f"The vendor has no bucket {bucket} in {settings.region}", "no_bucket"
        suspects = "its name, region and appid" if settings.appid else "its name and region"
        advice = f"Create it, or check {suspects}."
    else:
        text, cause = "The vendor refused a request that should work", "refused"
        advice = "Check dialect and endpoint, and look the code up in the vendor's documentation."
    return Diagnosis(f"{text}{evidence(error)}.", advice, cause)


def bucket_in_endpoint(backend: Backend, buckets: Collection[str], seen: str) -> Diagnosis | None:
    """Judged by the name alone: trying the shorter host could send the key to a stranger."""
    dialect = backend.dialect
    first, _, rest = dialect.host.partition(".")
    is_named = first in buckets and "." in rest
    if not (is_named or _SERVICE_HOST.fullmatch(rest)):
        return None
    text = f"The endpoint starts with {first}, which looks like a bucket's name."
    advice = (
        f"Set endpoint: {dialect.scheme}://{rest}, as the gateway adds each bucket's name itself. "
        f"If {first} is no bucket, go by what was seen: {seen}"
    )
    return Diagnosis(text, advice, "bucket_in_endpoint")


def permission_advice(backend: Backend) -> str:
    advice = "Allow it in the key's policy or the bucket's, and check that the account is paid up."
    appid = backend.settings.appid
    return f"{advice} A wrong APPID ({appid} here) can look the same." if appid else advice


def evidence(error: VendorError) -> str:
    """What to quote to the vendor's support. None of it is the vendor's free text."""
    status = f"HTTP {error.vendor_status}" if error.vendor_status else ""
    request = f"request {error.request_id}" if error.request_id else ""
    facts = ", ".join(filter(None, (error.cause, status, error.vendor_code, request)))
    return f" ({facts})" if facts else ""


def _host(backend: Backend, bucket: str) -> str:
    call = backend.dialect.list_objects(bucket, ListQuery())
    return backend.dialect.sign(call, Credentials("", ""), 0).headers["host"]

"""CORS rules as S3 has them: their XML, which one applies, and the headers that it gives."""

import re
from bisect import bisect_left
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate

from gateway.s3 import limits, xml
from gateway.s3.errors import S3Error
from gateway.text import whole_number

_METHODS = ("GET", "PUT", "POST", "DELETE", "HEAD")
_VARY = "Origin, Access-Control-Request-Headers, Access-Control-Request-Method"
_HEADER_NAME = re.compile(r"[A-Za-z0-9!#$%&'*+.^_`|~-]+")
_ORIGIN = re.compile(r"[!-~]+")
_ELEMENTS = (
    *("ID", "AllowedOrigin", "AllowedMethod"),
    *("AllowedHeader", "ExposeHeader", "MaxAgeSeconds"),
)
_ID_CHARS = 255
_DEFAULT_PORTS = {"http": ":80", "https": ":443"}


@dataclass(frozen=True, slots=True)
class Rule:
    origins: Sequence[str]
    methods: Sequence[str]
    headers: Sequence[str] = ()
    expose: Sequence[str] = ()
    max_age_seconds: int | None = None
    id: str | None = None


Rules = Sequence[Rule]


def reply_headers(rules: Rules, method: str, headers: Mapping[str, str]) -> dict[str, str]:
    """What the first rule that allows the request adds to its answer. Empty if none does."""
    origin = headers.get("origin", "")
    method = headers.get("access-control-request-method", method)
    listed = headers.get("access-control-request-headers", "").lower().split(",")
    asked = [name for each in listed if (name := each.strip())]
    # Both are echoed, so they must be fit for a header.
    is_sound = len(asked) <= limits.HEADER_COUNT and all(map(_HEADER_NAME.fullmatch, asked))
    if not (is_sound and _ORIGIN.fullmatch(origin)):
        return {}
    names = _HeaderNames(asked) if asked else None
    for rule in rules:
        is_for_it = method in rule.methods and _allows_origin(rule.origins, origin)
        if is_for_it and (names is None or names.all_match(rule.headers)):
            return _granted(rule, origin, asked)
    return {}


def check_preflight(headers: Mapping[str, str]) -> None:
    if not headers.get("origin"):
        raise S3Error("BadRequest", "Insufficient information. Origin request header needed.")
    if headers.get("access-control-request-method", "GET") not in _METHODS:
        raise S3Error("BadRequest", f"Access-Control-Request-Method must be {_one_of(_METHODS)}.")


def refusal(headers: Mapping[str, str], is_for_object: bool) -> S3Error:
    """The same whether the bucket is missing, has no rules or has none that fits."""
    details = {
        "Method": headers.get("access-control-request-method", "OPTIONS"),
        "ResourceType": "OBJECT" if is_for_object else "BUCKET",
    }
    return S3Error("AccessForbidden", details=details)


def _allows_origin(patterns: Sequence[str], origin: str) -> bool:
    # A browser leaves out its scheme's default port, which a rule may spell out.
    scheme, _, host = origin.partition("://")
    port = "" if ":" in host.rpartition("]")[2] else _DEFAULT_PORTS.get(scheme, "")
    for pattern in patterns:
        text = origin + port if pattern.endswith(port) else origin
        start, star, end = pattern.partition("*")
        if text.startswith(start) and (text[len(start) :].endswith(end) if star else text == start):
            return True
    return False


class _Sorted:
    """ASCII texts. A set of them is a number, with a bit for each in the order given."""

    def __init__(self, texts: Iterable[str]) -> None:
        pairs = sorted((text, 1 << place) for place, text in enumerate(texts))
        self._texts = [text for text, _ in pairs]
        self._before = [0, *accumulate(bit for _, bit in pairs)]

    def starting_with(self, start: str) -> int:
        first, last = bisect_left(self._texts, start), bisect_left(self._texts, start + "\x7f")
        return self._before[last] - self._before[first]


class _HeaderNames:
    """Holds a pattern against all names at once, since anybody may ask for hundreds."""

    def __init__(self, names: Sequence[str]) -> None:
        self._bits = {name: 1 << place for place, name in enumerate(set(names))}
        self._forwards = _Sorted(self._bits)
        self._backwards = _Sorted(name[::-1] for name in self._bits)
        self._lengths = _Sorted("." * len(name) for name in self._bits)

    def all_match(self, patterns: Sequence[str]) -> bool:
        left = (1 << len(self._bits)) - 1
        for pattern in map(str.lower, patterns):
            if "*" not in pattern:
                left &= ~self._bits.get(pattern, 0)
                continue
            start, _, end = pattern.partition("*")
            found = left & self._forwards.starting_with(start)
            if found and (found := found & self._backwards.starting_with(end[::-1])):
                # The start and the end may not overlap.
                left &= ~(found & self._lengths.starting_with("." * len(start + end)))
        return not left


def _granted(rule: Rule, origin: str, asked: Sequence[str]) -> dict[str, str]:
    is_for_all = "*" in rule.origins
    values = {
        "Allow-Origin": "*" if is_for_all else origin,
        "Allow-Methods": ", ".join(rule.methods),
        "Allow-Headers": ", ".join(asked),
        "Expose-Headers": ", ".join(rule.expose),
        "Max-Age": "" if rule.max_age_seconds is None else str(rule.max_age_seconds),
        "Allow-Credentials": "" if is_for_all else "true",
    }
    granted = {f"Access-Control-{name}": value for name, value in values.items() if value}
    return granted | {"Vary": _VARY}


def parse_rules(body: bytes) -> Rules:
    elements = list(xml.parse(body, "CORSConfiguration"))
    if not 1 <= len(elements) <= limits.CORS_RULES:
        raise xml.malformed(f"it must have 1 to {limits.CORS_RULES} rules")
    return [_checked(_rule(element)) for element in elements]


def _rule(element: xml.Element) -> Rule:
    found: dict[str, list[str]] = {name: [] for name in _ELEMENTS}
    for child in element:
        if xml.name_of(child) not in found or len(child):
            raise xml.malformed(f"a CORSRule holds only {_one_of(_ELEMENTS)}, as plain text")
        found[xml.name_of(child)].append((child.text or "").strip())
    ids, origins, methods, headers, expose, ages = found.values()
    if xml.name_of(element) != "CORSRule" or not origins or not methods:
        raise xml.malformed("each CORSRule needs an AllowedOrigin and an AllowedMethod")
    if len(ids) > 1 or any(len(each) > _ID_CHARS for each in ids):
        raise xml.malformed(f"a CORSRule takes one ID of at most {_ID_CHARS} characters")
    age = whole_number(ages[0]) if ages else None
    if len(ages) > 1 or (ages and (age is None or age >= 2**31)):
        raise xml.malformed("a CORSRule takes one MaxAgeSeconds, a whole number")
    return Rule(origins, methods, headers, expose, age, ids[0] if ids else None)


def _checked(rule: Rule) -> Rule:
    if not set(rule.methods).issubset(_METHODS):
        raise S3Error("InvalidRequest", f"An AllowedMethod must be {_one_of(_METHODS)}.")
    if any(pattern.count("*") > 1 for pattern in (*rule.origins, *rule.headers)):
        raise S3Error("InvalidRequest", "An AllowedOrigin or AllowedHeader takes one * at most.")
    if any("*" in name or not _HEADER_NAME.fullmatch(name) for name in rule.expose):
        raise S3Error("InvalidRequest", "An ExposeHeader must be a header's name, without *.")
    return rule


def _one_of(names: Sequence[str]) -> str:
    return f"{', '.join(names[:-1])} or {names[-1]}"


def render_rules(rules: Rules) -> bytes:
    def rendered(rule: Rule) -> str:
        return xml.node(
            "CORSRule",
            xml.leaves(ID=rule.id),
            *(xml.leaves(AllowedOrigin=each) for each in rule.origins),
            *(xml.leaves(AllowedMethod=each) for each in rule.methods),
            xml.leaves(MaxAgeSeconds=rule.max_age_seconds),
            *(xml.leaves(ExposeHeader=each) for each in rule.expose),
            *(xml.leaves(AllowedHeader=each) for each in rule.headers),
        )

    return xml.document("CORSConfiguration", *map(rendered, rules))

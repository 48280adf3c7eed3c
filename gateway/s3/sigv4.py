"""The arithmetic of Signature V4, for checking clients and for signing to vendors."""

import hmac
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from hashlib import sha256

from gateway.s3.request import escape

ALGORITHM = "AWS4-HMAC-SHA256"
UNSIGNED_PAYLOAD = "UNSIGNED-PAYLOAD"
EMPTY_SHA256 = sha256().hexdigest()

_BLANKS = re.compile(r"[ \t]+")


@lru_cache(maxsize=256)
def _keyed_mac(seed: str, scope: str) -> hmac.HMAC:
    key = seed.encode()
    for step in scope.split("/"):
        key = hmac.digest(key, step.encode(), "sha256")
    return hmac.new(key, digestmod="sha256")


class Signer:
    """Signs under one key, time and scope. OSS's V4 differs only in seed and algorithm name."""

    __slots__ = ("_mac", "_time_and_scope")

    def __init__(self, seed: str, timestamp: str, scope: str) -> None:
        self._mac = _keyed_mac(seed, scope)
        self._time_and_scope = f"{timestamp}\n{scope}"

    def sign(self, algorithm: str, text: str) -> str:
        mac = self._mac.copy()
        mac.update(f"{algorithm}\n{self._time_and_scope}\n{text}".encode())
        return mac.hexdigest()

    def sign_request(self, canonical: str, algorithm: str = ALGORITHM) -> str:
        return self.sign(algorithm, _digest(canonical))

    def sign_policy(self, policy: str) -> str:
        """A form's policy is signed as it stands."""
        mac = self._mac.copy()
        mac.update(policy.encode())
        return mac.hexdigest()

    def text_for(self, canonical: str) -> str:
        """The string that `sign_request` signs."""
        return f"{ALGORITHM}\n{self._time_and_scope}\n{_digest(canonical)}"


def _digest(canonical: str) -> str:
    return sha256(canonical.encode("utf-8", "surrogateescape")).hexdigest()


def canonical_request(
    method: str,
    path: str,
    query: Iterable[tuple[str, str]],
    headers: Mapping[str, str],
    signed_names: Sequence[str],
    payload_hash: str,
) -> str:
    canonical_query = ""
    if query:
        pairs = sorted([(escape(name), escape(value)) for name, value in query])
        canonical_query = "&".join([f"{name}={value}" for name, value in pairs])
    lines = "".join([f"{name}:{headers.get(name, '')}\n" for name in signed_names])
    if "  " in lines or "\t" in lines:
        lines = _BLANKS.sub(" ", lines)
    return f"{method}\n{path}\n{canonical_query}\n{lines}\n{';'.join(signed_names)}\n{payload_hash}"


def same_signature(expected: str, given: str) -> bool:
    return hmac.compare_digest(expected.encode(), given.encode("utf-8", "surrogateescape"))


class ChunkChain:
    """Checks the signatures of an aws-chunked body, each of which covers the one before."""

    def __init__(self, signer: Signer, seed_signature: str) -> None:
        self._signer = signer
        self._previous = seed_signature

    def chunk_matches(self, data_sha256: str, signature: str) -> bool:
        return self._advance("PAYLOAD", f"{EMPTY_SHA256}\n{data_sha256}", signature)

    def trailer_matches(self, trailer: bytes, signature: str) -> bool:
        return self._advance("TRAILER", sha256(trailer).hexdigest(), signature)

    def _advance(self, kind: str, digests: str, signature: str) -> bool:
        self._previous = self._signer.sign(f"{ALGORITHM}-{kind}", f"{self._previous}\n{digests}")
        return same_signature(self._previous, signature)

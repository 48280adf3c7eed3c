"""The arithmetic of Signature V2. OSS's V1 and JSS's signature are of the same family."""

import hmac
from base64 import b64encode
from collections.abc import Container, Iterable, Mapping
from functools import lru_cache


def resource_with_query(path: str, query: Iterable[tuple[str, str]], signed: Container[str]) -> str:
    pairs = [
        f"{name}={value}" if value else name for name, value in sorted(query) if name in signed
    ]
    return f"{path}?{'&'.join(pairs)}" if pairs else path


def text_for(method: str, headers: Mapping[str, str], date: str, prefix: str, resource: str) -> str:
    lines = [method, headers.get("content-md5", ""), headers.get("content-type", ""), date]
    lines += [f"{name}:{headers[name]}" for name in sorted(headers) if name.startswith(prefix)]
    return "\n".join([*lines, resource])


def sign(
    secret: str, method: str, headers: Mapping[str, str], date: str, prefix: str, resource: str
) -> str:
    return sign_text(secret, text_for(method, headers, date, prefix, resource))


def sign_text(secret: str, text: str) -> str:
    return b64encode(hmac_sha1(secret, text)).decode()


def hmac_sha1(secret: str, text: str) -> bytes:
    mac = _keyed_mac(secret).copy()
    mac.update(text.encode("utf-8", "surrogateescape"))
    return mac.digest()


@lru_cache(maxsize=64)  # setting a key up costs more than signing with it
def _keyed_mac(secret: str) -> hmac.HMAC:
    return hmac.new(secret.encode(), digestmod="sha1")

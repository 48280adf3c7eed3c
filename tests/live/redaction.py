"""Takes secrets out of text that a vendor, a library or a failed test has had a hand in."""

import re
from base64 import b64encode
from functools import reduce
from urllib.parse import quote

HIDDEN = "[hidden]"
_SHORTEST_END = 4
_SIGNED_FIELDS = "signature|credential|token|accesskey|accesskeyid|q-ak"
# Signatures cannot be known beforehand, so they go by what stands before them.
_BY_CONTEXT = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"""(authorization['"]?\s*[:=,]\s*['"]?)[^'"\n]+""",
        rf"""((?:{_SIGNED_FIELDS})['"]?(?:=|%3D|: )['"]?)[^\s&'",]{{8,}}""",
        r"""(https?://[^\s'"?]*\?)[^\s'"]+""",
        r"""(://)[^\s/'"]+(?=@)""",
    )
]


class Redactor:
    def __init__(self):
        self._secrets = set()

    def add(self, *secrets):
        self._secrets.update(filter(None, secrets))

    def add_credentials(self, credentials):
        self.add(credentials.access_key, credentials.secret_key, credentials.security_token)

    def add_proxy(self, url):
        if url and url.user:
            login = f"{url.user}:{url.password or ''}"
            self.add(url.password, url.raw_password, b64encode(login.encode()).decode())

    def __call__(self, text):
        spellings = {spelt for each in self._secrets for spelt in (each, quote(each, safe=""))}
        for secret in sorted(spellings, key=len, reverse=True):  # one may hold another
            text = re.sub(re.escape(secret), HIDDEN, text, flags=re.IGNORECASE)
        text = _without_ends(text, spellings)
        for pattern in _BY_CONTEXT:
            text = pattern.sub(rf"\1{HIDDEN}", text)
        return text


def _without_ends(text, secrets):
    """Where pytest puts dots for the middle of a long value, they may cut a secret in two."""

    def longest(fits):
        sizes = (n for each in secrets for n in range(_SHORTEST_END, len(each)) if fits(each, n))
        return max(sizes, default=0)

    def hide_around(before, after):
        if size := longest(lambda secret, size: before.endswith(secret[:size])):
            before = before[:-size] + HIDDEN
        if size := longest(lambda secret, size: after.startswith(secret[-size:])):
            after = HIDDEN + after[size:]
        return f"{before}...{after}"

    return reduce(hide_around, text.split("..."))

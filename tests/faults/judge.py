"""Holds a client's answers against what the vendor merged and stores. It reads no record."""

import zlib
from base64 import b64encode
from dataclasses import dataclass
from functools import cached_property
from hashlib import md5

from tests.faults.client import error_of, is_final

FALSE_SUCCESS = "false successes"
WRONG_OBJECT = "acknowledged objects wrong or missing"
DIFFERENT_REPEAT = "repeats with a different result"
UNACKNOWLEDGED = "merged uploads not acknowledged on retry"
REFUSED = "valid uploads refused"
VIOLATIONS = (FALSE_SUCCESS, WRONG_OBJECT, DIFFERENT_REPEAT, UNACKNOWLEDGED, REFUSED)


def _crc32(data):
    return zlib.crc32(data).to_bytes(4)


def crc32_text(data):
    return b64encode(_crc32(data)).decode()


@dataclass(eq=False)
class Content:
    """An object as a list of parts. `label` is its user metadata."""

    parts: list[bytes]
    label: str

    @cached_property
    def etags(self):
        return [md5(part).hexdigest() for part in self.parts]

    @property
    def data(self):
        return b"".join(self.parts)

    @property
    def headers(self):
        return {"x-amz-meta-label": self.label, "Content-Type": f"text/x-{self.label}"}

    def checksum(self, checksum_type):
        if checksum_type == "COMPOSITE":
            return f"{crc32_text(b''.join(map(_crc32, self.parts)))}-{len(self.parts)}"
        return crc32_text(self.data) if checksum_type else None


class Judge:
    """Of one upload. `look` reads the key through a gateway that meets no fault."""

    def __init__(self, cloud, bucket, key, plan, look):
        self._cloud, self._bucket, self._key, self._plan = cloud, bucket, key, plan
        self._look = look
        self.upload_id = None
        self.bystander = None  # what the key must hold for as long as this upload is not merged
        self.result = None
        self.violations = {}

    @property
    def merged(self):
        return self._cloud.merged.get(self.upload_id)

    def is_merged(self, content):
        return bool(self.merged) and self.merged.part_etags == content.etags

    def note(self, violation, detail):
        self.violations.setdefault(violation, detail)

    async def hear(self, content, answer, is_repeat):
        """Takes each answer to Complete at the moment it arrives."""
        if not is_final(answer):
            return
        if code := error_of(answer):
            if is_repeat and self.is_merged(content):
                self.note(DIFFERENT_REPEAT, f"{code} after a success")
            return
        if not self.is_merged(content):
            self.note(
                FALSE_SUCCESS,
                f"the vendor had merged {'another list' if self.merged else 'nothing'}",
            )
            return
        if self._plan.create_only and self.bystander:
            self.note(FALSE_SUCCESS, "a create-only upload replaced an object")
        result = answer.text_of("ETag"), answer.text_of("ChecksumCRC32")
        self.result = self.result or result
        if result != self.result:
            self.note(DIFFERENT_REPEAT, f"{self.result}, then {result}")
        etag = f'"{self.merged.etag.partition("-")[0]}-{len(content.parts)}"'
        if result != (etag, content.checksum(self._plan.checksum_type)):
            self.note(WRONG_OBJECT, f"the answer {result} does not describe the object")
        await self._check_stored(content, etag)

    async def close(self, contents):
        """Once nothing is in flight and each list has had its last retry."""
        if self.merged is None:
            await self._check_stored(self.bystander)
        elif self.result is None:
            self.note(UNACKNOWLEDGED, "no retry succeeded")
        else:
            await self._check_stored(next(filter(self.is_merged, contents)), self.result[0])

    async def _check_stored(self, content, etag=None):
        stored = await self._cloud.direct("GET", self._bucket, self._key)
        if content is None:
            if stored.status != 404:
                self.note(WRONG_OBJECT, "an object came from nowhere")
            return
        if (stored.status, stored.body) != (200, content.data):
            self.note(WRONG_OBJECT, f"the vendor does not hold the bytes of {content.label}")
            return
        shown = (await self._look()).headers
        expected = content.headers | ({"ETag": etag} if etag else {})
        found = {name: shown.get(name) for name in expected}
        if found != expected:
            self.note(WRONG_OBJECT, f"HEAD shows {found}, not {expected}")
        if etag and stored.headers["ETag"].strip('"').lower() != self.merged.etag:
            self.note(WRONG_OBJECT, "the vendor's object has another ETag than its merge")

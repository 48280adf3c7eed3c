"""What a client asks of Complete."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from hashlib import sha256

from gateway.s3.model import Checksum, Encryption, Part, Upload, WriteCondition

ALL_PARTS = "all"


def part_list_digest(parts: Sequence[Part]) -> str:
    return sha256("".join([f"{part.number}:{part.etag}\n" for part in parts]).encode()).hexdigest()


@dataclass(frozen=True, slots=True)
class CompleteRequest:
    """Two requests are equal when one is a duplicate of the other."""

    upload: Upload
    parts: list[Part] | None = field(compare=False)  # None asks for every uploaded part
    name: str  # of its attempt record
    body_digest: bytes
    condition: WriteCondition
    encryption: Encryption
    checksum: Checksum | None
    checksum_type: str
    size: int | None

    @property
    def customer_key(self) -> Encryption:
        return self.encryption.customer_part()

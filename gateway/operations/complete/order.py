"""What a client asks of Complete."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from hashlib import sha256
from typing import TYPE_CHECKING

from gateway.dialects.base import Upload
from gateway.s3 import bodies, checksums, headers
from gateway.s3.conditions import write_condition
from gateway.s3.errors import S3Error, invalid_argument
from gateway.s3.model import Checksum, Encryption, Part, WriteCondition
from gateway.text import whole_number

if TYPE_CHECKING:
    from gateway.operations.context import Context

COMPLETE_ALL_HEADER = "x-oss-complete-all"
ALL_PARTS = "all"


def part_list_digest(parts: Sequence[Part]) -> str:
    return sha256("".join([f"{part.number}:{part.etag}\n" for part in parts]).encode()).hexdigest()


@dataclass(frozen=True, slots=True)
class Order:
    """Two orders are equal when one is a duplicate of the other."""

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


async def read_order(context: "Context") -> Order:
    given = context.request.headers
    upload, size = context.upload, None
    if "x-amz-mp-object-size" in given:
        size = whole_number(given["x-amz-mp-object-size"])
        if size is None:
            raise invalid_argument("x-amz-mp-object-size", "must be a whole number")
    # Here x-amz-checksum-* speaks of the finished object, not of this request's body.
    body = await context.read_body(checksum_is_of_body=False)
    parts = None if _asks_for_all(context, body) else bodies.parse_part_list(body)
    return Order(
        upload,
        parts,
        ALL_PARTS if parts is None else part_list_digest(parts),
        sha256(body).digest(),
        write_condition(given),
        headers.read_encryption(given),
        checksums.stated_checksum(given),
        given.get("x-amz-checksum-type", "").upper(),
        size,
    )


def _asks_for_all(context: "Context", body: bytes) -> bool:
    value = context.request.headers.get(COMPLETE_ALL_HEADER)
    if value is None:
        return False
    if COMPLETE_ALL_HEADER not in context.identity.signed_headers:
        raise S3Error("AccessDenied", f"{COMPLETE_ALL_HEADER} must be signed with Signature V4.")
    if value.lower() != "yes" or body:
        raise invalid_argument(COMPLETE_ALL_HEADER, "must be yes, on a request with no body")
    return True

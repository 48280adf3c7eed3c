"""The parts of a finished object, as reads by part number and GetObjectAttributes show them."""

from collections.abc import Sequence
from typing import NamedTuple

from gateway.s3.conditions import Span
from gateway.s3.limits import PART_NUMBER
from gateway.s3.model import Checksum, ObjectInfo, etag_part_count


class ObjectPart(NamedTuple):
    number: int
    span: Span
    checksum: Checksum | None


def parts_of(info: ObjectInfo) -> list[ObjectPart]:
    """Empty for an object that was put in one piece."""
    sizes, checksums = info.part_sizes, info.part_checksums
    if not sizes or sum(sizes) != info.size:
        sizes, checksums = (
            _even_sizes(info.size, min(etag_part_count(info.etag) or 0, PART_NUMBER)),
            (),
        )
    parts, start = [], 0
    for index, size in enumerate(sizes):
        checksum = checksums[index] if len(checksums) == len(sizes) else None
        parts.append(ObjectPart(index + 1, Span(start, start + size), checksum))
        start += size
    return parts


def _even_sizes(total: int, count: int) -> Sequence[int]:
    """For an object whose true parts are unknown. SDKs need only a split that never changes."""
    return [total // count + (index < total % count) for index in range(count)]

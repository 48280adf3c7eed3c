"""The bytes and part lists that the load sends and the scripted vendor expects."""

import hashlib
import random
import zlib
from base64 import b64encode
from collections.abc import Iterable, Iterator
from functools import cache

import fastcrc

BLOCK = random.Random(1).randbytes(1024**2)  # also the chunk size of boto3's aws-chunked
PART_SIZE = 8 * 1024**2


def blocks(size: int) -> Iterator[bytes]:
    return (BLOCK for _ in range(size // len(BLOCK)))


@cache
def hex_digest(algorithm: str, size: int) -> str:
    digest = hashlib.new(algorithm)
    for block in blocks(size):
        digest.update(block)
    return digest.hexdigest()


def digest_headers(content: Iterable[bytes]) -> dict[str, str]:
    """As the vendors send them with an object. JSS's dialect reads only the ETag."""
    md5, crc64 = hashlib.md5(), 0
    for block in content:
        md5.update(block)
        crc64 = fastcrc.crc64.xz(block, crc64)
    checks = {f"x-{vendor}-hash-crc64ecma": str(crc64) for vendor in ("cos", "oss")}
    return {"ETag": f'"{md5.hexdigest()}"', **checks}


@cache
def headers_of_blocks(size: int) -> dict[str, str]:
    return digest_headers(blocks(size))


def with_crc32_trailer(size: int) -> list[bytes]:
    crc = 0
    for block in blocks(size):
        crc = zlib.crc32(block, crc)
    chunk = b"%x\r\n%b\r\n" % (len(BLOCK), BLOCK)
    trailer = b"0\r\nx-amz-checksum-crc32:%b\r\n\r\n" % b64encode(crc.to_bytes(4))
    return [chunk] * (size // len(BLOCK)) + [trailer]


def part_etag(number: int) -> str:
    return hashlib.md5(b"%d" % number).hexdigest()


def part_crc32(number: int) -> bytes:
    return zlib.crc32(b"%d" % number).to_bytes(4)


def part_list(count: int) -> bytes:
    """A Complete body as boto3 writes it by default, with a CRC32 for each part."""
    rows = "".join(
        f'<Part><ETag>"{part_etag(number)}"</ETag>'
        f"<ChecksumCRC32>{b64encode(part_crc32(number)).decode()}</ChecksumCRC32>"
        f"<PartNumber>{number}</PartNumber></Part>"
        for number in range(1, count + 1)
    )
    namespace = "http://s3.amazonaws.com/doc/2006-03-01/"
    return f'<CompleteMultipartUpload xmlns="{namespace}">{rows}</CompleteMultipartUpload>'.encode()

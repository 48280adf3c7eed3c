"""The bytes and part lists that the load sends and the scripted vendor expects."""

import hashlib
import json
import random
import zlib
from base64 import b64encode
from collections.abc import Iterable
from datetime import datetime
from email.utils import format_datetime
from functools import cache
from urllib.parse import quote

import fastcrc

BLOCK = random.Random(1).randbytes(1024**2)  # also the chunk size of boto3's aws-chunked
SMALL = BLOCK[:4096]
PART_SIZE = 8 * 1024**2
LISTED_PREFIX = "warehouse/"
LISTED_KEYS = [
    f"{LISTED_PREFIX}events/day=2026-01-01/part-{number:05}.snappy.parquet"
    for number in range(1000)
]


def blocks(size: int) -> list[bytes]:
    return [BLOCK] * (size // len(BLOCK))


def content(size: int) -> bytes:
    """Of the object that the stand-in serves at this size."""
    return random.Random(size).randbytes(size)


def digest_headers(content: Iterable[bytes]) -> dict[str, str]:
    """As the vendors send them with an object. JSS's dialect reads only the ETag."""
    md5, crc64 = hashlib.md5(), 0
    for block in content:
        md5.update(block)
        crc64 = fastcrc.crc64.xz(block, crc64)
    return {
        "ETag": f'"{md5.hexdigest()}"',
        **{f"x-{vendor}-hash-crc64ecma": str(crc64) for vendor in ("cos", "oss")},
    }


@cache
def headers_of_blocks(size: int) -> dict[str, str]:
    return digest_headers(blocks(size))


def crc32_text(content: Iterable[bytes]) -> str:
    crc = 0
    for block in content:
        crc = zlib.crc32(block, crc)
    return b64encode(crc.to_bytes(4)).decode()


def _listed() -> list[tuple[str, str, str, int]]:
    """Key, date, ETag and size, each different from row to row."""
    return [
        (key, f"2026-01-01T00:{n // 60:02}:{n % 60:02}.000Z", part_etag(n), 1_000_000 + 997 * n)
        for n, key in enumerate(LISTED_KEYS)
    ]


def xml_listing(dialect: str) -> str:
    """With every field, and laid out, as the vendors' references show it."""
    is_oss = dialect == "oss"
    kind = "    <Type>Normal</Type>\n" if is_oss else ""
    rows = "".join(
        f"  <Contents>\n    <Key>{quote(key, safe='' if is_oss else '/')}</Key>\n"
        f"    <LastModified>{date}</LastModified>\n"
        f'    <ETag>"{etag.upper() if is_oss else etag}"</ETag>\n{kind}    <Size>{size}</Size>\n'
        f"    <StorageClass>{'Standard' if is_oss else 'STANDARD'}</StorageClass>\n"
        "    <Owner>\n      <ID>1250000000</ID>\n      <DisplayName>1250000000</DisplayName>\n"
        "    </Owner>\n  </Contents>\n"
        for key, date, etag, size in _listed()
    )
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n<ListBucketResult>\n  <Name>bench</Name>\n'
        f"  <Prefix>{quote(LISTED_PREFIX, safe='')}</Prefix>\n  <Marker></Marker>\n"
        "  <MaxKeys>1000</MaxKeys>\n  <Delimiter></Delimiter>\n  <EncodingType>url</EncodingType>\n"
        f"  <IsTruncated>false</IsTruncated>\n{rows}</ListBucketResult>\n"
    )


def _http_date(date: str) -> str:
    return format_datetime(datetime.fromisoformat(date), usegmt=True)


def jss_listing() -> str:
    rows = [
        {
            "Key": key,
            "LastModified": _http_date(date),
            "ETag": etag,
            "Size": size,
            "StorageClass": "STANDARD",
        }
        for key, date, etag, size in _listed()
    ]
    return json.dumps({"Name": "bench", "HasNext": False, "Contents": rows})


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

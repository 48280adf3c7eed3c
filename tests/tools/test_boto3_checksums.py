"""boto3 checks a download against the checksum that the object was uploaded with."""

import io

import pytest
from botocore.exceptions import FlexibleChecksumError

from tests.clients.files import digest
from tests.clients.snippets import python_snippet
from tests.support.uploads import MIB, random_bytes


async def flip_a_bit(exchange):
    reply = await exchange.forward()
    reply.body = bytes([reply.body[0] ^ 1]) + reply.body[1:]
    return reply


def upload(cloud, size, **options):
    setup, data = python_snippet("boto3", cloud.url), random_bytes(size)
    setup.s3.upload_fileobj(
        io.BytesIO(data), cloud.make_bucket(), "file", options, Config=setup.transfer
    )
    return data


@pytest.mark.parametrize(
    ("size", "options"),
    [
        pytest.param(1000, {}, id="small"),
        pytest.param(8 * MIB + 1, {"ChecksumType": "FULL_OBJECT"}, id="multipart-crc32"),
        pytest.param(8 * MIB + 1, {"ChecksumAlgorithm": "CRC64NVME"}, id="multipart-crc64"),
    ],
)
def test_a_download_passes_whole_and_fails_with_one_bit_flipped(cloud, relay, size, options):
    data, s3 = upload(cloud, size, **options), python_snippet("boto3", relay.url).s3
    reply = s3.get_object(Bucket=cloud.bucket, Key="file")
    assert digest(reply["Body"].read()) == digest(data)
    assert ("-" in reply["ETag"]) == (size > 8 * MIB)
    assert reply.get("ChecksumType") == "FULL_OBJECT"

    relay.on(lambda exchange: True, flip_a_bit)
    with pytest.raises(FlexibleChecksumError):
        s3.get_object(Bucket=cloud.bucket, Key="file")["Body"].read()


def test_a_default_multipart_upload_keeps_a_checksum_of_its_parts_checksums(cloud, home):
    """boto3 cannot check this kind, on S3 either. It must not take it for the other kind."""
    data, setup = upload(cloud, 8 * MIB + 1), python_snippet("boto3", cloud.url)
    reply = setup.s3.get_object(Bucket=cloud.bucket, Key="file")
    assert digest(reply["Body"].read()) == digest(data)
    assert reply.get("ChecksumType") == "COMPOSITE"
    assert reply["ChecksumCRC32"].endswith("-2")

    setup.s3.download_file(cloud.bucket, "file", str(home / "back"), Config=setup.transfer)
    assert digest((home / "back").read_bytes()) == digest(data)

"""The largest upload that S3 allows."""

import asyncio
import hashlib
from base64 import b64encode

import aiohttp
import pytest
from yarl import URL

from gateway.concurrency import map_bounded
from tests.support.uploads import Upload


async def put_parts(raw, upload, pieces):
    async def put(numbered):
        number, piece = numbered
        target = f"{upload.target}&partNumber={number}"
        checksum = b64encode(hashlib.sha256(piece).digest()).decode()
        headers = raw.sign("PUT", target, piece, {"x-amz-checksum-sha256": checksum})
        async with session.put(
            URL(raw.url + target, encoded=True), data=piece, headers=headers
        ) as reply:
            assert reply.status == 200
            upload.replies[number] = {"ETag": reply.headers["ETag"], "ChecksumSHA256": checksum}

    async with aiohttp.ClientSession() as session:
        await map_bounded(put, list(enumerate(pieces, 1)))


@pytest.mark.timeout(900)
@pytest.mark.slow
def test_10000_parts_with_checksums(lab):
    gateway = lab.gateway(lab.vendor("cos", behaviours={"allow-small-parts"}))
    upload = Upload(gateway.s3, gateway.new_bucket(), "k", ChecksumAlgorithm="SHA256")
    pieces = [b"%d," % number for number in range(10_000)]
    asyncio.run(put_parts(gateway.raw, upload, pieces))

    reply = upload.complete(upload.parts("ChecksumSHA256"))
    digests = b"".join(hashlib.sha256(piece).digest() for piece in pieces)
    assert (
        reply["ChecksumSHA256"] == b64encode(hashlib.sha256(digests).digest()).decode() + "-10000"
    )
    assert reply["ETag"].endswith('-10000"')
    assert upload.stored() == b"".join(pieces)

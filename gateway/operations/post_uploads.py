"""POST Object: an upload from an HTML form, signed by the policy among its fields."""

import asyncio
from collections.abc import Awaitable, Callable

from gateway.operations.context import Context
from gateway.operations.objects import stored_reply
from gateway.operations.replies import Reply
from gateway.s3 import headers, post_uploads
from gateway.s3.checksums import FULL_OBJECT, MD5, Digests
from gateway.s3.conditions import write_condition
from gateway.s3.errors import S3Error
from gateway.s3.form_data import FormDecoder
from gateway.s3.model import Written
from gateway.s3.payload import PayloadVerifier
from gateway.s3.request import S3Request
from gateway.store.backend.content import Content
from gateway.store.writes import puts
from gateway.store.writes.spool import NoRoom, Spool


async def read_fields(
    request: S3Request, read: Callable[[], Awaitable[bytes]], seconds: float
) -> post_uploads.PostUpload:
    """Nobody has signed yet, so the time that the fields may take is limited like their size."""
    decoder = FormDecoder(request.headers.get("content-type", ""))
    early: list[bytes] = []
    try:
        async with asyncio.timeout(seconds):
            while not decoder.has_reached_file:
                if not (data := await read()):
                    decoder.finish()
                early = decoder.feed(data)
    except TimeoutError:
        raise S3Error("RequestTimeout") from None
    return post_uploads.PostUpload(decoder, early)


async def post_object(context: Context) -> Reply:
    request, form = context.request, context.form
    assert form, "only a form leads here"
    attributes = headers.read_attributes(request.headers)
    condition = write_condition(request.headers)
    async with context.spool() as spool:
        try:
            content = await _receive_file(context, form, spool)
        except NoRoom:
            _check_could_ever_fit(spool)
            raise
        written = await puts.put_object(context.bucket, request.key, attributes, condition, content)
    return _success(context, form, written)


def _check_could_ever_fit(spool: Spool) -> None:
    if spool.size > spool.most:
        message = "The file is larger than a worker's share of limits.spool_mb."
        details = {"ProposedSize": str(spool.size), "MaxSizeAllowed": str(spool.most)}
        raise S3Error("EntityTooLarge", message, details=details) from None


async def _receive_file(context: Context, form: post_uploads.PostUpload, spool: Spool) -> Content:
    """Returns only when the whole form has arrived and its file fits the policy."""
    verifier = PayloadVerifier(context.request.headers, context.identity)
    verifier.digests.require(MD5)

    async def take(pieces: list[bytes]) -> None:
        while pieces:
            piece = pieces.pop(0)
            form.policy.check_size(spool.size + len(piece), is_whole=False)
            verifier.feed(piece)
            await spool.add(piece)

    await take(form.early)
    while data := await context.read_raw():
        await take(form.decoder.feed(data))
    form.decoder.finish()
    form.policy.check_size(spool.size, is_whole=True)
    verifier.finish()

    algorithm, received, sent = verifier.algorithm, verifier.digests, Digests()
    checksum = received.checksum(algorithm) if algorithm else None
    return Content(spool.size, spool.chunks(sent), sent, received.digest(MD5), algorithm, checksum)


def _success(context: Context, form: post_uploads.PostUpload, written: Written) -> Reply:
    fields, bucket, key = form.decoder.fields, context.request.bucket, context.request.key
    reply = stored_reply(written)
    if written.checksum:
        reply.headers["x-amz-checksum-type"] = FULL_OBJECT
    target = post_uploads.redirect(fields, bucket, key, written.etag)
    reply.headers["Location"] = target or context.location
    reply.status = 303 if target else post_uploads.success_status(fields)
    if reply.status == 201:
        reply.body = post_uploads.posted(context.location, bucket, key, written.etag)
    return reply

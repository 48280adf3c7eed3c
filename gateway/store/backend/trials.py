"""Small experiments that show what a store does with a request, before a client's data meets it."""

import secrets
from base64 import b64encode
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any, TypeVar

from gateway.dialects.base import CopySource
from gateway.dialects.faults import Fault, VendorError
from gateway.dialects.wire import Call
from gateway.names import RESERVED_PREFIX
from gateway.s3.checksums import MD5, digest_of
from gateway.s3.errors import S3Error, not_implemented
from gateway.s3.model import (
    NO_ENCRYPTION,
    UNCONDITIONAL,
    Attributes,
    Encryption,
    ObjectRef,
    Upload,
    Written,
)
from gateway.store.backend.bucket import Bucket
from gateway.upstream import caller

T = TypeVar("T")

_BODY = b"trial"


async def check_heeds_customer_keys(bucket: Bucket) -> None:
    """A store that overlooks one would keep the bytes in the clear."""
    try:
        is_heeded = await _once(bucket, _heeds_customer_keys)
    except VendorError as error:
        if error.transient:
            raise
        return  # if the refusal is about the key, the client's own write will get it too
    if not is_heeded:
        raise not_implemented("A customer key", "this backend would overlook it")


async def copies_tags(bucket: Bucket) -> bool:
    """Ceph 16 reports success for a copy whose tags it has lost. False too if that is not known."""
    try:
        return await _once(bucket, _copies_tags)
    except VendorError as error:
        if error.transient and error.fault is not Fault.BAD_REPLY:
            raise
        return bucket.backend.trial_results.setdefault(_copies_tags.__name__, False)


async def gives_md5s(bucket: Bucket, key: str, encryption: Encryption) -> bool:
    """Whether ETags are MD5s, by an upload whose id no client learns."""
    dialect = bucket.dialect
    create = dialect.create_upload(bucket.name, key, Attributes(encryption=encryption))
    upload = Upload(bucket.name, key, (await _run(bucket, create))[0])
    try:
        call = dialect.upload_part(upload, 1, NO_ENCRYPTION)
        call.body = _BODY
        return (await _run(bucket, call)).etag == digest_of(MD5, _BODY).hex()
    finally:
        await _undo(bucket, dialect.abort_upload(upload))


async def _once(bucket: Bucket, trial: Callable[[Bucket], Awaitable[bool]]) -> bool:
    if not bucket.can.may_ignore_parameters:
        return True
    results = bucket.backend.trial_results
    if trial.__name__ not in results:
        results[trial.__name__] = await trial(bucket)
    return results[trial.__name__]


async def _heeds_customer_keys(bucket: Bucket) -> bool:
    secret = secrets.token_bytes(32)
    encryption = Encryption(
        customer_algorithm="AES256",
        customer_key=b64encode(secret).decode(),
        customer_key_md5=b64encode(digest_of(MD5, secret)).decode(),
    )
    async with _scratch(bucket, _put(bucket, Attributes(encryption=encryption))) as (key, written):
        if written.encryption.customer_algorithm:
            return True
        try:
            download = await bucket.backend.upstream.open(
                bucket.dialect.get_object(bucket.name, ObjectRef(key), NO_ENCRYPTION, None)
            )
        except VendorError as error:
            if error.status != 400:
                raise
            return True
        try:
            return await download.read() != _BODY
        finally:
            download.close()


async def _copies_tags(bucket: Bucket) -> bool:
    dialect, old, new = bucket.dialect, {"trial": "old"}, {"trial": "new"}
    async with _scratch(bucket, _put(bucket, Attributes(tags=old))) as (key, written):
        source = CopySource(bucket.name, ObjectRef(key), written.etag)
        for given in ({}, new):
            call = dialect.copy_object(
                bucket.name, _new_key(), source, Attributes(tags=given), UNCONDITIONAL, bool(given)
            )
            async with _scratch(bucket, call) as (copy, _):
                if await bucket.run(dialect.get_tags(bucket.name, ObjectRef(copy))) != (
                    given or old
                ):
                    return False
    return True


def _new_key() -> str:
    return f"{RESERVED_PREFIX}trial-{secrets.token_hex(8)}"


def _put(bucket: Bucket, attributes: Attributes) -> Call[Written]:
    call = bucket.dialect.put_object(bucket.name, _new_key(), attributes)
    call.body = _BODY
    bucket.dialect.add_md5(call, digest_of(MD5, _BODY))
    return call


@asynccontextmanager
async def _scratch(bucket: Bucket, write: Call[Written]) -> AsyncIterator[tuple[str, Written]]:
    written = await _run(bucket, write)
    try:
        yield write.key, written
    finally:
        ref = ObjectRef(write.key, written.version_id)
        await _undo(bucket, bucket.dialect.delete_object(bucket.name, ref))


async def _run(bucket: Bucket, call: Call[T]) -> T:
    call.is_harmless = True
    return await bucket.run(call)


async def _undo(bucket: Bucket, call: Call[Any]) -> None:
    with caller.regardless(), suppress(S3Error):
        await _run(bucket, call)

"""The kinds of write that the systematic search takes apart. Each can also be another's rival."""

import asyncio
from collections.abc import Callable
from typing import NamedTuple

from tests.simulator.rig import bucket_settings, s3, setups
from tests.simulator.rig import history as h
from tests.simulator.rig.client import bytes_named
from tests.simulator.rig.setups import KEY, KEYS, OTHER_KEY, SCRATCH_KEY
from tests.support.stack import MIN_PART

_STREAMED_BYTES = h.HELD_BYTES + 1
_REMOVAL_SECONDS = 3  # records linger for one, and a rival can hold up their removal for another


class Scene:
    """What is there before the write: an object under the key, and perhaps an upload."""

    def __init__(self, world):
        self._client, self._setup = world.client("before"), world.setup
        self.old = self.upload = None
        self.parts = []

    async def nothing(self):
        await self._client.delete()

    async def an_object(self):
        self.old = await self._client.put(body=bytes_named("old"))

    async def a_cached_record(self):
        """An object that has a record on every cloud, which the writer's replica has read."""
        await self.an_upload(checksum=s3.COMPOSITE)
        await self._client.complete(self.upload, self.parts)
        await self._client.read()

    async def two_objects(self):
        await self.an_object()
        await self._client.put(OTHER_KEY)

    async def two_large_objects(self):
        """Under locks, only these are copied by the vendor."""
        self.old = await self._client.put(size=_STREAMED_BYTES)
        await self._client.put(OTHER_KEY, size=_STREAMED_BYTES)

    async def an_upload(self, bodies=None, **fields):
        await self.an_object()
        self.upload = await self._client.create_upload(**fields)
        for number, body in enumerate(bodies or [bytes_named("part")], 1):
            self.parts.append(await self._client.put_part(self.upload, number, body))

    async def an_upload_with_checksums(self):
        first = bytes_named("first", MIN_PART[self._setup.cloud])
        await self.an_upload([first, bytes_named("part")], checksum=s3.COMPOSITE)

    async def an_empty_upload(self):
        await self.an_upload([b""])

    async def an_identical_upload(self):
        """The object under the key was uploaded from the very same part."""
        earlier = await self._client.create_upload()
        part = await self._client.put_part(earlier, body=bytes_named("part"))
        await self._client.complete(earlier, [part])
        self.upload = await self._client.create_upload()
        self.parts = [await self._client.put_part(self.upload, body=part.body)]

    async def an_emptied_bucket(self):
        """An upload has left records in it."""
        upload = await self._client.create_upload(SCRATCH_KEY)
        await self._client.complete(upload, [await self._client.put_part(upload)])
        await self._client.delete(SCRATCH_KEY)

    async def a_setting(self, name):
        await self._client.set_setting(name)

    async def no_bucket(self):
        await self._client.delete_bucket()


class Write(NamedTuple):
    scene: Callable
    send: Callable  # of a client and the scene
    rivals: tuple = ("put", "delete")
    is_possible: Callable = lambda setup: True


async def _complete_other_list(client, scene):
    part = await client.put_part(scene.upload, len(scene.parts))
    if part.etag:
        await client.complete(scene.upload, [*scene.parts[:-1], part])


async def _resume_and_complete(client, scene):
    tries, client.tries = client.tries, 1  # a retry would replace whatever the first try has left
    part = await client.put_part(scene.upload, size=_STREAMED_BYTES)
    client.tries = tries
    listed = {} if part.etag else (await client.list_parts(scene.upload)).told.get("parts", {})
    # The listing may still show the part that the scene began with.
    if etag := part.etag or {scene.parts[0].etag: ""}.get(listed.get(1), listed.get(1)):
        await client.complete(scene.upload, [part._replace(etag=etag)])


async def _upload(client, scene):
    if upload := await client.create_upload():
        part = await client.put_part(upload, size=_STREAMED_BYTES, has_md5=True)
        await client.list_parts(upload)
        await (client.complete(upload, [part]) if part.etag else client.abort(upload))


async def _upload_same_part(client, scene):
    if upload := await client.create_upload():
        part = await client.put_part(upload, body=scene.parts[0].body)
        await (client.complete(upload, [part]) if part.etag else client.abort(upload))


async def _make_bucket_and_put(client, scene):
    await client.create_bucket()
    await client.put(SCRATCH_KEY)


def _setting_write(name):
    return Write(
        lambda scene: scene.a_setting(name),
        lambda client, scene: client.set_setting(name),
        (f"set-{name}",),
        lambda setup: setup.bucket == setups.PLAIN and name in bucket_settings.served_in(setup),
    )


def _with_removal(send):
    """Other runs are over before the old object's records go, so no fault would strike there."""

    async def send_and_wait(client, scene):
        await send(client)
        await asyncio.sleep(_REMOVAL_SECONDS)

    return Write(
        Scene.an_object,
        send_and_wait,
        ("put-same-bytes", "read"),
        lambda setup: setup.cloud == "jss" and setup.shares_records,
    )


def _complete(client, scene):
    return client.complete(scene.upload, scene.parts)


def _has_locks(setup):
    return setup.locks


def _copies_by_size(setup):
    return setup.locks and setup.cloud != "jss"


def _has_version_ids(setup):
    return setup.cloud != "jss"


_OF_ATTRIBUTES = ("put", "delete", "replace-metadata", "set-tags", "set-acl")
_OF_UPLOADS = ("put", "complete", "complete-other-list", "abort")
_ON_UPLOADS = {
    "complete": Write(Scene.an_upload, _complete, _OF_UPLOADS),
    "complete-if-match": Write(
        Scene.an_upload,
        lambda client, scene: client.complete(
            scene.upload, scene.parts, if_match=scene.old.told["etag"]
        ),
        ("put", "complete-if-match"),
        _has_locks,
    ),
    "complete-checksums": Write(
        Scene.an_upload_with_checksums, _complete, ("complete",), lambda setup: setup.shares_records
    ),
    "complete-empty": Write(
        Scene.an_empty_upload, _complete, _OF_UPLOADS, lambda setup: setup.cloud == "oss"
    ),
    "complete-identical": Write(Scene.an_identical_upload, _complete, ("abort", "delete")),
    "complete-other-list": Write(Scene.an_upload, _complete_other_list, ("complete",)),
    "streamed-part": Write(Scene.an_upload, _resume_and_complete, ("abort",)),
    "upload": Write(Scene.an_object, _upload, ("put",)),
    "abort": Write(
        Scene.an_upload, lambda client, scene: client.abort(scene.upload), ("complete", "abort")
    ),
}
WRITES = {
    "put": Write(Scene.an_object, lambda client, scene: client.put()),
    "put-held": Write(Scene.an_object, lambda client, scene: client.put(size=h.HELD_BYTES)),
    "put-streamed": Write(Scene.an_object, lambda client, scene: client.put(size=_STREAMED_BYTES)),
    "put-same-bytes": Write(
        Scene.an_object,
        lambda client, scene: client.put(body=bytes_named("old")),
        ("put-same-bytes", "delete"),
    ),
    "put-kms": Write(
        Scene.an_object,
        lambda client, scene: client.put(encryption=h.KMS),
        is_possible=lambda setup: h.KMS in setup.encryptions,
    ),
    "put-sse-c": Write(
        Scene.an_object,
        lambda client, scene: client.put(encryption=h.CUSTOMER_KEY),
        is_possible=lambda setup: h.CUSTOMER_KEY in setup.encryptions,
    ),
    "create": Write(
        Scene.nothing,
        lambda client, scene: client.put(body=b"locked", stamp="", create_only=True),
        ("create", "delete"),
        lambda setup: setup.has_create_only,
    ),
    "swap": Write(
        Scene.an_object,
        lambda client, scene: client.put(if_match=scene.old.told["etag"]),
        ("swap", "put"),
        _has_locks,
    ),
    "copy": Write(Scene.two_objects, lambda client, scene: client.copy(OTHER_KEY), ("put", "swap")),
    "copy-at-vendor": Write(
        Scene.two_large_objects,
        lambda client, scene: client.copy(OTHER_KEY),
        ("put", "swap"),
        _copies_by_size,
    ),
    "change-encryption-at-vendor": Write(
        Scene.two_large_objects,
        lambda client, scene: client.copy(KEY, encryption=h.AES),
        _OF_ATTRIBUTES,
        _copies_by_size,
    ),
    "copy-through-gateway": Write(
        Scene.two_objects, lambda client, scene: client.copy(OTHER_KEY, checksum="CRC32"), ("put",)
    ),
    "replace-metadata": Write(
        Scene.an_object,
        lambda client, scene: client.copy(KEY, stamp=client.name),
        _OF_ATTRIBUTES,
        lambda setup: setup.keeps_attributes,
    ),
    "change-encryption": Write(
        Scene.an_object,
        lambda client, scene: client.copy(KEY, encryption=h.AES),
        _OF_ATTRIBUTES,
        lambda setup: h.AES in setup.encryptions,
    ),
    "copy-own-version": Write(
        Scene.an_object,
        lambda client, scene: client.copy(
            KEY, source_version=scene.old.told["id"], checksum="CRC32"
        ),
        is_possible=_has_version_ids,
    ),
    "delete": Write(Scene.an_object, lambda client, scene: client.delete(), ("put", "create")),
    "delete-if-match": Write(
        Scene.an_object,
        lambda client, scene: client.delete(if_match=scene.old.told["etag"]),
        ("put", "put-same-bytes"),
        _has_locks,
    ),
    "delete-version": Write(
        Scene.an_object,
        lambda client, scene: client.delete(version=scene.old.told["id"]),
        ("put",),
        _has_version_ids,
    ),
    "delete-batch": Write(
        Scene.two_objects, lambda client, scene: client.delete_batch(KEYS[:2]), ("put",)
    ),
    "put-and-removal": _with_removal(lambda client: client.put()),
    "delete-and-removal": _with_removal(lambda client: client.delete()),
    "set-tags": Write(
        Scene.an_object,
        lambda client, scene: client.set_tags(),
        _OF_ATTRIBUTES,
        lambda setup: setup.keeps_attributes,
    ),
    "set-acl": Write(
        Scene.an_object,
        lambda client, scene: client.set_acl(h.PRIVATE if client.name == "rival" else h.PUBLIC),
        ("set-acl", "put"),
        lambda setup: setup.has_acls,
    ),
    # No write, but it takes several calls, between which the key may change.
    "read": Write(
        Scene.an_object, lambda client, scene: client.read(), ("put", "put-same-bytes", "delete")
    ),
    "read-again": Write(
        Scene.a_cached_record,
        lambda client, scene: client.read(),
        ("put", "upload-same-part", "set-tags", "delete"),
        lambda setup: setup.shares_records,
    ),
    "upload-same-part": Write(
        Scene.a_cached_record,
        _upload_same_part,
        ("read-again", "put"),
        lambda setup: setup.cloud == "jss" and setup.shares_records,
    ),
    "delete-bucket": Write(
        Scene.an_emptied_bucket,
        lambda client, scene: client.delete_bucket(),
        ("create-bucket",),
        lambda setup: setup.bucket == setups.PLAIN,
    ),
    "create-bucket": Write(
        Scene.no_bucket,
        _make_bucket_and_put,
        ("create-bucket", "delete-bucket"),
        lambda setup: setup.bucket == setups.PLAIN,
    ),
    **{
        f"set-{name}": _setting_write(name)
        for name in (bucket_settings.TAGS, bucket_settings.LIFECYCLE, bucket_settings.POLICY)
    },
    **_ON_UPLOADS,
}
ON_UPLOADS = tuple(_ON_UPLOADS)

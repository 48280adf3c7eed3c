"""OSS's symbolic links."""

import secrets
from dataclasses import replace
from urllib.parse import quote

from aiohttp import web

from ..call import Call
from ..dates import http_date
from ..errors import VendorError
from ..model import Attributes, Version
from ..wire import decode
from ..writes import admit_write, forbids_overwrite, next_version_id
from .attributes import requested_attributes, version_header
from .dialect import XmlDialect
from .lookup import named_object

_TARGET = "x-oss-symlink-target"


def commit_link(call: Call, target: str, attributes: Attributes) -> Version:
    """The link's own size and ETag, which listings show, say nothing about the target."""
    admit_write(call, guarded=forbids_overwrite(call))
    link = Version(
        call.key,
        next_version_id(call.bucket()),
        call.settings.now(),
        attributes,
        size=len(target.encode()),
        etag=call.vendor.etag(secrets.token_bytes(16)),
        link_target=target,
    )
    call.store.add_version(call.wire.bucket, link)
    return link


async def put_symlink(call: Call, dialect: XmlDialect) -> web.Response:
    target = call.stored_key(decode(call.header(_TARGET) or "", plus_is_space=True))
    if not target:
        raise VendorError("InvalidArgument", f"The request needs {_TARGET}.")
    link = commit_link(call, target, requested_attributes(call, dialect))
    return call.reply(200, {"ETag": f'"{link.etag}"'} | version_header(call, call.bucket(), link))


async def get_symlink(call: Call, dialect: XmlDialect) -> web.Response:
    link = named_object(call, dialect)
    if not link.link_target:
        raise VendorError("NotSymlink", "The object is not a symbolic link.")
    headers = {
        _TARGET: quote(link.link_target, safe=""),
        "ETag": f'"{link.etag}"',
        "Last-Modified": http_date(link.modified),
        **link.attributes.metadata,
        **version_header(call, call.bucket(), link),
    }
    return call.reply(200, headers)


def follow_link(call: Call, named: Version) -> tuple[Version, Version]:
    """What a read says about the object, and the version that holds its bytes."""
    if not named.link_target:
        return named, named
    target = call.store.find_version(call.wire.bucket, named.link_target)
    if target is None or target.delete_marker:
        raise VendorError("SymlinkTargetNotExist", "The link's target does not exist.")
    if target.link_target:
        raise VendorError("InvalidTargetType", "The link's target is a link.")
    attributes = replace(
        named.attributes,
        storage_class=target.attributes.storage_class,
        restored_until=target.attributes.restored_until,
    )
    shown = replace(
        named,
        attributes=attributes,
        modified=max(named.modified, target.modified),
        size=target.size,
        etag=target.etag,
        crc64=target.crc64,
        md5=target.md5,
    )
    return shown, target

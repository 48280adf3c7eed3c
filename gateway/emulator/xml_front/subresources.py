"""Tags, canned ACLs and restores."""

from aiohttp import web

from ..call import Call
from ..errors import VendorError
from ..model import Version
from .attributes import (
    checked_tags,
    requested_bucket_acl,
    requested_object_acl,
    restore_status,
    version_header,
)
from .dialect import XmlDialect
from .documents import leaves, malformed, node, parse, text_at, xml_reply
from .lookup import named_object

_DAY = 24 * 3600


def _save(call: Call, version: Version, status: int = 200) -> web.Response:
    call.store.update_version(call.wire.bucket, version)
    return call.reply(status, version_header(call, call.bucket(), version))


async def get_tagging(call: Call, dialect: XmlDialect) -> web.Response:
    version = named_object(call, dialect)
    tags = [node("Tag", leaves(Key=k, Value=v)) for k, v in version.attributes.tags.items()]
    if not tags and dialect.tagging.none_is_an_error:
        raise VendorError("NoSuchTagSet", "The object has no tags.")
    headers = version_header(call, call.bucket(), version)
    return xml_reply(call, node("Tagging", node("TagSet", *tags)), headers)


async def put_tagging(call: Call, dialect: XmlDialect) -> web.Response:
    version = named_object(call, dialect)
    tag_set = parse(call.control_body, "Tagging", ["TagSet", "Tag", "Key", "Value"]).find("TagSet")
    if tag_set is None:
        raise malformed("Tagging needs TagSet.")
    pairs = [(text_at(tag, "Key") or "", text_at(tag, "Value") or "") for tag in tag_set]
    version.attributes.tags = checked_tags(pairs, dialect)
    return _save(call, version)


async def delete_tagging(call: Call, dialect: XmlDialect) -> web.Response:
    version = named_object(call, dialect)
    version.attributes.tags = {}
    return _save(call, version, 204)


def _only_canned(call: Call, acl: str | None) -> str:
    if call.control_body:
        raise VendorError("NotImplemented", "An ACL is set by its canned header, without a body.")
    if acl is None:
        raise VendorError("InvalidArgument", "The canned ACL header is missing.")
    return acl


async def get_bucket_acl(call: Call, dialect: XmlDialect) -> web.Response:
    return dialect.acl_reply(call, call.bucket().acl)


async def put_bucket_acl(call: Call, dialect: XmlDialect) -> web.Response:
    bucket = call.bucket()
    bucket.acl = _only_canned(call, requested_bucket_acl(call, dialect))
    call.store.save_bucket(bucket)
    return call.reply()


async def get_object_acl(call: Call, dialect: XmlDialect) -> web.Response:
    return dialect.acl_reply(call, named_object(call, dialect).attributes.acl)


async def put_object_acl(call: Call, dialect: XmlDialect) -> web.Response:
    version = named_object(call, dialect)
    version.attributes.acl = _only_canned(call, requested_object_acl(call, dialect))
    return _save(call, version)


async def restore(call: Call, dialect: XmlDialect) -> web.Response:
    version = named_object(call, dialect)
    storage_class = version.attributes.storage_class
    if storage_class not in dialect.archive_classes:
        raise VendorError(dialect.not_archived_error, "The object is not archived.")
    days = dialect.restore_days(call, storage_class)
    status = 200 if restore_status(call, version) else 202
    version.attributes.restored_until = call.settings.now() + days * _DAY
    return _save(call, version, status)

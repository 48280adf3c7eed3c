"""GetObjectAttributes."""

from gateway.operations.context import Context
from gateway.operations.downloads import stored_object
from gateway.operations.replies import Reply
from gateway.s3 import checksums, conditions, headers, xml
from gateway.s3.dates import http_date
from gateway.s3.errors import S3Error, invalid_argument
from gateway.s3.limits import PAGE_ENTRIES
from gateway.s3.model import Checksum, ObjectInfo
from gateway.s3.object_parts import parts_of
from gateway.s3.results import checksum_leaf
from gateway.text import whole_number

_HEADER = "x-amz-object-attributes"
_ATTRIBUTES = ("ETag", "Checksum", "ObjectParts", "StorageClass", "ObjectSize")


async def get_object_attributes(context: Context) -> Reply:
    given = context.request.headers
    asked = headers.listed_values(given, _HEADER, _ATTRIBUTES)
    if not asked:
        raise S3Error("InvalidRequest", f"{_HEADER} must list the attributes that are wanted.")
    after = _number(given, "x-amz-part-number-marker", 0)
    limit = min(_number(given, "x-amz-max-parts", PAGE_ENTRIES), PAGE_ENTRIES)
    with_parts = not asked.isdisjoint(("Checksum", "ObjectParts"))
    info = await stored_object(context).describe(with_parts=with_parts)

    reply_headers = {
        "Last-Modified": http_date(int(info.modified)),
        **headers.version_headers(info.version_id),
    }
    if conditions.is_not_modified(given, info):
        return Reply(headers=reply_headers, status=304)
    fields = {
        "ETag": xml.leaves(ETag=info.etag),
        "Checksum": _checksum(info.checksum),
        "ObjectParts": _parts(info, after, limit),
        "StorageClass": xml.leaves(StorageClass=info.attributes.storage_class or "STANDARD"),
        "ObjectSize": xml.leaves(ObjectSize=info.size),
    }
    wanted = (fields[name] for name in _ATTRIBUTES if name in asked)
    return Reply(xml.document("GetObjectAttributesResponse", *wanted), reply_headers)


def _number(given: dict[str, str], name: str, default: int) -> int:
    number = whole_number(given.get(name, str(default)))
    if number is None:
        raise invalid_argument(name, "must be a whole number")
    return number


def _checksum(checksum: Checksum | None) -> str:
    if checksum is None:
        return ""
    # Here alone, S3 writes a composite checksum without its part count.
    bare = checksum._replace(value=checksum.value.partition("-")[0])
    return xml.node(
        "Checksum", checksum_leaf(bare), xml.leaves(ChecksumType=checksums.type_of(checksum))
    )


def _parts(info: ObjectInfo, after: int, limit: int) -> str:
    parts = parts_of(info)
    if not parts:
        return ""
    page = parts[after : after + limit]
    head = xml.leaves(
        PartsCount=len(parts),
        PartNumberMarker=after,
        NextPartNumberMarker=page[-1].number if page else after,
        MaxParts=limit,
        IsTruncated=bool(page) and page[-1].number < len(parts),
    )
    rows = (
        xml.node(
            "Part",
            xml.leaves(PartNumber=part.number, Size=part.span.size),
            checksum_leaf(part.checksum),
        )
        for part in page
    )
    return xml.node("ObjectParts", head, *rows)

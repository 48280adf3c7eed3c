"""JD Cloud's native API: JSON bodies and few operations."""

import json
from collections.abc import Mapping
from functools import partial
from itertools import islice, takewhile
from urllib.parse import quote

from aiohttp import web

from .bodies import accepts_gzip, receive_blob, send_object
from .call import Call, PartList
from .dates import http_date
from .errors import FailedAfterAccepting, VendorError
from .front import Operation, Route, find_route
from .merge import start_merge
from .model import Attributes, Version
from .paging import Selection, paginate
from .ranges import jss_range
from .uploads import begin_upload, named_upload, open_uploads, store_part
from .writes import commit_object, create_bucket, user_metadata

_LARGEST_PAGE = 1000
_MOST_UPLOADS_LISTED = 10_000
_LONGEST_VALUES = {"Content-Type": 128, "Cache-Control": 30}
_DEFAULT_HEADERS = {"Content-Type": "application/octet-stream", "Cache-Control": "max-age=2592000"}
_ENCRYPTION = "x-jss-server-side-encryption"


def _json_reply(call: Call, document: Mapping[str, object], status: int = 200) -> web.Response:
    body = json.dumps(document, ensure_ascii=False, separators=(",", ":")).encode(errors="replace")
    return call.reply(status, {"Content-Type": "application/json;charset=UTF-8"}, body)


def _listing_reply(call: Call, document: Mapping[str, object]) -> web.Response:
    reply = _json_reply(call, document)
    reply.headers["Vary"] = "Accept-Encoding"
    if accepts_gzip(call):
        reply.enable_compression(web.ContentCoding.gzip)
    return reply


async def _list_buckets(call: Call) -> web.Response:
    buckets = [
        {
            "Name": bucket.name,
            "CreationDate": http_date(bucket.created).replace(", 0", ", "),
            "Location": "",
            "maxAge": 0,
            "crrStatus": 0,
        }
        for bucket in call.store.buckets()
    ]
    return _listing_reply(call, {"Buckets": buckets})


async def _create_bucket(call: Call) -> web.Response:
    if call.control_body:
        raise VendorError("InvalidArgument", "Creating a bucket takes no body.")
    create_bucket(call, "STANDARD")
    return call.reply(201)


async def _delete_bucket(call: Call) -> web.Response:
    call.store.delete_bucket(call.wire.bucket)
    return call.reply(204)


async def _list_objects(call: Call) -> web.Response:
    prefix, delimiter, marker = map(call.parameter, ("prefix", "delimiter", "marker"))
    if len(delimiter) > 1:
        raise VendorError("InvalidArgument", "The delimiter is one character.")
    limit = call.number("maxKeys", _LARGEST_PAGE)
    if not 0 < limit <= _LARGEST_PAGE:
        limit = _LARGEST_PAGE
    selection = Selection(prefix, delimiter, marker, call.page_size(limit), groups_recur=True)
    page = paginate(partial(call.store.objects, call.wire.bucket), selection)
    contents = [
        {
            "Key": version.key,
            "LastModified": http_date(version.modified),
            "ETag": version.etag,
            "Size": version.size,
            "StorageClass": version.attributes.storage_class,
        }
        for version in page.entries
    ]
    return _listing_reply(
        call,
        {
            "Name": call.wire.bucket,
            "Prefix": prefix or None,
            "Marker": marker or None,
            "NextMarker": None,
            "Delimiter": delimiter or None,
            "MaxKeys": limit,
            "HasNext": page.truncated,
            "HasCommonPrefix": not delimiter,  # backwards, as in the vendor's examples
            "Contents": contents,
            "CommonPrefixes": [group.removesuffix(delimiter) for group in page.prefixes],
        },
    )


def _attributes(call: Call, *kept_headers: str) -> Attributes:
    storage_class = call.vendor_header("storage-class") or "STANDARD"
    has_reduced_class = call.settings.served_region == "cn-north-1"
    if storage_class not in ("STANDARD", "REDUCED_REDUNDANCY" if has_reduced_class else None):
        raise VendorError("InvalidArgument", f"There is no storage class {storage_class} here.")
    encrypted = call.header(_ENCRYPTION) or "false"
    if encrypted not in ("true", "false"):
        raise VendorError("InvalidArgument", f"{_ENCRYPTION} must be true or false.")
    headers = {name: value for name in kept_headers if (value := call.header(name.lower()))}
    for name, value in headers.items():
        if len(value) > _LONGEST_VALUES[name]:
            raise VendorError(
                "InvalidArgument", f"{name} has at most {_LONGEST_VALUES[name]} characters."
            )
    metadata = user_metadata(call) if call.behaves("keep-metadata") else {}
    return Attributes(storage_class, headers, metadata, encryption={_ENCRYPTION: encrypted})


def _named_object(call: Call) -> Version:
    if version := call.store.find_version(call.wire.bucket, call.key):
        return version
    raise VendorError("NoSuchKey", "The key does not exist.")


async def _put_object(call: Call) -> web.Response:
    attributes = _attributes(call, "Content-Type", "Cache-Control")
    version = commit_object(call, await receive_blob(call, allow_chunked=False), attributes)
    return call.reply(200, {"ETag": f'"{version.etag}"'})


async def _get_object(call: Call) -> web.StreamResponse:
    version = _named_object(call)
    headers = {
        **_DEFAULT_HEADERS,
        **version.attributes.headers,
        **version.attributes.metadata,
        "Content-Disposition": f'inline; filename="{quote(call.key.rpartition("/")[2])}"',
        "ETag": f'"{version.etag}"',
        "Last-Modified": http_date(version.modified),
        "x-jss-storage-class": version.attributes.storage_class,
    }
    span = None
    if call.wire.method == "GET" and not call.behaves("ignore-range"):
        span = jss_range(call.header("range") or "", version.size)
    return await send_object(call, version, headers, span)


async def _delete_object(call: Call) -> web.Response:
    call.store.delete_version(call.wire.bucket, call.key, _named_object(call).version_id)
    return call.reply(204)


def _target(call: Call) -> dict[str, object]:
    return {"Bucket": call.wire.bucket, "Key": call.key}


async def _initiate(call: Call) -> web.Response:
    upload = begin_upload(call, _attributes(call, "Content-Type"))
    return _json_reply(call, {**_target(call), "UploadId": upload.upload_id})


async def _upload_part(call: Call) -> web.Response:
    part = await store_part(call, partial(receive_blob, call, allow_chunked=False))
    return call.reply(200, {"ETag": f'"{part.etag}"'})


def _part_list(body: bytes) -> PartList:
    try:
        listed = [(part["PartNumber"], part["ETag"]) for part in json.loads(body)["Part"]]
    except (ValueError, KeyError, TypeError, RecursionError):
        listed = []
    if not listed or any((type(number), type(etag)) != (int, str) for number, etag in listed):
        raise VendorError("MalformedJson", 'Expected {"Part":[{"PartNumber":1,"ETag":"..."}]}.')
    return listed


async def _complete(call: Call) -> web.Response:
    try:
        etag = (await start_merge(call, _part_list(call.control_body)).outcome()).etag
    except FailedAfterAccepting as failure:
        etag = failure.message
    return _json_reply(call, {**_target(call), "ETag": etag})


async def _abort(call: Call) -> web.Response:
    call.store.delete_upload(call.wire.bucket, named_upload(call))
    return call.reply(204)


async def _list_parts(call: Call) -> web.Response:
    upload = named_upload(call)
    parts = [
        {
            "PartNumber": part.number,
            "LastModified": http_date(part.modified),
            "ETag": part.etag,
            "Size": part.size,
        }
        for part in call.store.parts(upload)
    ]
    facts = {"UploadId": upload.upload_id, "StorageClass": upload.attributes.storage_class}
    return _listing_reply(call, {**_target(call), **facts, "Part": parts})


async def _list_uploads(call: Call) -> web.Response:
    prefix = call.parameter("prefix")
    found = takewhile(lambda each: each.key.startswith(prefix), open_uploads(call, prefix.encode()))
    uploads = [
        {
            "Key": upload.key,
            "UploadId": upload.upload_id,
            "Initiated": http_date(upload.initiated),
            "Enable-Encryption": upload.attributes.encryption[_ENCRYPTION],
            "Summary": None,
            "StorageClass": upload.attributes.storage_class,
        }
        for upload in islice(found, _MOST_UPLOADS_LISTED + 1)
    ]
    if len(uploads) > _MOST_UPLOADS_LISTED:
        raise VendorError("TooManyMultipartUploads", "Too many uploads match; narrow the prefix.")
    return _listing_reply(
        call, {"Bucket": call.wire.bucket, "Prefix": prefix or None, "Upload": uploads}
    )


# Parameters that some clients send, with no known effect, are taken and ignored.
_OVERRIDES = "contentType contentLanguage cacheControl contentDisposition contentEncoding"
_UPLOAD_PAGING = "key-marker upload-id-marker max-uploads delimiter"
_ROUTES: tuple[Route[Operation], ...] = (
    Route("service", "GET", "", _list_buckets),
    Route("bucket", "PUT", "", _create_bucket),
    Route("bucket", "DELETE", "", _delete_bucket),
    Route("bucket", "GET", "", _list_objects, "prefix marker maxKeys delimiter max-keys"),
    Route("bucket", "GET", "uploads", _list_uploads, f"prefix {_UPLOAD_PAGING}"),
    Route("object", "PUT", "", _put_object),
    Route("object", "GET", "", _get_object, _OVERRIDES),
    Route("object", "HEAD", "", _get_object),
    Route("object", "DELETE", "", _delete_object),
    Route("object", "POST", "uploads", _initiate),
    Route("object", "PUT", "uploadId", _upload_part, "partNumber"),
    Route("object", "POST", "uploadId", _complete),
    Route("object", "DELETE", "uploadId", _abort),
    Route("object", "GET", "uploadId", _list_parts, "max-parts part-number-marker"),
)


class JssFront:
    async def serve(self, call: Call) -> web.StreamResponse:
        route = find_route(call, _ROUTES, "InvalidArgument")
        if call.wire.bucket and route.handler is not _create_bucket:
            call.bucket()
        return await route.handler(call)

    def error_reply(self, call: Call, error: VendorError) -> web.Response:
        if call.http.method == "HEAD":
            return call.reply(error.status(call.vendor))
        document = {
            "code": error.code,
            "message": error.message,
            "resource": call.http.rel_url.raw_path,
            "requestId": call.request_id,
        }
        return _json_reply(call, document, error.status(call.vendor))

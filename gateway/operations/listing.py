"""Listings of objects, versions and uploads."""

from gateway.operations.context import Context
from gateway.operations.replies import Reply
from gateway.s3 import headers
from gateway.s3.errors import invalid_argument
from gateway.s3.limits import PAGE_ENTRIES
from gateway.s3.listings import Listing, read_token
from gateway.s3.model import Entry, ListPage, ListQuery, Position
from gateway.s3.request import checked_version_id, is_opaque_id
from gateway.store.listings import pages


def _query(context: Context, after: Position, limit_name: str = "max-keys") -> ListQuery:
    request = context.request
    request.wants_url_encoding()  # refuses an unknown encoding before any work is done
    prefix, delimiter = request.query.get("prefix", ""), request.query.get("delimiter", "")
    limit = min(request.number(limit_name, 1000), PAGE_ENTRIES)
    optional = headers.listed_values(
        request.headers, "x-amz-optional-object-attributes", ["RestoreStatus"]
    )
    return ListQuery(prefix, delimiter, after, limit, with_restore=bool(optional))


def _listing(context: Context, query: ListQuery, page: ListPage[Entry]) -> Listing:
    return Listing(context.request.bucket, query, page, context.request.wants_url_encoding())


async def list_objects(context: Context) -> Reply:
    query = _query(context, Position(context.request.query.get("marker", "")))
    return Reply(
        _listing(context, query, await pages.list_objects(context.bucket, query)).objects_v1()
    )


async def list_objects_v2(context: Context) -> Reply:
    given = context.request.query
    if given["list-type"] != "2":
        raise invalid_argument("list-type", "must be 2")
    token, start_after = given.get("continuation-token"), given.get("start-after")
    query = _query(context, Position(read_token(token) if token else start_after or ""))
    listing = _listing(context, query, await pages.list_objects(context.bucket, query))
    with_owner = given.get("fetch-owner", "").lower() == "true"
    return Reply(listing.objects_v2(token, start_after, with_owner))


async def list_object_versions(context: Context) -> Reply:
    given, bucket = context.request.query, context.bucket
    version_id = checked_version_id(given.get("version-id-marker") or None)
    after = Position(given.get("key-marker", ""), version_id)
    if after.id and not after.key:
        raise invalid_argument("version-id-marker", "needs a key-marker")
    query = _query(context, after)
    page = await pages.list_versions(bucket, query)
    return Reply(_listing(context, query, page).versions())


async def list_multipart_uploads(context: Context) -> Reply:
    given, bucket = context.request.query, context.bucket
    key = given.get("key-marker", "")
    upload_id = given.get("upload-id-marker", "") if key else ""  # alone, S3 gives it no meaning
    if upload_id and not is_opaque_id(upload_id):
        raise invalid_argument("upload-id-marker", "is not an upload id")
    query = _query(context, Position(key, upload_id), "max-uploads")
    page = await pages.list_uploads(bucket, query)
    return Reply(_listing(context, query, page).uploads())

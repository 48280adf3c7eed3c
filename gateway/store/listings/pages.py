"""Pages of objects, versions and uploads, as clients are to see them."""

from dataclasses import replace

from gateway import clock
from gateway.s3.model import Entry, ListPage, ListQuery, Position
from gateway.store.backend.bucket import Bucket
from gateway.store.listings.client_page import ClientPage
from gateway.store.metadata import metadata_of


async def list_objects(bucket: Bucket, query: ListQuery) -> ListPage[Entry]:
    asked, page = clock.now(), await ClientPage(bucket.list_objects, query, bucket.can).read()
    await metadata_of(bucket).restore_page(page, asked)
    return page


async def list_versions(bucket: Bucket, query: ListQuery) -> ListPage[Entry]:
    if await bucket.versioning():
        return await ClientPage(bucket.list_versions, query, bucket.can).read()
    page = await list_objects(bucket, replace(query, after=Position(query.after.key)))
    for entry in page.entries:
        entry.id = "null"
    if page.entries and page.next.key == page.entries[-1].key:
        page.next = Position(page.next.key, "null")
    return page


async def list_uploads(bucket: Bucket, query: ListQuery) -> ListPage[Entry]:
    return await ClientPage(bucket.list_uploads, query, bucket.can).read()

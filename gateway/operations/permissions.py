"""Which grant each operation needs."""

from gateway.operations.acls import check_may_grant
from gateway.operations.context import Context
from gateway.operations.table import Operation

_LISTINGS = ("ListObjects", "ListObjectsV2", "ListObjectVersions", "ListMultipartUploads")
# Tools ask the first two before anything else. The last checks each of its keys itself.
_FOR_ANY_GRANT = ("HeadBucket", "GetBucketLocation", "DeleteObjects")
_DELETES = ("DeleteObject", "DeleteObjects", "DeleteBucket")


def check_permission(operation: Operation, context: Context) -> None:
    request, rights = context.request, context.rights
    if request.key:
        rights.check_key(operation.access, request.key)
    elif operation.name in _LISTINGS:
        rights.check_listing(request.query.get("prefix", ""))
    elif operation.name in _FOR_ANY_GRANT:
        rights.check_reach_something(operation.access)
    else:
        rights.check_bucket(operation.access)
    if not context.client.settings.delete:
        if operation.name in _DELETES:
            context.client.check_may_delete()
        if "x-amz-acl" in operation.headers:
            check_may_grant(context, request.headers.get("x-amz-acl", ""))

"""docs/operations.md says what really happens."""

import re
from functools import partial
from pathlib import Path

import requests
from botocore import xform_name
from botocore.exceptions import ClientError
from prometheus_client import REGISTRY

from gateway.operations.table import OPERATIONS, POST_OBJECT
from tests.buckets.helpers import allowing, policy_of
from tests.support.uploads import Upload

PAGE = (Path(__file__).parents[2] / "docs" / "operations.md").read_text()
HEAD, _, *ROWS = (
    [cell.strip() for cell in line.strip("|").split("|")]
    for line in PAGE.partition("\n## ")[0].splitlines()
    if line.startswith("|")
)
# A row may name several operations, after a remark.
ROWS = [[name, *row[1:]] for row in ROWS for name in row[0].rpartition(": ")[2].split(", ")]
CORS_RULE = {"AllowedOrigins": ["*"], "AllowedMethods": ["GET"]}
EXPIRY = {"Status": "Enabled", "Filter": {"Prefix": "tmp/"}, "Expiration": {"Days": 1}}
ENCRYPTION = {"ApplyServerSideEncryptionByDefault": {"SSEAlgorithm": "AES256"}}


def test_the_table_lists_every_operation():
    served = [operation.name for group in OPERATIONS.values() for operation in group]
    assert sorted(row[0] for row in ROWS) == sorted([*served, POST_OBJECT.name])


def arguments(stack, s3, bucket):
    """For each operation, in the table's order, a request that works if it is served."""
    cold = {} if stack.dialect == "jss" else {"StorageClass": "GLACIER"}
    s3.put_object(Bucket=bucket, Key="cold", Body=b"x", **cold)
    upload, doomed = Upload(s3, bucket, "parts").put(1, b"x"), Upload(s3, bucket, "doomed")
    key, source = {"Key": "k"}, {"CopySource": f"{bucket}/k"}
    return {
        "CreateBucket": {"Bucket": f"{bucket}x"},
        "DeleteBucket": {"Bucket": f"{bucket}x"},
        "PutBucketVersioning": {"VersioningConfiguration": {"Status": "Enabled"}},
        "PutBucketAcl": {"ACL": "private"},
        "PutBucketCors": {"CORSConfiguration": {"CORSRules": [CORS_RULE]}},
        "PutBucketLifecycleConfiguration": {"LifecycleConfiguration": {"Rules": [EXPIRY]}},
        "PutBucketEncryption": {"ServerSideEncryptionConfiguration": {"Rules": [ENCRYPTION]}},
        "PutBucketTagging": {"Tagging": {"TagSet": [{"Key": "a", "Value": "b"}]}},
        "PutBucketPolicy": {"Policy": policy_of(allowing("s3:GetObject", [f"{bucket}/*"]))},
        "PutPublicAccessBlock": {"PublicAccessBlockConfiguration": {}},
        "PutBucketOwnershipControls": {
            "OwnershipControls": {"Rules": [{"ObjectOwnership": "ObjectWriter"}]}
        },
        "PutBucketAbac": {"AbacStatus": {"Status": "Disabled"}},
        "PutBucketAccelerateConfiguration": {"AccelerateConfiguration": {}},
        "PutBucketLogging": {"BucketLoggingStatus": {}},
        "PutBucketNotificationConfiguration": {"NotificationConfiguration": {}},
        "PutBucketRequestPayment": {"RequestPaymentConfiguration": {"Payer": "BucketOwner"}},
        "ListObjectAnnotations": key,
        "PostObject": key,
        "PutObject": key | {"Body": b"x"},
        **dict.fromkeys(("GetObject", "HeadObject", "GetObjectAcl", "CreateMultipartUpload"), key),
        **dict.fromkeys(("GetObjectTagging", "DeleteObjectTagging"), key),
        "GetObjectAttributes": key | {"ObjectAttributes": ["ETag"]},
        "CopyObject": {"Key": "copy", **source},
        "DeleteObject": {"Key": "copy"},
        "DeleteObjects": {"Delete": {"Objects": [{"Key": "copy"}]}},
        "PutObjectTagging": key | {"Tagging": {"TagSet": [{"Key": "a", "Value": "b"}]}},
        "PutObjectAcl": key | {"ACL": "private"},
        "RestoreObject": {"Key": "cold", "RestoreRequest": {"Days": 1}},
        "UploadPart": doomed.where | {"PartNumber": 1, "Body": b"x"},
        "UploadPartCopy": doomed.where | {"PartNumber": 2, **source},
        "ListParts": upload.where,
        "CompleteMultipartUpload": upload.where | {"MultipartUpload": {"Parts": upload.parts()}},
        "AbortMultipartUpload": doomed.where,
    }


def post_object(s3, **where):
    """boto3 signs a form, but does not send it."""
    form = s3.generate_presigned_post(**where)
    assert requests.post(form["url"], form["fields"], files={"file": b"x"}).status_code == 204


def vendor_calls(operation, backend):
    labels = {"operation": operation, "backend": backend}
    return REGISTRY.get_sample_value("s3gateway_upstream_duration_seconds_count", labels) or 0


def test_each_cell(stack, bucket):
    s3 = stack.another_gateway(public={"by_policy": [bucket]}).s3
    given, seen = arguments(stack, s3, bucket), {}
    for name, *_ in ROWS:
        before = vendor_calls(name, stack.dialect)
        where = {} if name == "ListBuckets" else {"Bucket": bucket}
        call = partial(post_object, s3) if name == "PostObject" else getattr(s3, xform_name(name))
        try:
            call(**where | given.get(name, {}))
        except ClientError as error:
            if error.response["Error"]["Code"] == "NotImplemented":
                seen[name] = "refused"
                continue
            assert re.search("NotFound|NoSuch.*Configuration", error.response["Error"]["Code"])
        seen[name] = "native" if vendor_calls(name, stack.dialect) > before else "gateway"
    assert seen == {row[0]: row[HEAD.index(stack.dialect)] for row in ROWS}

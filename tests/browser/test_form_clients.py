"""Forms signed by real SDKs, and posted by another library."""

import json
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
import requests
from minio.datatypes import PostPolicy

from tests.clients.harness import Tool
from tests.clients.snippets import python_snippet, snippet
from tests.support.clients import boto_client
from tests.support.stack import CLOUDS
from tests.support.uploads import random_bytes

DATA = random_bytes(100_000, seed=2)
FIELDS = {"Content-Type": "image/png", "x-amz-meta-owner": "ann"}
CONDITIONS = [
    ["starts-with", "$Content-Type", "image/"],
    {"x-amz-meta-owner": "ann"},
    ["content-length-range", 1, len(DATA)],
]
KEY = "in/${filename}"


def by_boto3(version):
    def sign(url, bucket, home):
        s3 = boto_client(url, signature_version=version)
        return s3.generate_presigned_post(bucket, KEY, dict(FIELDS), list(CONDITIONS))

    return sign


def by_minio(url, bucket, home):
    policy = PostPolicy(bucket, datetime.now(UTC) + timedelta(minutes=10))
    policy.add_starts_with_condition("key", "in/")
    policy.add_starts_with_condition("Content-Type", "image/")
    policy.add_equals_condition("x-amz-meta-owner", "ann")
    policy.add_content_length_range_condition(1, len(DATA))
    fields = python_snippet("minio-py", url).client.presigned_post_policy(policy)
    return {"url": f"{url}/{bucket}", "fields": fields | FIELDS | {"key": KEY}}


def by_javascript(url, bucket, home):
    options = {"Bucket": bucket, "Key": KEY, "Fields": FIELDS, "Conditions": CONDITIONS}
    program = f"""
        {snippet("AWS SDK for JavaScript", url)}
        import {{ createPresignedPost }} from "@aws-sdk/s3-presigned-post";
        console.log(JSON.stringify(await createPresignedPost(s3, {json.dumps(options)})));
    """
    node = Tool(home, "node", "--no-warnings", "--input-type=module")
    return json.loads(node(stdin=program.encode(), cwd=Path(__file__).parents[1] / "clients/js"))


SIGNERS = {
    "boto3-v2": by_boto3("s3"),
    "boto3-v4": by_boto3("s3v4"),
    "minio": by_minio,
    "javascript": by_javascript,
}


@pytest.mark.on(*CLOUDS)
@pytest.mark.parametrize("signer", SIGNERS)
def test_a_form_from_an_sdk(stack, s3, bucket, signer, tmp_path):
    form = SIGNERS[signer](stack.gateway.url, bucket, tmp_path)

    def status(data, changes):
        files = {"file": ("照片 1.png", data)}
        return requests.post(form["url"], form["fields"] | changes, files=files).status_code

    assert status(DATA, {}) == 204
    assert status(DATA + b"x", {}) == 400
    assert status(b"x", {"Content-Type": "text/html"}) == status(b"x", {"key": "out"}) == 403
    found = s3.get_object(Bucket=bucket, Key="in/照片 1.png")
    assert (found["ContentType"], found["Metadata"]) == ("image/png", {"owner": "ann"})
    assert found["Body"].read() == DATA

"""DeleteObjects where the vendor refuses some keys. OSS only leaves those out of its reply."""

from collections import Counter

import pytest

from tests.support.clients import refusal
from tests.support.proxy import answer

pytestmark = pytest.mark.on("cos", "oss")


@pytest.fixture(params=["with locks", "without locks"])
def s3(request, stack, tmp_path):
    settings = {"locks": {"file": str(tmp_path)}} if request.param == "with locks" else {}
    return stack.another_gateway(**settings).s3


def is_bulk_delete(exchange):
    return exchange.method == "POST" and "?delete" in exchange.target


def fail_the_only_key(stack, code):
    row = f"<Error><Key>k</Key><Code>{code}</Code></Error>"
    stack.proxy.on(is_bulk_delete, answer(200, f"<DeleteResult>{row}</DeleteResult>".encode()))


def errors(result):
    return [(row["Key"], row["Code"]) for row in result.get("Errors", [])]


@pytest.mark.parametrize("others", [0, 99, 100])
def test_a_retained_version_gets_its_own_row_and_stops_no_other_key(stack, s3, bucket, others):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    version = s3.put_object(Bucket=bucket, Key="kept", Body=b"data")["VersionId"]
    keys = [f"k{number}" for number in range(others)]
    stack.emulator.behaviours.add("locked-objects")

    targets = [{"Key": "kept", "VersionId": version}, *({"Key": key} for key in keys)]
    result = s3.delete_objects(Bucket=bucket, Delete={"Objects": targets})

    assert errors(result) == [("kept", "AccessDenied")]
    assert [row["Key"] for row in result.get("Deleted", [])] == keys
    markers = s3.list_object_versions(Bucket=bucket).get("DeleteMarkers", [])
    assert Counter(marker["Key"] for marker in markers) == Counter(keys)
    assert s3.get_object(Bucket=bucket, Key="kept")["Body"].read() == b"data"


def test_a_row_with_an_unknown_code_is_not_taken_for_a_server_error(stack, s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"data")
    stack.emulator.behaviours.add("locked-objects")
    fail_the_only_key(stack, "SomeNewRule")
    result = s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": "k"}]})
    assert errors(result) == [("k", "AccessDenied")]


@pytest.mark.parametrize("s3", ["with locks"], indirect=True)
def test_a_key_with_a_server_error_is_not_sent_again_as_it_may_have_a_marker(stack, s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"data")
    fail_the_only_key(stack, "InternalError")
    refused = refusal(s3.delete_objects, Bucket=bucket, Delete={"Objects": [{"Key": "k"}]})
    assert refused == (500, "InternalError")
    assert s3.get_object(Bucket=bucket, Key="k")["Body"].read() == b"data"

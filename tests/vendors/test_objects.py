"""Puts and gets where one vendor differs from the others."""

import pytest

from tests.behaviour import test_ranges as ranges
from tests.support.clients import refusal
from tests.support.place import Place
from tests.support.stack import CLOUDS


@pytest.mark.on("oss", "jss")
def test_customer_key_is_refused_where_it_would_be_ignored(s3, bucket):
    key = {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": "k" * 32}
    assert refusal(s3.put_object, Bucket=bucket, Key="k", **key) == (501, "NotImplemented")
    assert refusal(s3.create_multipart_upload, Bucket=bucket, Key="k", **key)[0] == 501


@pytest.mark.on("oss", "jss")
def test_a_tag_without_a_value(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Tagging="b=1&a")
    tags = s3.get_object_tagging(Bucket=bucket, Key="k")["TagSet"]
    assert tags == [{"Key": "a", "Value": ""}, {"Key": "b", "Value": "1"}]


@pytest.mark.on(*CLOUDS)
@pytest.mark.parametrize(
    "check",
    [
        ranges.test_a_range_gives_its_bytes,
        ranges.test_a_range_that_makes_no_sense_is_ignored,
        ranges.test_a_range_past_the_end_is_refused,
        ranges.test_an_empty_object_has_no_range,
    ],
)
def test_ranges_where_the_vendor_ignores_them(stack, s3, raw, bucket, check):
    stack.emulator.behaviours = {"ignore-range"}
    check(Place(s3, raw, bucket))

"""Canned ACLs on objects and buckets."""

import pytest

from tests.support.clients import refusal

PRIVATE, PUBLIC = ["FULL_CONTROL"], ["FULL_CONTROL", "READ"]
each_private_acl = pytest.mark.parametrize("acl", ["private", "bucket-owner-full-control"])


def permissions(policy):
    return sorted(grant["Permission"] for grant in policy["Grants"])


def permissions_of(place, name="k"):
    return permissions(place.s3.get_object_acl(**place.at(name)))


@each_private_acl
@pytest.mark.needs("multipart_acls")
def test_a_write_may_ask_for_a_private_acl(place, acl):
    place.put("put", ACL=acl)
    place.upload("parts", ACL=acl).put(1, b"x").complete()
    assert place.read("put") == place.read("parts") == b"x"


@each_private_acl
def test_an_object_is_made_private(place, s3, acl):
    place.put()
    s3.put_object_acl(**place.at(), ACL=acl)
    assert place.read() == b"x"
    assert permissions_of(place) == PRIVATE


@each_private_acl
def test_a_bucket_is_made_private(new_bucket, s3, acl):
    s3.put_bucket_acl(Bucket=new_bucket.bucket, ACL=acl)
    assert permissions(s3.get_bucket_acl(Bucket=new_bucket.bucket)) == PRIVATE


def test_a_missing_key_has_no_acl(place):
    assert refusal(permissions_of, place) == (404, "NoSuchKey")


@pytest.mark.needs("public_acls")
def test_a_public_acl_by_every_way_of_setting_it(place, s3):
    place.upload("parts", ACL="public-read").put(1, b"x").complete()
    place.put("put", ACL="public-read")
    assert permissions_of(place, "put") == permissions_of(place, "parts") == PUBLIC
    place.put("policy")
    policy = s3.get_object_acl(**place.at("put"))
    document = {"Owner": policy["Owner"], "Grants": policy["Grants"]}
    s3.put_object_acl(**place.at("policy"), AccessControlPolicy=document)
    assert permissions_of(place, "policy") == PUBLIC
    document["Grants"] = [{"Grantee": {"Type": "CanonicalUser", "ID": "7"}, "Permission": "READ"}]
    assert refusal(s3.put_object_acl, **place.at("put"), AccessControlPolicy=document)[0] == 501


@pytest.mark.needs("public_acls", "inherited_acls")
def test_an_object_that_inherits_a_public_acl_is_shown_as_public(new_bucket, s3):
    new_bucket.put()
    s3.put_bucket_acl(Bucket=new_bucket.bucket, ACL="public-read")
    assert permissions_of(new_bucket) == PUBLIC

"""`make test-live` passes on the emulators, and leaves an account as it found it."""

import re

import pytest

from tests.live.harness import Customer
from tests.support.process import free_port
from tests.support.proxy import answer, lose_reply, vendor_error
from tests.support.stack import CLOUDS

# Between them these leave objects, versions, an open upload and each kind of record.
FEW = "repeated_complete or each_open_upload or delete_marker_hides or missing_key"
READS = ("GET", "HEAD")
wide = pytest.mark.wide


def passed(output):
    return int(re.search(r"Passed: (\d+), failed: 0,", output)[1])


def check_leaves_nothing(customer, **given):
    before = customer.holdings()
    status, output = customer.run(**given)
    assert status == 0, output + customer.report.read_text()
    assert "Nothing is left." in output
    assert customer.holdings() == before
    return passed(output)


def test_a_short_run_by_make(lab):
    customer = Customer(lab, "oss", ["Enabled"])
    customer.vendor.proxy.reset()
    assert check_leaves_nothing(customer, by_make=True, only=FEW) == 7
    report = customer.report.read_text()
    assert "passed: test_versions.py::test_a_repeated_complete_names_the_same_version\n" in report
    prefix = re.search("^prefix: (.*)", report, re.MULTILINE)[1]
    changes = {each.target for each in customer.vendor.proxy.seen if each.method not in READS}
    elsewhere = {each for each in changes if not each.startswith((f"/{prefix}", "/.s3-gateway/"))}
    assert elsewhere <= {"/?delete", "/?delete&encoding-type=url"}


@wide
@pytest.mark.parametrize(
    ("dialect", "versioning"),
    [(each, "") for each in CLOUDS]
    + [(each, state) for each in ("cos", "oss") for state in ("Enabled", "Enabled Suspended")],
)
def test_the_whole_suite(lab, dialect, versioning):
    assert check_leaves_nothing(Customer(lab, dialect, versioning.split())) > 130


@wide
@pytest.mark.parametrize("versioning", [[], ["Enabled"]], ids=["plain", "versioned"])
def test_listings_that_lag(lab, versioning):
    customer = Customer(lab, "cos", versioning)
    customer.vendor.emulator.behaviours = {"stale-listing"}
    customer.vendor.emulator.listing_lag_seconds = 1
    customer.configure(customer.vendor.backend(listings="eventual"))
    assert check_leaves_nothing(customer, only=FEW.replace("each_open_upload", "list_parts")) > 3


@wide
@pytest.mark.parametrize("dialect", CLOUDS)
def test_a_route_with_its_records_in_another_bucket(lab, dialect):
    customer = Customer(lab, dialect)
    backend = customer.vendor.backend(records={"bucket": customer.gateway.new_bucket()})
    routes = {"photos": {"backend": "main", "bucket": customer.bucket}, "gone": {"backend": "main"}}
    customer.configure(backend, buckets=routes)
    assert check_leaves_nothing(customer, bucket="photos", only=FEW) == 5


@wide
@pytest.mark.parametrize("kind", ["file", "etcd"])
def test_conditions_are_tried_without_their_lock_store(lab, kind):
    customer, theirs = Customer(lab, "cos"), lab.folder / "locks"
    stores = {"file": str(theirs), "etcd": {"endpoints": [f"http://127.0.0.1:{free_port()}"]}}
    customer.configure(locks={kind: stores[kind]}, admin_listen=customer.vendor.address)
    assert check_leaves_nothing(customer, only="if_match_replaces") == 3
    assert not theirs.exists()


@wide
def test_their_old_records_are_not_swept(lab):
    customer = Customer(lab, "oss")
    eager = {"keep_seconds": 0.001, "sweep_seconds": 0.01}
    customer.configure(customer.vendor.backend(records=eager))
    assert check_leaves_nothing(customer, only="test_ranges") > 3


@wide
def test_writes_whose_replies_were_lost_are_removed(lab):
    customer = Customer(lab, "oss", ["Enabled"])
    before = customer.holdings()
    customer.vendor.proxy.on(
        lambda each: each.method not in READS and each.target.endswith(("/k", "/k?uploads")),
        lose_reply,
    )
    status, output = customer.run(only="repeated_complete or delete_marker_hides")
    assert status == 1
    assert "Passed: 0, failed: 4" in output
    assert customer.holdings() == before


@wide
def test_what_no_listing_shows_is_removed(lab):
    customer = Customer(lab, "oss")
    proxy = customer.vendor.proxy
    for word, root in (("max-keys", "ListBucket"), ("max-uploads", "ListMultipartUploads")):
        empty = f"<{root}Result><IsTruncated>false</IsTruncated></{root}Result>".encode()
        proxy.on(lambda each, word=word: word in each.target, answer(200, empty))
    before = customer.holdings()
    status, output = customer.run(only="each_open_upload or look_alike")
    assert (status, "Passed: 2, failed: 1" in output) == (1, True), output
    assert customer.holdings() == before


@wide
def test_what_cannot_be_removed_is_named_and_the_rest_goes(lab):
    def is_kept(each):
        return each.method == "DELETE" and each.target.endswith("/a%20b")

    customer = Customer(lab, "oss")
    before = customer.holdings()
    customer.vendor.proxy.on(is_kept, vendor_error("oss", 403, "AccessDenied"))
    status, output = customer.run(only="look_alike")
    [left] = customer.holdings()["versions"] - before["versions"]
    assert status == 3
    for text in (output, customer.report.read_text()):
        assert re.findall(r"^  '(.*)'$", text, re.MULTILINE) == [left[2].decode()]
        assert "lack a permission" in text and "Nothing is left" not in text


@wide
def test_a_vendor_that_goes_down_is_not_taken_for_an_empty_one(lab):
    customer = Customer(lab, "oss")
    proxy = customer.vendor.proxy

    async def then_go_down(exchange):
        proxy.on(lambda each: True, vendor_error("oss", 500, "InternalError"))
        return await exchange.forward()

    proxy.on(lambda each: each.is_complete, then_go_down, times=1)
    status, output = customer.run(only="repeated_complete_does_not_undo")
    assert status == 3
    for prefix in (r"s3-gateway-live-\w+/", r"\.s3-gateway/uploads/\w+/"):
        assert re.search(f"Under {prefix} in {customer.bucket}: The vendor failed", output)


@wide
def test_a_bucket_that_keeps_everything_gets_one_empty_object(lab):
    customer = Customer(lab, "oss")
    before = customer.holdings()
    customer.vendor.emulator.behaviours = {"locked-objects"}
    status, output = customer.run()
    [left] = customer.holdings()["versions"] - before["versions"]
    assert status == 3
    assert "No test was run" in output and left[2].decode() in output

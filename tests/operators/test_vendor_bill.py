"""Which team causes the vendor's bill, and what for?"""

from collections import Counter

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.deploy.tools import events
from tests.support.clients import ACCESS_KEY, SECRET_KEY, boto_client
from tests.support.process import free_port, wait_until
from tests.support.stack import CLOUDS
from tests.support.uploads import Upload

CALLS = "s3gateway_vendor_calls_total"
CLIENTS = [
    {"access_key": name, "secret_key": SECRET_KEY, "buckets": {"*": "write"}}
    for name in (ACCESS_KEY, "team-b")
]


def calls_by(gateway, label):
    counts = Counter()
    for family in text_string_to_metric_families(gateway.admin("/metrics")):
        for each in family.samples:
            if each.name == CALLS:
                counts[each.labels[label]] += each.value
    return +counts


@pytest.mark.parametrize("cloud", CLOUDS)
def test_every_call_is_counted_once_by_its_purpose_and_client(launch, lab, cloud):
    vendor = lab.vendor(cloud, proxied=True, buckets=["photos"])
    gateway = launch(
        backends={"main": vendor.backend()},
        clients=CLIENTS,
        metrics={"client_label": True},
        workers=2 if cloud == "jss" else 1,
    )
    gateway.s3.put_object(Bucket="photos", Key="k", Body=b"x")
    purposes, of_first = calls_by(gateway, "purpose"), len(vendor.proxy.seen)
    assert purposes["record"] == sum(each.is_record for each in vendor.proxy.seen)
    assert (purposes["record"] > 0, purposes["listing_wait"] > 0) == (
        cloud == "jss",
        cloud == "cos",
    )
    assert purposes["request"] == (2 if cloud == "jss" else 1)

    Upload(boto_client(gateway.url, "team-b"), "photos", "m").fill(1).complete()
    boto_client(gateway.url, "team-b").list_objects_v2(Bucket="photos")
    seen = vendor.proxy.seen
    after_answers = 0 if cloud == "jss" else 1  # the bulk delete of receipts
    wait_until(lambda: sum(b"<Delete" in each.body for each in seen) == after_answers)
    assert calls_by(gateway, "client") == {ACCESS_KEY: of_first, "team-b": len(seen) - of_first}
    of_records = [each for each in seen if each.is_record or b".s3-gateway/" in each.body]
    assert calls_by(gateway, "purpose")["record"] == len(of_records)
    in_lines = len(seen) - after_answers
    wait_until(lambda: sum(it["vendor_calls"] for it in events(gateway, "request")) == in_lines)


def test_no_client_is_named_by_default_and_the_sweep_is_its_own_purpose(launch, vendor):
    gateway = launch(backends={"main": vendor.backend(records={"sweep_seconds": 0.05})})
    gateway.new_bucket()
    wait_until(lambda: calls_by(gateway, "purpose")["sweep"] > 5)
    [created] = events(gateway, "request")
    assert calls_by(gateway, "purpose")["request"] == created["vendor_calls"]
    assert calls_by(gateway, "purpose").keys() == {"request", "sweep"}
    assert ACCESS_KEY not in gateway.admin("/metrics")


def test_a_call_that_never_left_is_not_counted(launch, vendor):
    gateway = launch(backends={"main": vendor.backend(connect_to=f"127.0.0.1:{free_port()}")})
    assert gateway.raw.request("GET", "/").status == 503
    assert calls_by(gateway, "purpose") == {}

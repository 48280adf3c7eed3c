"""`check --probe`: it sees what the vendor does, and leaves nothing behind."""

import asyncio
import signal
import subprocess
import threading

import pytest

from tests.check.conftest import BAD, HARMLESS, Outcome
from tests.support.process import COMMAND
from tests.support.proxy import answer, lose_reply, vendor_error
from tests.support.stack import CLOUDS

RANGES = {"closed range", "open range", "suffix range", "range past the end"}


def left_in(stack, bucket):
    stack.reset()
    uploads = stack.gateway.s3.list_multipart_uploads(Bucket=bucket).get("Uploads", [])
    return stack.vendor_keys(bucket) + [upload["Key"] for upload in uploads]


def set_versioning(stack, bucket, status):
    stack.gateway.s3.put_bucket_versioning(
        Bucket=bucket, VersioningConfiguration={"Status": status}
    )


def test_every_assumption_holds_and_only_the_scratch_is_removed(stack, s3, bucket, probe):
    s3.put_object(Bucket=bucket, Key="s3-gateway-probe-kept", Body=b"mine")
    before = left_in(stack, bucket)  # on JSS, with the object's record
    outcome = probe()
    assert outcome.judged(*BAD) == set()
    if_match = {point for point in outcome.points if point.startswith("If-Match")}
    of_moto = {"repeated Complete", "stated digests"}
    assert outcome.judged(HARMLESS) <= (of_moto if stack.dialect == "s3" else set())
    assert (
        outcome.judged("not tried")
        == {
            "cos": if_match,
            "oss": if_match,
            "jss": if_match | {"upload marker", "copy", "guard on a copy"},
            "s3": set(),
        }[stack.dialect]
    )
    assert outcome.code == 0
    assert left_in(stack, bucket) == before
    assert before[-1] == "s3-gateway-probe-kept"


@pytest.mark.on("oss")
def test_the_table_of_a_routed_bucket(stack, bucket, check):
    stack.emulator.behaviours = {"refuse-part-gaps"}
    routes = {"photos": {"backend": "cloud", "bucket": bucket}}
    outcome = check(stack.vendor.backend(), "--probe", "photos", as_json=False, buckets=routes)
    lines = [" ".join(line.split()) for line in outcome.out.splitlines()]
    assert "part gaps parts 1 and 3 are accepted refused with InvalidPart WRONG" in lines
    assert any(line.startswith("WRONG part gaps: Clients must number") for line in lines)
    assert (outcome.code, lines[-1]) == (1, "Problems: 1. Warnings: 0.")


SWITCHES = [
    # dialect, switch, the points that go wrong, those that differ harmlessly
    ("cos", "allow-part-gaps", set(), {"part gaps"}),
    ("jss", "refuse-part-gaps", {"part gaps"}, set()),
    ("oss", "allow-empty-last-part", set(), {"empty last part"}),
    ("oss", "refuse-unlisted-parts", {"unlisted part"}, set()),
    ("cos", "repeat-complete-succeeds", set(), {"repeated Complete"}),
    ("oss", "opaque-multipart-etag", set(), {"multipart ETag"}),
    ("jss", "opaque-multipart-etag", {"multipart ETag"}, set()),
    ("oss", "guard-only-at-initiate", {"guard only at Complete"}, set()),
    ("cos", "drop-metadata", {"metadata", "upload marker"}, set()),
    ("jss", "keep-metadata", set(), {"metadata"}),
    ("oss", "collapse-slashes", {"awkward keys"}, set()),
    ("cos", "ignore-range", set(), RANGES),
    ("oss", "copy-fails", {"copy", "guard on a copy"}, set()),
    ("cos", "wrong-checksum", {"write and read"}, set()),
    ("jss", "read-only", {"write and read"}, set()),
]


@pytest.mark.parametrize(("vendor", "switch", "wrong", "harmless"), SWITCHES)
def test_a_switch_is_noticed(shared_stacks, check, vendor, switch, wrong, harmless):
    stack = shared_stacks(vendor)
    stack.reset()
    bucket = stack.gateway.new_bucket()
    stack.emulator.behaviours = {switch}
    outcome = check(stack.vendor.backend(), "--probe", bucket)
    assert left_in(stack, bucket) == []
    assert (outcome.judged(*BAD), outcome.judged(HARMLESS)) == (wrong, harmless)
    assert all(outcome.points[name]["advice"] for name in wrong | harmless)
    assert outcome.code == (1 if wrong else 0)


def is_raced(exchange):
    return "aborted-0.5" in exchange.target


@pytest.mark.on("cos", "oss")
def test_a_merge_that_lands_after_its_abort_is_noticed(stack, bucket, probe):
    looked = asyncio.Event()

    async def look(exchange):
        reply = await exchange.forward()
        looked.set()
        return reply

    async def merge_after_the_look(exchange):
        await looked.wait()
        return await exchange.forward()

    stack.proxy.on(lambda each: is_raced(each) and each.method == "DELETE", answer(204), times=1)
    stack.proxy.on(lambda each: is_raced(each) and each.method == "HEAD", look)
    stack.proxy.on(lambda each: is_raced(each) and each.is_complete, merge_after_the_look)
    outcome = probe()
    assert (outcome.judged(*BAD), outcome.code) == ({"abort against a merge"}, 1)
    assert "can replace a later write" in outcome.points["abort against a merge"]["advice"]
    assert left_in(stack, bucket) == []


@pytest.mark.on("cos", "oss")
def test_an_abort_that_succeeds_too_late_matters_only_where_it_picks_a_winner(stack, probe):
    merged = asyncio.Event()

    async def merge(exchange):
        reply = await exchange.forward()
        merged.set()
        return reply

    async def abort_after_the_merge(exchange):
        await merged.wait()
        return await answer(204)(exchange)

    stack.proxy.on(lambda each: is_raced(each) and each.is_complete, merge)
    stack.proxy.on(
        lambda each: is_raced(each) and each.method == "DELETE", abort_after_the_merge, 1
    )
    row = probe().points["abort against a merge"]
    if stack.dialect == "oss":
        assert (row["seen"], row["verdict"]) == ("an abort and a merge both succeeded", "WRONG")
    else:
        assert row["seen"].endswith("1 succeeded though the object was there")
        assert row["verdict"] == "as assumed"


@pytest.mark.on("cos")
def test_an_abort_that_meets_a_running_merge_has_lost_its_race(stack, probe):
    stack.emulator.merge_seconds = 0.3
    assert probe().judged(*BAD) == set()


@pytest.mark.on("cos")
def test_what_the_gateway_does_not_rely_on_is_still_shown(probe):
    switches = "guard-only-at-initiate", "keep-content-language"
    plain, switched = probe(), probe(*switches)
    assert plain.points["content headers"]["seen"] == "lost or changed: content-language"
    assert switched.points["content headers"]["seen"] == "all that were sent are kept"
    assert switched.points["guard only at Complete"]["seen"] == "the write was accepted"
    assert switched.code == 0
    assert probe(*switches, create_only=True).judged(*BAD) == {"guard only at Complete"}


@pytest.mark.on("cos")
def test_stale_listings_hide_nothing_from_the_clean_up(stack, bucket, probe, monkeypatch):
    monkeypatch.setattr(stack.emulator, "listing_lag_seconds", 0.5)
    assert probe("stale-listing").code == 0
    assert left_in(stack, bucket) == []


@pytest.mark.on("jss")
def test_a_digest_that_is_not_of_the_bytes(stack, probe):
    async def other_etag(exchange):
        reply = await exchange.forward()
        reply.headers["ETag"] = "0" * 32
        return reply

    stack.proxy.on(lambda each: each.method == "PUT" and each.target.endswith("digest"), other_etag)
    assert probe().judged(*BAD) == {"returned digest"}


@pytest.mark.on("oss")
def test_a_range_with_the_wrong_bytes(stack, probe):
    async def reversed_bytes(exchange):
        reply = await exchange.forward()
        reply.body = reply.body[::-1]
        return reply

    stack.proxy.on(lambda each: each.method == "GET" and "/range" in each.target, reversed_bytes)
    assert probe().judged(*BAD) == RANGES


@pytest.mark.on("cos", "oss", "s3")
@pytest.mark.parametrize("status", ["Enabled", "Suspended"])
@pytest.mark.quick_on("oss")
def test_a_versioned_bucket_keeps_no_version_or_delete_marker(stack, bucket, probe, status):
    for each in dict.fromkeys(("Enabled", status)):
        set_versioning(stack, bucket, each)
    outcome = probe()
    assert (outcome.judged(*BAD), left_in(stack, bucket)) == (set(), [])
    assert ("guard on a put" in outcome.judged("not tried")) == (stack.dialect != "s3")


@pytest.mark.on("oss")
def test_records_that_may_not_be_written(stack, bucket, probe):
    def is_record_put(exchange):
        host = exchange.headers["Host"]
        return exchange.method == "PUT" and "/.s3-gateway/" in exchange.target and bucket in host

    elsewhere = stack.gateway.new_bucket()
    stack.proxy.on(is_record_put, vendor_error("oss", 403, "AccessDenied"))
    outcome = probe()
    assert outcome.judged(*BAD) == {"records"}
    assert outcome.points["records"]["seen"] == "no permission to write them"
    assert probe(records={"enabled": False}).code == 0
    assert probe(records={"bucket": elsewhere}).points["records"]["verdict"] == "as assumed"
    assert left_in(stack, bucket) + left_in(stack, elsewhere) == []


@pytest.mark.on("cos")
def test_failed_merges_leave_no_upload_open(stack, bucket, probe):
    outcome = probe("merge-fails")
    assert {"multipart ETag", "repeated Complete"} <= outcome.judged("FAILED")
    assert (outcome.code, left_in(stack, bucket)) == (1, [])


@pytest.mark.on(*CLOUDS)
def test_what_a_lost_reply_made_is_removed(stack, bucket, probe):
    stack.proxy.on(lambda each: each.target.endswith("repeated?uploads"), lose_reply)
    stack.proxy.on(lambda each: each.method == "PUT" and "/create-l" in each.target, lose_reply)
    assert probe().judged(*BAD) == {"repeated Complete", "listing lag"}
    assert left_in(stack, bucket) == []


@pytest.mark.on("oss")
def test_what_cannot_be_removed_is_reported(stack, bucket, probe):
    def deletes_plain(exchange):
        return exchange.method == "DELETE" and exchange.target.endswith("/plain")

    stack.proxy.on(deletes_plain, vendor_error("oss", 403, "AccessDenied"))
    outcome = probe()
    prefix = outcome.report["probe"]["prefix"]
    assert (outcome.code, outcome.judged(*BAD)) == (1, {"clean-up"})
    assert prefix in outcome.points["clean-up"]["advice"]
    assert left_in(stack, bucket) == [prefix + "plain"]


@pytest.mark.on("oss")
def test_a_bucket_that_fails_the_check_is_not_written_to(stack, check):
    outcome = check(stack.vendor.backend(), "--probe", "absent")
    assert [each["subject"] for each in outcome.findings("PROBLEM")] == ["bucket absent", "probe"]
    assert (outcome.code, outcome.report["probe"]) == (1, None)
    assert {exchange.method for exchange in stack.proxy.seen} == {"GET"}


@pytest.mark.on("oss")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_waits_for_writes_and_cleans_up(stack, bucket, settings_file, number):
    arrived, interrupted, landed = threading.Event(), threading.Event(), threading.Event()

    async def land_late(exchange):
        arrived.set()
        await asyncio.to_thread(interrupted.wait, 60)
        await asyncio.sleep(0.5)
        reply = await exchange.forward()
        landed.set()
        return reply

    stack.proxy.on(lambda each: each.is_complete and "two-parts" in each.target, land_late)
    options = ["--config", settings_file(stack.vendor.backend()), "--probe", bucket, "--json"]
    with subprocess.Popen([*COMMAND, "check", *options], stdout=subprocess.PIPE) as process:
        assert arrived.wait(60)
        process.send_signal(number)
        interrupted.set()
        out, _ = process.communicate(timeout=60)
    outcome = Outcome(process.returncode, out)
    assert (outcome.code, landed.is_set()) == (130, True)
    assert outcome.points["clean-up"]["verdict"] == "as assumed"
    assert left_in(stack, bucket) == []

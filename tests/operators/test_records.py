"""`records`, and what `check` says of records that were left behind."""

import json
import shlex

import pytest

from gateway.s3.model import ObjectRef
from gateway.store.records import sweep
from tests.consistency.tools import OK, changes
from tests.operators.helpers import block, put_behind, writes
from tests.support.clients import refusal
from tests.support.proxy import drop_request, vendor_error
from tests.support.stack import CLOUDS
from tests.support.uploads import Upload

METADATA = {"team_id": "7"}
CORS = {"CORSRules": [{"AllowedMethods": ["GET"], "AllowedOrigins": ["*"]}]}


class Contents:
    """A bucket that has records of each lasting kind."""

    def __init__(self, stack, s3, bucket):
        self.bucket = bucket
        s3.put_object(Bucket=bucket, Key="put", Body=b"x", Metadata=METADATA, Tagging="a=b")
        self.merged = Upload(s3, bucket, "merged", ChecksumAlgorithm="CRC32").fill(
            stack.min_part, 1
        )
        self.answer = self.merged.complete(self.merged.parts("ChecksumCRC32"))
        self.open = Upload(s3, bucket, "open", ChecksumAlgorithm="CRC32", Metadata=METADATA).fill(9)
        s3.put_bucket_cors(Bucket=bucket, CORSConfiguration=CORS)

    def check_is_whole(self, s3):
        bucket = self.bucket
        assert s3.head_object(Bucket=bucket, Key="put")["Metadata"] == METADATA
        assert s3.get_object_tagging(Bucket=bucket, Key="put")["TagSet"] == [
            {"Key": "a", "Value": "b"}
        ]
        head = s3.head_object(Bucket=bucket, Key="merged", ChecksumMode="ENABLED")
        assert all(head[each] == self.answer[each] for each in ("ETag", "ChecksumCRC32"))
        assert self.open.complete(self.open.parts("ChecksumCRC32"), s3)["ChecksumCRC32"]
        assert s3.head_object(Bucket=bucket, Key="open")["Metadata"] == METADATA
        assert s3.get_bucket_cors(Bucket=bucket)["CORSRules"] == CORS["CORSRules"]


def records_in(stack, bucket):
    return [key for key in stack.vendor_keys(bucket) if key.startswith(".s3-gateway/")]


@pytest.fixture
def contents(stack, s3, bucket):
    return Contents(stack, s3, bucket)


@pytest.fixture
def home(stack):
    return stack.gateway.new_bucket()


@pytest.fixture
def elsewhere(home):
    return {"records": {"bucket": home}}


def strays(upkeep, bucket, backend):
    findings = upkeep("check", "--json", backend=backend).json["findings"]
    about = {"cause": "records_left_behind", "status": "warning", "subject": f"bucket {bucket}"}
    return [each for each in findings if about.items() <= each.items()]


@pytest.mark.on(*CLOUDS)
def test_each_kind_is_counted_and_explained(stack, bucket, contents, upkeep):
    stored = records_in(stack, bucket)
    stack.proxy.reset()
    report = upkeep("records", bucket, "--json").json
    kinds = {each["kind"]: each for each in report["kinds"]}
    assert (report["summary"]["records"], writes(stack.proxy)) == (len(stored), [])
    assert kinds["objects"]["records"] == (2 if stack.dialect == "jss" else 1)
    assert kinds["settings"]["records"] == 1 and kinds["uploads"]["bytes"] > 0
    assert ("lost for good" in kinds["objects"]["if_deleted"]) == (stack.dialect == "jss")
    assert all(it["if_deleted"] in upkeep("records", bucket).words for it in kinds.values())


@pytest.mark.on(*CLOUDS)
def test_check_finds_records_left_behind_and_its_command_moves_them_there_and_back(
    stack, bucket, home, elsewhere, contents, upkeep, command
):
    count = len(records_in(stack, bucket))
    assert strays(upkeep, bucket, {}) == []
    for backend, new_home in ((elsewhere, home), ({}, bucket), (elsewhere, home)):
        [finding] = strays(upkeep, bucket, backend)
        assert "left behind" in upkeep("records", bucket, backend=backend).out
        moved = command(*shlex.split(finding["advice"].splitlines()[-1])[1:])
        assert (moved.status, f"Moved {count} records" in moved.out) == (0, True)
        assert strays(upkeep, bucket, backend) == []
        assert len(records_in(stack, new_home)) == count
        assert len(records_in(stack, home) + records_in(stack, bucket)) == count
    assert "no records" in upkeep("records", bucket, "--move-from", bucket, backend=elsewhere).out
    contents.check_is_whole(stack.another_gateway(elsewhere).s3)


@pytest.mark.on("jss")
def test_switching_records_off_draws_the_warning_too(bucket, contents, upkeep):
    [finding] = strays(upkeep, bucket, {"records": {"enabled": False}})
    assert "switched off" in finding["text"] and "metadata and tags" in finding["text"]


@pytest.mark.on("jss")
@pytest.mark.parametrize(("method", "successes"), [("PUT", 0), ("PUT", 4), ("DELETE", 3)])
def test_a_move_that_stops_half_way_is_run_again(
    stack, bucket, home, elsewhere, contents, upkeep, method, successes
):
    stack.proxy.on(lambda call: call.method == method, lambda call: call.forward(), successes)
    stack.proxy.on(lambda call: call.method == method, vendor_error("jss", 403, "AccessDenied"))
    stopped = upkeep("records", bucket, "--move-from", bucket, "--json", backend=elsewhere)
    assert (stopped.status, stopped.json["ok"]) == (2, False) and records_in(stack, bucket)
    stack.proxy.reset()
    assert upkeep("records", bucket, "--move-from", bucket, backend=elsewhere).status == 0
    assert records_in(stack, bucket) == []
    contents.check_is_whole(stack.another_gateway(elsewhere).s3)


@pytest.mark.on("jss")
def test_an_old_record_of_format_1_does_not_outrank_a_newer_one_once_moved(
    stack, s3, bucket, elsewhere, upkeep
):
    stack.emulator.clock_offset = -600
    for key in ("only", "both"):
        etag = s3.put_object(Bucket=bucket, Key=key, Body=b"x", Metadata={"v": "2"})["ETag"][1:-1]
        record = {"format": 1, "key": key, "etag": etag, "written": 1, "part_count": 0}
        record["attributes"] = {"metadata": {"v": "1"}}
        put_behind(stack, bucket, f".s3-gateway/objects/{key}.{etag}", json.dumps(record).encode())
    [newer] = [each for each in records_in(stack, bucket) if "only" in each and "~" in each]
    stack.lab.behind_the_gateway(stack.vendor, bucket, lambda it: it.remove(ObjectRef(newer)))
    stack.emulator.clock_offset = 5
    assert upkeep("records", bucket, "--move-from", bucket, backend=elsewhere).status == 0
    s3 = stack.another_gateway(elsewhere).s3
    shown = [s3.head_object(Bucket=bucket, Key=key)["Metadata"]["v"] for key in ("only", "both")]
    assert shown == ["1", "2"]


@pytest.mark.on("oss")
def test_a_move_leaves_other_buckets_records_and_a_newer_setting_alone(
    stack, s3, bucket, home, elsewhere, contents, upkeep
):
    guest = stack.gateway.new_bucket()
    lodging = stack.another_gateway({"records": {"bucket": bucket}}).s3
    lodging.put_bucket_cors(Bucket=guest, CORSConfiguration=CORS)
    moved, newer = stack.another_gateway(elsewhere).s3, [CORS["CORSRules"][0] | {"ID": "newer"}]
    moved.put_bucket_cors(Bucket=bucket, CORSConfiguration={"CORSRules": newer})
    assert "newer one" in upkeep("records", bucket, "--move-from", bucket, backend=elsewhere).out
    assert moved.get_bucket_cors(Bucket=bucket)["CORSRules"] == newer
    assert records_in(stack, bucket) == [f".s3-gateway/buckets/{guest}/cors"]


@pytest.mark.on("cos")
def test_staged_parts_move_too(stack, bucket, elsewhere, upkeep):
    staging = {"sparse_parts": "stage"}
    upload = Upload(stack.another_gateway(staging).s3, bucket, "k").put(7, b"seven")
    assert upkeep("records", bucket, "--move-from", bucket, backend=elsewhere).status == 0
    upload.complete(s3=stack.another_gateway(staging | elsewhere).s3)
    assert (upload.stored(), records_in(stack, bucket)) == (b"seven", [])


@pytest.mark.on("oss")
def test_a_move_that_would_lose_records_is_refused(stack, site, home, elsewhere, upkeep):
    bucket, replica = site.bucket, site.replica({"attempts": 1})

    def refused(old_home, backend=elsewhere, **settings):
        stack.proxy.seen.clear()
        outcome = upkeep("records", bucket, "--move-from", old_home, backend=backend, **settings)
        assert (outcome.status, writes(stack.proxy)) == (2, [])
        return outcome.err

    block(site, replica.prepare("complete", "k"))
    assert "A Complete that needs" in refused(bucket, locks=site.locks | {"wait_seconds": 0.1})
    assert "there already" in refused(bucket, backend={})
    assert "there already" in refused(home)
    assert "switched off" in refused(home, backend={"records": {"enabled": False}})
    assert "no bucket missing" in refused("missing")
    rule = {"ID": "all", "Status": "Enabled", "Filter": {}, "Expiration": {"Days": 1}}
    stack.another_gateway({"records": {"bucket": bucket}}).s3.put_bucket_lifecycle_configuration(
        Bucket=home, LifecycleConfiguration={"Rules": [rule]}
    )
    assert "rule 'all'" in refused(bucket)
    assert "rule 'all'" in upkeep("records", bucket, backend=elsewhere).out


@pytest.mark.on("jss")
def test_a_merge_that_has_landed_since_its_replica_gave_up_holds_up_no_move(
    site, elsewhere, upkeep
):
    replica = site.replica({"attempts": 1})
    write = replica.prepare("complete", "k")
    late = site.gate(changes("k"), cut=True)
    block(site, write)
    late.let_through()
    [lock] = upkeep("locks", "--json", locks=site.locks).json["locks"]
    assert lock["freed_by"].startswith("The next write frees the key")
    flags = site.bucket, "--move-from", site.bucket
    assert upkeep("records", *flags, backend=elsewhere, locks=site.locks).status == 0
    assert upkeep("locks", "--json", locks=site.locks).json["locks"] == []
    assert write.send(through=site.replica(elsewhere)).outcome == OK


@pytest.mark.on(*CLOUDS)
@pytest.mark.parametrize("folders_at_once", [2, 1000])
def test_a_sweep_removes_only_what_nothing_needs(
    stack, s3, bucket, upkeep, monkeypatch, folders_at_once
):
    monkeypatch.setattr(sweep, "_FOLDERS_AT_ONCE", folders_at_once)
    stack.emulator.clock_offset = -600
    contents = Contents(stack, s3, bucket)
    for number in range(4):
        Upload(s3, bucket, f"ended{number}").fill(1).complete()
    stack.emulator.clock_offset = 0
    before = len(records_in(stack, bucket))
    short = {"records": {"keep_seconds": 60}}
    assert "Removed 0 records" in upkeep("records", bucket, "--sweep").out
    swept = upkeep("records", bucket, "--sweep", "--json", backend=short).json["summary"]
    left = records_in(stack, bucket)
    assert swept["removed"] == before - len(left) > 0
    assert len({key.split("/")[2] for key in left if "/uploads/" in key}) == 1
    contents.check_is_whole(s3)


@pytest.mark.on(*CLOUDS)
def test_an_export_has_what_the_vendors_tools_cannot_show(
    stack, bucket, contents, upkeep, tmp_path
):
    stack.proxy.reset()
    for _ in range(2):  # the second replaces the first
        assert upkeep("records", bucket, "--export", tmp_path / "out").status == 0
    first, *lines = map(json.loads, (tmp_path / "out").read_text().splitlines())
    assert first == {"type": "s3-gateway export", "format": 1, "bucket": bucket}
    found = {each.get("key") or each["name"]: each for each in lines}
    assert (found.keys(), writes(stack.proxy)) == ({"put", "merged", "cors"}, [])
    assert found["put"]["metadata"] == METADATA and "<AllowedOrigin>*" in found["cors"]["document"]
    assert found["put"].get("tags") == ({"a": "b"} if stack.dialect == "jss" else None)
    merged = found["merged"]
    assert (merged["part_sizes"], f'"{merged["etag"]}"') == (
        [stack.min_part, 1],
        contents.answer["ETag"],
    )
    assert merged["checksum"] == {"algorithm": "CRC32", "value": contents.answer["ChecksumCRC32"]}


@pytest.mark.on("jss")
def test_an_export_that_would_be_incomplete_is_not_written(
    stack, s3, bucket, elsewhere, contents, upkeep, tmp_path
):
    out = tmp_path / "exports" / "out"
    assert "Cannot write" in upkeep("records", bucket, "--export", out).err
    out.parent.mkdir()
    assert upkeep("records", bucket, "--export", out, backend=elsewhere).status == 2
    out.with_suffix(".partial").unlink()  # since records were left behind
    assert (
        "no earlier export" in upkeep("records", bucket, "--export", tmp_path / "gateway.yaml").err
    )
    stack.proxy.on(lambda call: call.method == "HEAD", drop_request)
    assert refusal(s3.head_object, Bucket=bucket, Key="put")[0] == 503
    assert upkeep("records", bucket, "--export", out).status == 2
    assert list(out.parent.iterdir()) == []


@pytest.mark.on("jss")
def test_a_good_export_is_not_replaced_by_a_worse_one(
    stack, bucket, home, elsewhere, contents, upkeep, tmp_path
):
    def export(name=bucket, **settings):
        return upkeep("records", name, "--export", tmp_path / "out", **settings)

    assert export().status == 0
    good = (tmp_path / "out").read_text()
    assert "no earlier export of this bucket" in export(home).err
    stack.proxy.on(lambda call: call.method == "HEAD", vendor_error("jss", 403, "AccessDenied"))
    assert (export().status, "AccessDenied" in (tmp_path / "out.partial").read_text()) == (2, True)
    stack.proxy.reset()

    def seeks_records(call):  # `check` may also sample this bucket, with a key that is no record
        return call.is_listing and call.is_record and bucket in call.headers["Host"]

    stack.proxy.on(seeks_records, drop_request)
    assert "Could not look for records" in export(backend=elsewhere | {"attempts": 1}).out
    assert "Could not look" in upkeep("check", backend=elsewhere | {"attempts": 1}).words
    assert (tmp_path / "out").read_text() == good
    stack.reset()
    stack.emulator.behaviours = {"deny-list-buckets"}
    assert "would not be noticed" in export().out


@pytest.mark.on("jss")
def test_a_sweep_that_could_not_judge_a_record_is_no_success(stack, s3, bucket, upkeep):
    stack.emulator.clock_offset = -600
    for body in (b"replaced", b"current"):
        s3.put_object(Bucket=bucket, Key="k", Body=body)
    stack.emulator.clock_offset = 0
    short = {"backend": {"records": {"keep_seconds": 60}}, "complete": {"timeout_seconds": 30}}
    denial = vendor_error("jss", 403, "AccessDenied")
    stack.proxy.on(lambda call: call.target.startswith("/.s3-gateway/"), denial)
    assert upkeep("records", bucket, "--sweep", **short).status == 2
    stack.proxy.reset()
    assert "Removed 1 record " in upkeep("records", bucket, "--sweep", **short).out


@pytest.mark.on("oss")
@pytest.mark.parametrize("order", [1, -1])
def test_of_a_setting_in_two_old_homes_the_newer_stands(stack, s3, bucket, home, upkeep, order):
    last, newer = (
        {"records": {"bucket": stack.gateway.new_bucket()}},
        [CORS["CORSRules"][0] | {"ID": "2"}],
    )
    stack.emulator.clock_offset = -600
    s3.put_bucket_cors(Bucket=bucket, CORSConfiguration=CORS)
    stack.emulator.clock_offset = -300
    between = stack.another_gateway({"records": {"bucket": home}}).s3
    between.put_bucket_cors(Bucket=bucket, CORSConfiguration={"CORSRules": newer})
    stack.emulator.clock_offset = 0
    first, second = (
        upkeep("records", bucket, "--move-from", each, backend=last)
        for each in (bucket, home)[::order]
    )
    assert (first.status, second.status, "left behind" in first.out) == (0, 0, True)
    assert (first.out + second.out).count("is now in the new home") == 1
    assert stack.another_gateway(last).s3.get_bucket_cors(Bucket=bucket)["CORSRules"] == newer


@pytest.mark.on("jss")
def test_a_move_from_the_wrong_place_is_no_success(
    stack, bucket, home, elsewhere, contents, upkeep
):
    outcome = upkeep(
        "records", bucket, "--move-from", stack.gateway.new_bucket(), backend=elsewhere
    )
    assert (outcome.status, f"--move-from {bucket}" in outcome.out) == (2, True)


@pytest.mark.on("jss")
def test_a_route_may_have_the_name_of_its_old_home(stack, bucket, home, elsewhere, upkeep):
    routes = {"buckets": {home: {"backend": "main", "bucket": bucket}}}
    stack.another_gateway(elsewhere).s3.put_object(Bucket=bucket, Key="k", Metadata=METADATA)
    assert "Moved 1 record " in upkeep("records", home, "--move-from", home, **routes).out
    assert stack.gateway.s3.head_object(Bucket=bucket, Key="k")["Metadata"] == METADATA


@pytest.mark.on("jss")
def test_records_that_another_route_uses_are_not_left_behind(
    stack, bucket, home, elsewhere, upkeep
):
    stack.another_gateway(elsewhere).s3.put_object(Bucket=bucket, Key="k", Metadata=METADATA)
    settings = {
        "backends": {"main": stack.vendor.backend(), "second": stack.vendor.backend(**elsewhere)},
        "buckets": {"alias": {"backend": "second", "bucket": bucket}},
    }
    findings = upkeep("check", "--json", **settings).json["findings"]
    about = (it for it in findings if it["subject"] in ("bucket alias", f"bucket {bucket}"))
    assert {each["cause"] for each in about if each["status"] != "ok"} == {"records_split"}
    refused = upkeep("records", bucket, "--move-from", home, **settings)
    assert (refused.status, len(records_in(stack, home))) == (2, 1)

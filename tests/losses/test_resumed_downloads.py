"""A client that resumes a download which the gateway broke off for damage keeps no wrong byte."""

import pytest

from tests.clients.harness import Tool
from tests.clients.snippets import snippet
from tests.losses.helpers import Hold, flip_reply, is_data_get, overtaken
from tests.losses.test_damaged_reads import download_fails, store
from tests.support.clients import ACCESS_KEY, SECRET_KEY, RawClient
from tests.support.process import GatewayProcess
from tests.support.proxy import Exchange, vendor_error
from tests.support.stack import CLOUDS, gateway_settings
from tests.support.uploads import MIB, random_bytes

pytestmark = pytest.mark.on(*CLOUDS)
SIZE = MIB


def status_of(raw, bucket, byte_range, key="k", method="GET"):
    return raw.request(method, f"/{bucket}/{key}", headers={"Range": f"bytes={byte_range}"}).status


def damage_a_download(stack, raw, bucket):
    stack.proxy.on(is_data_get, flip_reply, times=1)
    assert download_fails(raw, bucket)


@pytest.mark.quick_on("cos")
def test_rclone_keeps_no_wrong_bytes(stack, s3, bucket, tmp_path):
    data = random_bytes(10 * MIB)
    store(s3, bucket, data, "multipart")
    stack.proxy.on(is_data_get, flip_reply, times=1)
    with GatewayProcess(tmp_path, gateway_settings({"main": stack.vendor.backend()})) as gateway:
        config = {".config/rclone/rclone.conf": snippet("rclone", gateway.url)}
        rclone = Tool(tmp_path, "rclone", config=config)
        status, _, report = rclone.attempt("copyto", f"gateway:{bucket}/k", "back")
        assert status == 0, report
        assert (tmp_path / "back").read_bytes() == data
        (line,) = (each for each in gateway.log_lines() if each["event"] == "checksum_mismatch")
        assert (line["bucket"], line["key"]) == (stack.vendor.vendor_name(bucket), "k")


def test_only_that_clients_ranges_to_the_end_of_those_bytes_are_refused(stack, s3, bucket):
    clients = [
        {"access_key": name, "secret_key": SECRET_KEY, "buckets": {"*": "write"}}
        for name in (ACCESS_KEY, "other")
    ]
    raw, data = stack.another_gateway(clients=clients).raw, random_bytes(SIZE)
    store(s3, bucket, data, "put")
    s3.put_object(Bucket=bucket, Key="twin", Body=data)
    damage_a_download(stack, raw, bucket)

    for resumed in ("1-", f"{SIZE - 1}-", f"5-{SIZE - 1}", f"5-{2 * SIZE}", "-1", f"-{SIZE - 1}"):
        assert status_of(raw, bucket, resumed) == 412
    for served in ("0-", "0-9", f"1-{SIZE - 2}", f"-{SIZE}"):
        assert status_of(raw, bucket, served) == 206
    assert raw.request("GET", f"/{bucket}/k").body == data
    assert status_of(raw, bucket, "1-", method="HEAD") == 206
    assert status_of(raw, bucket, "1-", key="twin") == 206
    assert status_of(RawClient(raw.url, "other"), bucket, "1-") == 206
    # Another process of the same client may still hold the wrong bytes.
    assert status_of(raw, bucket, "1-") == 412
    store(s3, bucket, data[::-1], "put")
    assert status_of(raw, bucket, "1-") == 206


def test_a_download_that_was_only_cut_can_be_resumed(stack, s3, raw, bucket):
    async def cut_short(exchange):
        return await exchange.cut_after(await exchange.forward(), SIZE // 2)

    store(s3, bucket, random_bytes(SIZE), "put")
    stack.proxy.on(is_data_get, cut_short, times=1)
    assert download_fails(raw, bucket)
    assert status_of(raw, bucket, "1-") == 206


@pytest.mark.on("jss")
def test_a_mismatch_that_could_not_be_looked_into_counts_as_damage(stack, bucket):
    gateway = stack.another_gateway({"records": {"enabled": False}})
    store(gateway.s3, bucket, random_bytes(SIZE), "put")
    stack.proxy.on(is_data_get, flip_reply, times=1)
    stack.proxy.on(is_data_get, vendor_error("jss", 500, "InternalError"))
    assert download_fails(gateway.raw, bucket)
    stack.proxy.reset()
    assert status_of(gateway.raw, bucket, "1-") == 412


@pytest.mark.on("jss")
@pytest.mark.parametrize("is_damaged", [True, False])
def test_nothing_is_resumed_while_a_mismatch_is_looked_into(stack, bucket, is_damaged):
    """Without its record, a multipart object's ETag looks like an MD5 and is none."""
    gateway = stack.another_gateway({"records": {"enabled": False}})
    store(gateway.s3, bucket, random_bytes(SIZE), "multipart")
    stack.proxy.on(is_data_get, flip_reply if is_damaged else Exchange.forward, times=1)
    with overtaken(Hold(stack, is_data_get), download_fails, gateway.raw, bucket) as has_failed:
        assert status_of(gateway.raw, bucket, "1-") == 503
    assert has_failed.result() == is_damaged
    assert status_of(gateway.raw, bucket, "1-") == (412 if is_damaged else 206)

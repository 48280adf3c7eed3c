"""A merge or a copy that is sent late gets its whole time from then."""

import asyncio
import time

import pytest

from gateway.upstream.dialer import Dialer
from tests.complete.helpers import NEW, completes_sent, is_complete, state
from tests.support.process import GatewayProcess, wait_until
from tests.support.proxy import vendor_error
from tests.support.stack import Stack, gateway_settings

TIMEOUT_SECONDS = 7
FIRST_TRY_SECONDS = 3
MERGE_SECONDS = 6  # longer than the lease
RECORDS = {"keep_seconds": 1, "sweep_seconds": 1}


def kill_a_gateway_in_its_second_try(stack, upload, folder, **settings):
    """Returns another gateway with the same settings."""

    async def fail_slowly(exchange):
        await asyncio.sleep(FIRST_TRY_SECONDS)
        return await vendor_error(stack.dialect, 503, "ServiceUnavailable")(exchange)

    settings["complete"] = {"timeout_seconds": TIMEOUT_SECONDS}
    stack.emulator.merge_seconds = MERGE_SECONDS
    stack.proxy.on(is_complete, fail_slowly, times=1)
    backends = {stack.dialect: stack.vendor.backend()}
    with GatewayProcess(folder, gateway_settings(backends, **settings)) as doomed:
        headers = doomed.raw.sign("POST", upload.target, upload.xml)
        connection = doomed.raw.start("POST", upload.target, upload.xml, headers)
        wait_until(lambda: completes_sent(stack) == 2)
        time.sleep(0.1)  # for the relay to pass it on
    connection.close()
    bucket = upload.object["Bucket"]
    backends = {stack.dialect: stack.vendor.backend(records=RECORDS)}
    routes = {"default_backend": None, "buckets": {bucket: {"backend": stack.dialect}}}
    return stack.lab.gateway(backends, **routes, **settings)


@pytest.fixture
def stack(lab, dialect):
    """Its own, since a gateway that sweeps must not outlive the test."""
    return Stack.start(lab, dialect)


@pytest.mark.on("jss")
def test_a_repeat_waits_for_it_and_the_sweep_spares_its_records(stack, upload, tmp_path):
    stack.emulator.clock_offset = -30  # the records' dates are the vendor's
    gateway = kill_a_gateway_in_its_second_try(stack, upload, tmp_path)
    upload.complete(s3=gateway.s3)
    assert state(upload) == NEW


@pytest.mark.on("oss")
def test_it_does_not_replace_a_later_write(stack, upload, tmp_path):
    locks = {"file": str(tmp_path / "locks"), "lease_seconds": 5, "wait_seconds": 30}
    gateway = kill_a_gateway_in_its_second_try(stack, upload, tmp_path, locks=locks)
    killed = time.monotonic()
    gateway.s3.put_object(**upload.object, Body=b"later")
    time.sleep(max(killed + MERGE_SECONDS + 0.5 - time.monotonic(), 0))
    assert upload.stored() == b"later"


def test_a_copy_that_waited_to_connect_does_not_replace_a_later_write(lab, tmp_path, monkeypatch):
    locks = {"file": str(tmp_path / "locks"), "lease_seconds": 8, "wait_seconds": 30}
    stack = Stack.start(lab, "oss", locks=locks, complete={"timeout_seconds": 9})
    s3, bucket = stack.gateway.s3, stack.gateway.new_bucket()
    s3.put_object(Bucket=bucket, Key="source", Body=b"copied")
    connect, copies = Dialer.connect, []

    async def connect_slowly(*arguments):
        await asyncio.sleep(0 if copies else 1.5)
        return await connect(*arguments)

    async def lose_the_answer(exchange):
        copies.append(asyncio.create_task(exchange.forward()))
        return exchange.cut()

    async def answer_and_close(exchange):
        response = await exchange.forward()
        response.force_close()
        return response

    monkeypatch.setattr(Dialer, "connect", connect_slowly)
    stack.emulator.copy_seconds = 8.7
    stack.proxy.on(lambda each: "x-oss-copy-source" in each.headers, lose_the_answer)
    stack.proxy.on(lambda each: True, answer_and_close)
    source = {"x-amz-copy-source": f"/{bucket}/source"}
    assert stack.gateway.raw.request("PUT", f"/{bucket}/k", headers=source).code
    s3.put_object(Bucket=bucket, Key="k", Body=b"later")
    wait_until(copies[0].done)
    assert s3.get_object(Bucket=bucket, Key="k")["Body"].read() == b"later"

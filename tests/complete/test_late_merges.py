"""A merge that is sent again late gets its whole time from then, and not from the first try."""

import asyncio
import time

import pytest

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

"""Rare orders of late calls, repeats and lagging listings."""

import asyncio
import re
import time
from contextlib import suppress

import aiohttp
import pytest

from tests.consistency.tools import (
    CONFLICT,
    CREATE,
    CUSTOMER_KEY,
    DELETED,
    LAG,
    OK,
    changes,
    matching,
)
from tests.support.process import wait_until
from tests.support.proxy import drop_request, lose_reply, vendor_error


@pytest.mark.on("cos", "jss")
def test_a_landed_resend_is_not_taken_for_the_late_first_try(stack, site, one):
    async def stored_but_500(exchange):
        await exchange.forward()
        return await vendor_error(stack.dialect, 500, "InternalError")(exchange)

    old = one.put("k", b"old")
    late = site.gate(changes("k"), cut=True)
    site.proxy.on(changes("k"), stored_but_500, times=1)
    first = one.put("k", b"first", matching(old))
    assert first.outcome == OK
    second = site.replica(wait=0.2).put("k", b"second", matching(first))
    late.let_through()
    assert second.outcome == CONFLICT or one.read("k") == b"second"


@pytest.mark.on("oss")
@pytest.mark.slow
def test_a_copy_whose_connection_was_cut_does_not_land_on_a_later_write(stack, site, one):
    """Every copy takes 5 s, and every connection is cut after 3 s."""
    write = site.replica(lease=2).prepare("copy", "k")
    stack.emulator.copy_seconds = 5
    site.proxy.on(lambda each: "x-oss-copy-source" in each.headers, cut_after(3))
    write.send()
    wait_until(lambda: one.put("k", b"later").outcome == OK)
    time.sleep(3)
    assert one.read("k") == b"later"


@pytest.mark.on("oss")
@pytest.mark.slow
def test_a_copy_that_goes_on_after_a_503_does_not_land_on_a_later_write(stack, site, one):
    async def gives_up(exchange):
        exchange.proxy.kept = asyncio.create_task(exchange.forward())
        return await vendor_error("oss", 503, "ServiceUnavailable")(exchange)

    write = one.prepare("copy", "k")
    stack.emulator.copy_seconds = 2
    site.proxy.on(lambda each: "x-oss-copy-source" in each.headers, gives_up)
    write.send()
    later = one.put("k", b"later", CREATE)
    time.sleep(2.5)
    assert later.outcome != OK or one.read("k") == b"later"


@pytest.mark.on("oss")
def test_a_complete_that_an_abort_overtakes_does_not_block_the_key(stack, site):
    replica = site.replica({"records": {"enabled": False}}, wait=0.5)
    write, gate = replica.prepare("complete", "k"), site.gate(changes("k"))
    sent = site.meanwhile(write.send)
    gate.await_call()
    replica.ask("DELETE", "k", query=write.query)
    gate.let_through()
    assert sent.result().status == 404
    assert replica.put("k").outcome == OK


@pytest.mark.on("oss")
def test_a_swallowed_copy_blocks_its_key_only_for_as_long_as_a_copy_can_take(stack, site):
    replica = site.replica(lease=2, wait=0.2, complete={"timeout_seconds": 3})
    write = replica.prepare("copy", "k")
    site.proxy.on(changes("k"), drop_request, times=1)
    assert write.send().status == 503
    assert len(list(filter(changes("k"), site.proxy.seen))) == 1
    wait_until(lambda: write.send().outcome == OK)


@pytest.mark.on("cos")
def test_an_acknowledged_delete_is_not_listed_later(stack, site, one, other, lagging):
    lagging.listing_lag_seconds = 1.5
    site.meanwhile(one.put, "k")
    wait_until(lambda: other.read("k"))
    time.sleep(0.5)
    assert other.delete("k").outcome == DELETED
    for _ in range(40):
        assert other.listed() == {}
        time.sleep(0.05)


@pytest.mark.on("cos")
def test_an_acknowledged_put_of_the_same_bytes_stays_listed(stack, site, one, other, lagging):
    time.sleep(1.02 - time.time() % 1)
    lagging.listing_lag_seconds = 0
    one.put("k", b"same")
    lagging.listing_lag_seconds = 1
    site.meanwhile(one.delete, "k")
    wait_until(lambda: other.read("k") is None)
    time.sleep(0.3)
    assert other.put("k", b"same", CREATE).outcome == OK
    for _ in range(30):
        assert "k" in other.listed()
        time.sleep(0.05)


@pytest.mark.on("cos")
@pytest.mark.parametrize("later", ["sealed put", "marker removed"])
def test_a_later_change_does_not_make_the_wait_run_out(stack, site, lagging, later):
    replica, quick = (
        site.replica({"listing_wait_seconds": 3}),
        site.replica({"listings": "eventual"}),
    )
    if later == "marker removed":
        quick.set_versioning("Enabled")
    gate = site.gate(lambda each: each.is_listing)
    waiting = site.meanwhile(replica.put if later == "sealed put" else replica.delete, "k")
    gate.await_call()
    if later == "sealed put":
        assert quick.put("k", b"sealed", CUSTOMER_KEY).outcome == OK
    else:
        quick.delete("k", version=wait_until(quick.listed_versions).pop())
    time.sleep(LAG)
    gate.let_through()
    waiting.result()
    assert replica.metric("listing_waits_failed_total") == 0


@pytest.mark.on("cos")
def test_a_key_that_may_not_list_can_delete_a_batch(stack, site):
    replica = site.replica()
    replica.put("k")
    site.proxy.on(lambda each: each.is_listing, vendor_error("cos", 403, "AccessDenied"))
    assert replica.delete_many({"k": None}) == {"k": None}


@pytest.mark.on("cos")
def test_the_first_write_when_the_vendors_clock_is_ahead(stack, site):
    stack.emulator.clock_offset = 45
    assert site.replica().put("k").outcome == OK
    last = list(filter(changes("k"), site.proxy.seen))[-1]
    end = int(re.search(r"q-sign-time=\d+;(\d+)", last.headers["Authorization"])[1])
    assert end <= time.time() + 45 + 30


@pytest.mark.on("cos", "oss")
def test_a_settled_delete_names_its_marker(stack, site, one):
    one.set_versioning("Enabled")
    old = one.put("k")
    site.proxy.on(changes("k"), lose_reply, times=1)
    answer = one.delete("k", matching(old))
    assert answer.outcome == DELETED
    assert answer.headers["x-amz-delete-marker"] == "true"


@pytest.mark.on("cos")
def test_a_batch_delete_in_a_versioned_bucket_shares_listings(stack, site, one, lagging):
    one.set_versioning("Enabled")
    lagging.listing_lag_seconds = 1
    one.delete_many({f"d/{n}": None for n in range(100)})
    assert sum(each.is_listing for each in site.proxy.seen) < 100


def cut_after(seconds):
    """An action that breaks the gateway's connection while the vendor goes on working."""

    async def action(exchange):
        asyncio.get_running_loop().call_later(seconds, exchange.cut)
        with suppress(aiohttp.ClientError):
            await exchange.forward()
        return exchange.cut()

    return action

"""`check --probe` on listings that lag, go back, or catch up out of order."""

import re

import pytest

from gateway.commands.check import scratch
from tests.check.conftest import BAD
from tests.support.stack import DIALECTS

LAGS = {"listing lag", "lag of an overwrite", "lag of a delete"}


def lists(name):
    return lambda exchange: exchange.is_listing and name in exchange.target


def answer_one_listing_late(proxy):
    """Each listing of a key is answered as the one before it should have been."""
    earlier = {}

    async def late(exchange):
        reply = await exchange.forward()
        nothing = b'{"HasNext":false}' if reply.body.startswith(b"{") else without(reply.body)
        reply.body, earlier[exchange.target] = earlier.get(exchange.target, nothing), reply.body
        return reply

    proxy.on(lists("-listed"), late)


def without(body, ending=b""):
    return re.sub(rb"(?s)<Contents>\s*<Key>[^<]*%b</Key>.*?</Contents>" % ending, b"", body)


@pytest.mark.on(*DIALECTS)
def test_lag_is_wrong_where_the_gateway_does_not_wait(stack, probe):
    answer_one_listing_late(stack.proxy)
    outcome = probe()
    assert all(outcome.points[each]["seen"].startswith("listed after") for each in LAGS)
    assert outcome.judged(*BAD) == (set() if stack.dialect == "cos" else LAGS)


@pytest.mark.on("cos")
def test_lag_is_held_against_the_time_that_the_gateway_waits(stack, probe):
    answer_one_listing_late(stack.proxy)
    outcome = probe(listing_wait_seconds=0.001)
    assert outcome.judged(*BAD) == LAGS
    assert all("Raise listing_wait_seconds to" in outcome.points[each]["advice"] for each in LAGS)
    assert probe(listing_wait_seconds=0.001, listings="eventual").code == 0


@pytest.mark.on("cos")
def test_a_write_that_is_never_listed(stack, probe, monkeypatch):
    async def empty(exchange):
        reply = await exchange.forward()
        reply.body = without(reply.body)
        return reply

    monkeypatch.setattr(scratch, "LISTING_WAIT_SECONDS", 0.1)
    for name in ("-listed", "steady", "ordered"):
        stack.proxy.on(lists(name), empty)
    outcome = probe()
    assert outcome.judged(*BAD) == {"listing lag"}
    undecided = {"listings never go back", "listings keep order", *LAGS} - {"listing lag"}
    assert outcome.judged("not tried") >= undecided


@pytest.mark.on("cos")
@pytest.mark.parametrize(("stale", "change"), [(2, "create"), (5, "overwrite"), (8, "delete")])
def test_a_listing_that_goes_back(stack, probe, stale, change):
    bodies = []

    async def from_a_server_that_is_behind(exchange):
        reply = await exchange.forward()
        bodies.append(reply.body)
        if len(bodies) == stale:
            reply.body = without(reply.body) if change == "create" else bodies[0]
        return reply

    stack.proxy.on(lists("steady"), from_a_server_that_is_behind)
    outcome = probe()
    assert outcome.judged(*BAD) == {"listings never go back"}
    assert outcome.points["listings never go back"]["seen"].endswith(f"lacked the {change}")


@pytest.mark.on("cos")
def test_a_write_that_is_listed_after_later_ones(stack, probe):
    async def without_the_second(exchange):
        reply = await exchange.forward()
        reply.body = without(reply.body, rb"(?:/|%2F)2")
        return reply

    stack.proxy.on(lists("ordered"), without_the_second, times=5)
    assert probe().judged(*BAD) == {"listings keep order"}

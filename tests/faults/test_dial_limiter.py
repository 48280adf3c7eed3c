"""A burst of calls to a vendor whose connections are slow to open."""

import asyncio

import pytest

from gateway.dialects.faults import Fault, VendorError, fault_error
from gateway.upstream import dial_limiter
from gateway.upstream.dialer import Dialer
from tests.faults.test_pool import GET, head, with_pool

CALLS = 20


@pytest.fixture
def dials(monkeypatch):
    """An event for each dial, which goes ahead once that is set."""
    gates, connect = [], Dialer.connect

    async def gated(*arguments):
        gates.append(gate := asyncio.Event())
        await gate.wait()
        return await connect(*arguments)

    monkeypatch.setattr(Dialer, "connect", gated)
    monkeypatch.setattr(dial_limiter, "DIALS_AT_ONCE", 2)
    monkeypatch.setattr(dial_limiter, "PATIENCE_SECONDS", 600)
    return gates


async def answer_all(reader, writer):
    while await reader.readuntil(b"\r\n\r\n"):
        writer.write(head(2) + b"ok")


async def call(pool):
    response = await pool.exchange(GET, b"", 20)
    try:
        return await response.read_all()
    finally:
        response.release()


async def until(condition):
    while not condition():
        await asyncio.sleep(0.01)


def test_waiting_calls_take_a_connection_that_comes_free(lab, dials):
    async def use(pool):
        calls = [asyncio.create_task(call(pool)) for _ in range(CALLS)]
        await until(lambda: len(dials) == 2)
        calls.pop().cancel()  # a waiter that has left must not hold up the rest
        dials[0].set()
        await until(lambda: sum(each.done() for each in calls) == len(calls) - 2)
        for gate in dials:
            gate.set()
        return await asyncio.gather(*calls)

    assert with_pool(lab, answer_all, use) == [b"ok"] * (CALLS - 1)
    assert len(dials) == 3


def test_calls_stop_waiting_for_dials_that_hang(lab, dials, monkeypatch):
    monkeypatch.setattr(dial_limiter, "PATIENCE_SECONDS", 0.05)

    async def use(pool):
        calls = [asyncio.create_task(call(pool)) for _ in range(CALLS)]
        await until(lambda: len(dials) == CALLS)
        for gate in dials:
            gate.set()
        return await asyncio.gather(*calls)

    assert with_pool(lab, answer_all, use) == [b"ok"] * CALLS


def test_a_failed_dial_gives_the_next_call_its_turn(lab, dials, monkeypatch):
    async def refused(*_):
        await asyncio.sleep(0)
        raise fault_error(Fault.CONNECT, "refused")

    monkeypatch.setattr(Dialer, "connect", refused)

    async def use(pool):
        return await asyncio.gather(*(call(pool) for _ in range(CALLS)), return_exceptions=True)

    assert [type(each) for each in with_pool(lab, answer_all, use)] == [VendorError] * CALLS

"""Requests that end while the gateway is busy are logged and counted in batches."""

import asyncio
import json
from types import SimpleNamespace

import pytest
from multidict import CIMultiDict

from gateway import logs
from gateway.server import accounting

HTTP = SimpleNamespace(remote="127.0.0.1")


@pytest.fixture
def logged(monkeypatch, capsys):
    monkeypatch.setattr(logs, "_render", logs._to_json)
    monkeypatch.setattr(logs, "_threshold", 0)

    def new_request_ids():
        lines = map(json.loads, capsys.readouterr().err.splitlines())
        return [each["request_id"] for each in lines if each.get("operation") == "Test"]

    return new_request_ids


def end(batch, request_id, others_in_flight):
    batch.add(logs.Trace(request_id, "Test"), HTTP, 0.1, (), others_in_flight)


async def test_a_batch_is_written_when_the_gateway_falls_quiet(logged, monkeypatch):
    monkeypatch.setattr(accounting, "BATCH_SECONDS", 600)
    batch = accounting.AccessLogBatch()
    end(batch, "alone", 0)
    assert logged() == ["alone"]
    end(batch, "a", accounting.BUSY_REQUESTS)
    end(batch, "b", accounting.BUSY_REQUESTS)
    assert logged() == []
    end(batch, "c", accounting.BUSY_REQUESTS - 1)
    assert logged() == ["a", "b", "c"]


async def test_a_batch_is_written_even_if_no_other_request_ends(logged):
    batch = accounting.AccessLogBatch()
    for request_id in "abc":
        end(batch, request_id, 100)
    await asyncio.sleep(2 * accounting.BATCH_SECONDS)
    assert logged() == ["a", "b", "c"]


async def test_a_field_that_is_not_utf_8_costs_no_line(logged):
    batch = accounting.AccessLogBatch()
    forwarded = CIMultiDict({"X-Forwarded-For": "fe80::1%\udce9"})
    odd = SimpleNamespace(remote="127.0.0.1", headers=forwarded)
    end(batch, "a", 100)
    batch.add(logs.Trace("b", "Test"), odd, 0.1, ["127.0.0.0/8"], 100)
    end(batch, "c", 0)
    assert logged() == ["a", "b", "c"]

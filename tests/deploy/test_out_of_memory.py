"""Answers when memory has run out. tests/overload shows that the bound holds."""

import secrets
from http.client import HTTPException

import pytest

from gateway import metrics
from gateway.admission.shares import SharedLimit
from gateway.server.responder import Responder
from tests.support.process import sample, wait_until


def test_the_large_answer_to_a_write_is_sent_though_memory_has_run_out(lab, vendor, monkeypatch):
    gateway = lab.gateway(vendor)
    bucket, keys = gateway.new_bucket(), [{"Key": f"{n:0900}"} for n in range(100)]

    vendor.proxy.reset()
    monkeypatch.setattr(SharedLimit, "allows", lambda *_: not vendor.proxy.seen)
    assert len(gateway.s3.delete_objects(Bucket=bucket, Delete={"Objects": keys})["Deleted"]) == 100


@pytest.mark.parametrize(
    ("error", "code"), [(MemoryError, "SlowDown"), (KeyError, "InternalError")]
)
def test_a_download_cut_by_any_error_is_counted_as_that(lab, vendor, monkeypatch, error, code):
    name, count = secrets.token_hex(4), Responder._count
    gateway = lab.gateway({name: vendor.backend()})
    target = f"/{gateway.new_bucket()}/k"
    gateway.raw.request("PUT", target, bytes(3_000_000))

    def failing(self, sent):  # stands for the write that follows it
        if self._trace.bytes_out:
            raise error
        count(self, sent)

    def counted(**labels):
        text = metrics.exposition().decode()
        return sample(
            text, "s3gateway_requests_total", backend=name, operation="GetObject", **labels
        )

    monkeypatch.setattr(Responder, "_count", failing)
    with pytest.raises((HTTPException, ConnectionError)):
        gateway.raw.request("GET", target)
    assert wait_until(counted) == counted(code=code) == 1

"""Probes, and what SIGTERM does to work in flight."""

import http.client
import signal
import socket
import ssl
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.error import HTTPError

import pytest

from gateway.config.schema import Settings
from gateway.server.lifecycle import address_of, serving_s3
from tests.deploy.tools import Gate, events, listener_tls, stop
from tests.support.clients import RawClient, refusal
from tests.support.loop import BackgroundLoop
from tests.support.process import wait_until
from tests.support.proxy import drop_request
from tests.support.stack import gateway_settings, listen
from tests.support.uploads import MIB, Upload, random_bytes

EARLY_200 = {"hold_seconds": 0, "keepalive_seconds": 0.05}


@pytest.fixture
def other(lab, vendor):
    """A replica that stays up."""
    return lab.gateway(vendor)


def start_put(gateway, target, data):
    """An upload of which only the first MiB has been sent."""
    headers = gateway.raw.sign("PUT", target, data, {"Content-Length": str(len(data))})
    return gateway.raw.start("PUT", target, data[:MIB], headers)


def start_get(gateway, target):
    return gateway.raw.start("GET", target, b"", gateway.raw.sign("GET", target)).getresponse()


def start_complete(gateway, upload):
    headers = gateway.raw.sign("POST", upload.target, upload.xml)
    return gateway.raw.start("POST", upload.target, upload.xml, headers)


def test_a_vendor_outage_leaves_the_gateway_ready(launch, vendor):
    gateway = launch()
    vendor.proxy.on(lambda exchange: True, drop_request)
    assert refusal(gateway.s3.list_buckets) == (503, "ServiceUnavailable")
    assert (gateway.admin("/healthz"), gateway.admin("/readyz")) == ("ok\n", "ready\n")
    for path in ("/healthz", "/readyz", "/metrics"):
        assert gateway.raw.send("GET", path, b"", {}).outcome == (403, "AccessDenied")
    gateway.process.send_signal(signal.SIGINT)
    assert gateway.process.wait(30) == 0


@pytest.mark.parametrize("workers", [1, 2])
def test_sigterm_turns_unready_and_serves_through_the_delay(launch, workers):
    gateway = launch(workers=workers, shutdown={"delay_seconds": 600})
    gateway.process.terminate()
    wait_until(lambda: not gateway.is_ready())
    with pytest.raises(HTTPError, match="503"):
        gateway.admin("/readyz")
    assert gateway.admin("/healthz") == "ok\n"
    wait_until(lambda: gateway.raw.request("GET", "/").headers["Connection"] == "close")
    assert gateway.raw.request("GET", "/").status == 200


@pytest.mark.parametrize("workers", [1, 2])
def test_sigterm_finishes_transfers_and_completes(launch, vendor, other, workers):
    gateway = launch(workers=workers, complete=EARLY_200)
    bucket, data = other.new_bucket(), random_bytes(24 * MIB)
    other.s3.put_object(Bucket=bucket, Key="down", Body=data)
    upload = Upload(other.s3, bucket, "merged").fill(10)
    gate = Gate(vendor.proxy, lambda exchange: exchange.is_complete)
    putting = start_put(gateway, f"/{bucket}/up", data)
    getting = start_get(gateway, f"/{bucket}/down")
    completing = start_complete(gateway, upload)
    wait_until(lambda: gate.waiting and gateway.metric("s3gateway_requests_in_flight") == 3)

    stop(gateway)
    time.sleep(0.5)
    putting.send(data[MIB:])
    assert putting.getresponse().status == 200
    assert getting.read() == data
    gate.open()
    assert b"</CompleteMultipartUploadResult>" in completing.getresponse().read()
    assert gateway.process.wait(30) == 0
    assert other.s3.get_object(Bucket=bucket, Key="up")["Body"].read() == data
    assert upload.stored() == upload.data
    assert {line["level"] for line in gateway.log_lines()} == {"info"}


@pytest.mark.parametrize("hold_seconds", [0, 600], ids=["after the 200", "before the 200"])
def test_sigterm_finishes_a_complete_whose_client_has_left(launch, vendor, other, hold_seconds):
    gateway = launch(complete=EARLY_200 | {"hold_seconds": hold_seconds})
    upload = Upload(other.s3, other.new_bucket(), "merged").fill(10)
    gate = Gate(vendor.proxy, lambda exchange: exchange.is_complete)
    completing = start_complete(gateway, upload)
    wait_until(lambda: gate.waiting)
    completing.close()

    stop(gateway)
    time.sleep(1)
    assert gateway.process.poll() is None
    gate.open()
    assert gateway.process.wait(30) == 0
    assert upload.stored() == upload.data
    assert events(gateway, "request", operation="CompleteMultipartUpload", code="OK")


def test_the_deadline_breaks_off_the_rest_with_no_false_success(launch, vendor, other):
    gateway = launch(complete=EARLY_200, shutdown={"drain_seconds": 0.5})
    bucket, data = other.new_bucket(), random_bytes(24 * MIB)
    other.s3.put_object(Bucket=bucket, Key="down", Body=data)
    upload = Upload(other.s3, bucket, "merged").fill(10)
    gate = Gate(vendor.proxy, lambda exchange: exchange.is_complete)
    putting = start_put(gateway, f"/{bucket}/up", data)
    getting = start_get(gateway, f"/{bucket}/down")
    completing = start_complete(gateway, upload).getresponse()
    wait_until(lambda: gate.waiting and gateway.metric("s3gateway_requests_in_flight") == 3)

    gateway.process.terminate()
    assert gateway.process.wait(20) == 0
    with pytest.raises(ConnectionError):
        putting.getresponse()
    for response in (getting, completing):
        with pytest.raises((http.client.IncompleteRead, ConnectionError)):
            response.read()
    assert len(events(gateway, "request", code="ShutDown")) == 3
    troubles = [line["event"] for line in gateway.log_lines() if line["level"] != "info"]
    assert troubles == ["drain_deadline_passed"]

    assert refusal(other.s3.get_object, Bucket=bucket, Key="up") == (404, "NoSuchKey")
    gate.open()
    upload.complete()
    assert upload.stored() == upload.data


def test_connections_that_wait_to_be_accepted_are_served(launch):
    gateway = launch()
    headers = gateway.raw.sign("GET", "/")
    gateway.process.send_signal(signal.SIGSTOP)
    waiting = [gateway.raw.start("GET", "/", b"", headers) for _ in range(50)]
    gateway.process.terminate()
    gateway.process.send_signal(signal.SIGCONT)
    assert [each.getresponse().status for each in waiting] == [200] * 50
    assert gateway.process.wait(30) == 0


def test_an_idle_connection_does_not_delay_the_exit(launch, authority, ca_file, tmp_path):
    gateway = launch(tls=listener_tls(tmp_path / "tls", authority))
    context = ssl.create_default_context(cafile=ca_file)
    address = gateway.raw.address
    with (
        socket.create_connection(address),
        context.wrap_socket(socket.create_connection(address), server_hostname=address[0]),
    ):
        gateway.process.terminate()
        assert gateway.process.wait(20) == 0


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_a_slow_reader_gets_the_last_bytes(vendor, other, authority, ca_file, tmp_path, scheme):
    bucket, data = other.new_bucket(), random_bytes(40_000)
    other.s3.put_object(Bucket=bucket, Key="down", Body=data)
    tls = listener_tls(tmp_path / "tls", authority) if scheme == "https" else None
    settings = Settings.model_validate(gateway_settings({"main": vendor.backend()}, tls=tls))
    # With kernel buffers this small, most of the object stays in the gateway's own.
    listener, client, loop = listen(), socket.socket(), BackgroundLoop()
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2048)
    client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2048)
    address = address_of(listener)
    loop.enter(serving_s3(settings, listener))
    client.connect(address)
    if tls:
        context = ssl.create_default_context(cafile=ca_file)
        client = context.wrap_socket(client, server_hostname=address.host)
    client.settimeout(20)
    connection, target = http.client.HTTPConnection(*address), f"/{bucket}/down"
    connection.sock = client
    connection.request("GET", target, headers=RawClient(f"http://{address}").sign("GET", target))
    response = connection.getresponse()

    with ThreadPoolExecutor() as pool:
        pool.submit(loop.close)
        time.sleep(1)
        assert response.read() == data

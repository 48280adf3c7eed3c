"""`workers: 2`. Draining them is in test_lifecycle.py."""

import os
import signal
import sys
from contextlib import contextmanager, suppress

import psutil
from prometheus_client.parser import text_string_to_metric_families

from tests.deploy.tools import Gate, events, is_listening, project
from tests.losses.helpers import flip_reply, is_data_get
from tests.losses.test_damaged_reads import download_fails
from tests.support.clients import ACCESS_KEY, SECRET_KEY
from tests.support.process import wait_until


def workers_of(gateway):
    """The children that hold the S3 listener, which multiprocessing's own helper does not."""
    port = gateway.raw.address[1]
    return [
        child
        for child in psutil.Process(gateway.process.pid).children()
        if any(each.laddr.port == port for each in child.net_connections("tcp"))
    ]


@contextmanager
def suspended(worker):
    worker.suspend()
    wait_until(lambda: worker.status() == psutil.STATUS_STOPPED)
    yield
    worker.resume()


def test_metrics_are_summed_and_outlive_a_killed_worker(launch, vendor):
    gateway = launch(workers=2)
    first, second = workers_of(gateway)
    bucket, gate = gateway.new_bucket(), Gate(vendor.proxy, lambda each: "held" in each.target)
    held = []
    for resting, puts in ((first, 2), (second, 3)):
        with suspended(resting):
            for _ in range(puts):
                assert gateway.raw.request("PUT", f"/{bucket}/k", b"0123456789").status == 200
            target = f"/{bucket}/held"
            held.append(gateway.raw.start("GET", target, b"", gateway.raw.sign("GET", target)))
            wait_until(lambda: gate.waiting == len(held))

    def totals():
        return (
            gateway.metric("s3gateway_requests_total", operation="PutObject", code="OK"),
            gateway.metric("s3gateway_request_duration_seconds_count", operation="PutObject"),
            gateway.metric("s3gateway_requests_in_flight"),
        )

    assert totals() == (5, 5, 2)
    first.kill()
    wait_until(lambda: events(gateway, "worker_died", pid=first.pid, exit_code=-signal.SIGKILL))
    wait_until(lambda: totals() == (5, 5, 1))
    with suspended(second):
        assert gateway.raw.request("PUT", f"/{bucket}/k", b"by the replacement").status == 200
    assert totals() == (6, 6, 1)


def test_workers_show_the_series_that_one_process_shows(launch):
    def series(workers):
        gateway = launch(workers=workers)
        assert gateway.raw.request("GET", "/").status == 200
        wait_until(lambda: gateway.metric("s3gateway_request_duration_seconds_count"))
        wait_until(lambda: gateway.metric("s3gateway_requests_limit") == 1024 * workers)
        assert gateway.metric("s3gateway_request_duration_seconds_bucket", le="600.0") == 1
        assert gateway.metric("s3gateway_build_info") == 1
        return sorted(
            (each.name, family.type, family.documentation, sorted(each.labels.items()))
            for family in text_string_to_metric_families(gateway.admin("/metrics"))
            for each in family.samples
            if each.name.startswith("s3gateway_")
        )

    assert series(2) == series(1)


# Python runs this in each process. From then on, nothing can be made in a temporary folder.
NO_ROOM = """
import errno, sys

def refuse(event, arguments):
    if event.startswith("tempfile."):
        raise OSError(errno.ENOSPC, "No space left on device")

sys.addaudithook(refuse)
"""


def test_workers_start_and_are_replaced_though_no_temporary_file_can_be_made(launch, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(NO_ROOM)
    path = os.pathsep.join([str(tmp_path), *sys.path])
    gateway = launch({"env": os.environ | {"PYTHONPATH": path}}, workers=2)
    for worker in workers_of(gateway):
        worker.kill()
    wait_until(lambda: len(events(gateway, "worker_died")) == 2)
    assert gateway.raw.request("GET", "/").status == 200
    wait_until(lambda: gateway.metric("s3gateway_requests_total", operation="ListBuckets") == 1)


def test_workers_outlive_a_temporary_folder_that_has_no_pages_for_them(launch, tmp_path):
    """To touch a mapped file past its end is as deadly as to touch a hole on a full disk."""
    gateway = launch(workers=2)
    wait_until(lambda: gateway.metric("s3gateway_requests_limit") == 2 * 1024)
    for path in tmp_path.glob("*/**/*"):
        if path.is_file():
            os.truncate(path, 0)
    assert gateway.raw.request("GET", "/").status == 200
    wait_until(lambda: gateway.metric("s3gateway_requests_total", operation="ListBuckets") == 1)
    for worker in workers_of(gateway):
        with open(f"/proc/{worker.pid}/maps") as maps:
            written = [line.split()[5] for line in maps if line.split()[1] == "rw-s"]
        assert set(written) == {"/memfd:s3-gateway"}


def test_a_signal_to_the_whole_group_leaves_nothing_behind(launch):
    gateway = launch(workers=2)
    workers = workers_of(gateway)
    assert len(workers) == 2
    os.killpg(gateway.process.pid, signal.SIGINT)
    assert gateway.process.wait(30) == 0
    assert not any(worker.is_running() for worker in workers)
    assert {line["level"] for line in gateway.log_lines()} == {"info"}


def test_a_hung_worker_does_not_outlast_the_deadline(launch):
    gateway = launch(workers=2, shutdown={"drain_seconds": 0.1})
    hung, _ = workers_of(gateway)
    hung.suspend()
    gateway.process.terminate()
    assert gateway.process.wait(30) == 0
    assert not hung.is_running()


def test_workers_leave_when_their_parent_is_killed(launch):
    gateway = launch(workers=2)
    gateway.kill()
    wait_until(lambda: not is_listening(gateway.raw.address))


def test_the_gateway_is_unready_while_no_worker_can_start(launch, tmp_path):
    project(tmp_path / "keys", {"secret": SECRET_KEY})
    keys = {"access_key": ACCESS_KEY, "secret_key_file": "keys/secret"}
    gateway = launch(workers=2, clients=[keys | {"buckets": {"*": "write"}}])
    workers = workers_of(gateway)
    project(tmp_path / "keys", {})
    for worker in workers:
        with suppress(psutil.NoSuchProcess):  # one that was still starting has missed the file
            worker.kill()
    wait_until(lambda: len(events(gateway, "worker_died")) >= 2)
    failures = wait_until(lambda: events(gateway, "worker_cannot_start"))
    assert "secret_key_file" in failures[0]["cause"]
    assert not gateway.is_ready()
    project(tmp_path / "keys", {"secret": SECRET_KEY})
    wait_until(gateway.is_ready)
    assert gateway.raw.request("GET", "/").status == 200


def test_damage_that_one_worker_saw_is_known_to_all_and_outlives_it(launch, vendor):
    gateway = launch(workers=2)
    first, second = workers_of(gateway)
    bucket = gateway.new_bucket()
    assert gateway.raw.request("PUT", f"/{bucket}/k", bytes(1_000_000)).status == 200
    vendor.proxy.on(is_data_get, flip_reply, times=1)

    def resume():
        return gateway.raw.request("GET", f"/{bucket}/k", headers={"Range": "bytes=9-"}).status

    with suspended(second):
        assert download_fails(gateway.raw, bucket)
    with suspended(first):
        assert resume() == 412
    first.kill()
    with suspended(second):  # so the answer comes from the worker that takes the first one's place
        assert resume() == 412

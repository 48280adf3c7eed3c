"""SIGHUP takes up new settings in every worker, and drops no request."""

import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
import yaml

from tests.deploy.tools import events
from tests.front.wire import connect, head, read_answer
from tests.support.clients import SECRET_KEY, RawClient
from tests.support.process import wait_until
from tests.support.uploads import Upload, random_bytes


def reload(gateway, change):
    settings = yaml.safe_load(gateway.config.read_text())
    change(settings)
    gateway.config.write_text(yaml.safe_dump(settings))
    before = gateway.metric("s3gateway_reloads_total")
    os.killpg(gateway.process.pid, signal.SIGHUP)  # as a terminal does; workers must survive it
    wait_until(lambda: gateway.metric("s3gateway_reloads_total") > before)


def everywhere(gateway, access_key, target, status):
    """Waits until many connections in a row, and so every worker, give this status."""
    raw = RawClient(gateway.url, access_key)

    def statuses():
        with ThreadPoolExecutor(8) as pool:
            return set(pool.map(lambda _: raw.request("GET", target).status, range(32)))

    wait_until(lambda: statuses() == {status})


@pytest.mark.parametrize("workers", [1, 2])
def test_reloads_under_load_drop_no_request(launch, lab, workers):
    gateway, stopping = launch(workers=workers), threading.Event()
    bucket, other = gateway.new_bucket(), lab.vendor("jss")
    lab.gateway(other).s3.create_bucket(Bucket="elsewhere")

    def load(key):
        rounds = 0
        while not stopping.is_set():
            upload = Upload(gateway.s3, bucket, key).put(1, random_bytes(200_000))
            upload.complete()
            assert upload.stored() == upload.data
            rounds += 1
        return rounds

    # This put begins before the first reload, and ends after its backend has been replaced.
    data, slow = random_bytes(300_000), connect(gateway.raw)
    signed = gateway.raw.sign("PUT", f"/{bucket}/slow", data) | {"Content-Length": str(len(data))}
    slow.sendall(head("PUT", f"/{bucket}/slow", signed) + data[:200_000])
    newcomer = {"access_key": "new", "secret_key": SECRET_KEY, "buckets": {"else*": "read"}}
    with ThreadPoolExecutor() as pool, slow:
        running = [pool.submit(load, key) for key in "ab"]
        try:
            reload(gateway, lambda s: s["clients"].append(newcomer))
            reload(gateway, lambda s: s["backends"]["main"].update(attempts=2))
            reload(
                gateway,
                lambda s: s.update(
                    backends=s["backends"] | {"jd": other.backend()},
                    buckets={"elsewhere": {"backend": "jd"}},
                ),
            )
            everywhere(gateway, "new", "/elsewhere", 200)
            reload(gateway, lambda s: s["clients"].pop())
            everywhere(gateway, "new", "/elsewhere", 403)
        finally:
            stopping.set()
        slow.sendall(data[200_000:])
        assert read_answer(slow).status == 200
    assert all(each.result() for each in running)
    assert gateway.metric("s3gateway_reloads_total", outcome="applied") == 4
    assert not [line for line in gateway.log_lines() if line["level"] != "info"]


@pytest.mark.parametrize("workers", [1, 2])
def test_a_bad_file_keeps_the_old_settings(launch, workers):
    gateway = launch(workers=workers)
    reload(gateway, lambda s: s["clients"][0].update(bukets={}))
    [line] = events(gateway, "reload_failed")
    assert "bukets" in line["cause"]
    assert gateway.metric("s3gateway_reloads_total", outcome="failed") == 1
    assert gateway.metric("s3gateway_settings_stale") == 1
    everywhere(gateway, "client-key", "/", 200)

    reload(gateway, lambda s: (s["clients"][0].pop("bukets"), s.update(workers=3)))
    wait_until(lambda: gateway.metric("s3gateway_settings_stale") == 0)
    assert events(gateway, "reload_needs_restart", settings="workers")


def test_a_worker_that_is_replaced_has_the_new_settings(launch):
    gateway = launch(workers=2)
    reload(gateway, lambda s: s["clients"][0].update(access_key="renamed"))
    for child in psutil.Process(gateway.process.pid).children():
        if "spawn_main" in " ".join(child.cmdline()):
            child.kill()
    wait_until(lambda: len(events(gateway, "worker_died")) == 2)
    everywhere(gateway, "renamed", "/", 200)

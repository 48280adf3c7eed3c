"""SIGHUP takes up new settings in every worker, and drops no request."""

import os
import signal
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
import yaml

from tests.deploy.tools import events
from tests.front.wire import connect, head, read_answer
from tests.support.clients import ACCESS_KEY, SECRET_KEY, RawClient
from tests.support.process import COMMAND, GatewayProcess, wait_until
from tests.support.stack import gateway_settings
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


def replace_workers(gateway):
    for child in psutil.Process(gateway.process.pid).children():
        if "spawn_main" in " ".join(child.cmdline()):
            child.kill()
    wait_until(lambda: len(events(gateway, "worker_died")) == 2 and gateway.is_ready())


def test_a_worker_that_is_replaced_has_the_new_settings(launch):
    gateway = launch(workers=2)
    reload(gateway, lambda s: s["clients"][0].update(access_key="renamed"))
    replace_workers(gateway)
    everywhere(gateway, "renamed", "/", 200)


def test_a_failed_reload_is_still_shown_after_workers_are_replaced(launch):
    gateway = launch(workers=2)
    reload(gateway, lambda s: s.update(bukets={}))
    replace_workers(gateway)
    assert gateway.metric("s3gateway_settings_stale") == 1
    assert gateway.metric("s3gateway_reloads_total") == 1
    reload(gateway, lambda s: s.pop("bukets"))
    wait_until(lambda: gateway.metric("s3gateway_settings_stale") == 0)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_hangup_during_the_start_is_not_lost(tmp_path, vendor, workers):
    gateway = GatewayProcess(
        tmp_path, gateway_settings({"main": vendor.backend()}) | {"workers": workers}
    )
    old, draft = gateway.config.read_text(), tmp_path / "new.yaml"
    draft.write_text(old.replace(ACCESS_KEY, "renamed"))
    gateway.config.unlink()
    os.mkfifo(gateway.config)  # holds the start at the moment when it reads the file
    with ThreadPoolExecutor() as pool:
        starting = pool.submit(gateway.start)
        try:
            with gateway.config.open("w") as pipe:
                pipe.write(old)
                draft.replace(gateway.config)
                gateway.process.send_signal(signal.SIGHUP)
            starting.result()
            wait_until(lambda: gateway.raw.request("GET", "/").status == 403)
        finally:
            gateway.process.terminate()
            gateway.process.wait()


def test_a_hangup_during_the_imports_does_not_kill():
    command = [COMMAND[0], "-X", "importtime", *COMMAND[1:], "serve", "--config", "absent.yaml"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if "pydantic" in line)
        process.send_signal(signal.SIGHUP)
        process.stderr.read()
    assert process.returncode == 2  # for the missing file


@pytest.mark.parametrize("workers", [1, 2])
def test_hangups_during_the_shutdown_do_not_kill(launch, workers):
    gateway = launch(workers=workers)
    gateway.process.terminate()
    while gateway.process.poll() is None:
        gateway.process.send_signal(signal.SIGHUP)
        time.sleep(0.01)
    assert gateway.process.returncode == 0

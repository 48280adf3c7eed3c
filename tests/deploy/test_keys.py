"""Keys and tokens in files that change as a mounted Secret does."""

from pathlib import Path

from gateway.config import access_keys
from gateway.config.access_keys import Credentials, RotatingCredentials
from gateway.config.schema import AccessKeySettings
from tests.deploy.tools import events, project
from tests.support.clients import ACCESS_KEY, SECRET_KEY, RawClient
from tests.support.process import wait_until

FILES = {"access_key_file": "keys/id", "secret_key_file": "keys/secret"}


def test_a_clients_key_is_rotated_and_survives_a_bad_file(launch, tmp_path):
    project(tmp_path / "keys", {"id": ACCESS_KEY, "secret": f"{SECRET_KEY}\n"})
    gateway = launch(clients=[FILES | {"buckets": {"*": "write"}}])
    old, new = gateway.raw, RawClient(gateway.url, "new-key", "new-secret")
    assert (old.request("GET", "/").status, new.request("GET", "/").status) == (200, 403)

    project(tmp_path / "keys", {"id": "new-key", "secret": "new-secret"})
    wait_until(lambda: new.request("GET", "/").status == 200)
    assert old.request("GET", "/").outcome == (403, "InvalidAccessKeyId")

    def has_warned():
        assert new.request("GET", "/").status == 200
        return events(gateway, "key_file_unreadable")

    project(tmp_path / "keys", {"id": "half-written", "secret": ""})
    [warning] = wait_until(has_warned)
    assert "keys/secret" in warning["cause"]


def test_a_vendors_key_and_token_are_rotated(launch, vendor, tmp_path):
    def issue(name):
        emulator = vendor.emulator
        emulator.access_key, emulator.secret_key = f"{name}-id", f"{name}-secret"
        emulator.security_token = f"{name}-token"
        return {part: f"{name}-{part}" for part in ("id", "secret", "token")}

    project(tmp_path / "keys", issue("first"))
    backend = {name: value for name, value in vendor.backend().items() if "_key" not in name}
    gateway = launch(backends={"main": backend | FILES | {"security_token_file": "keys/token"}})
    assert gateway.raw.request("GET", "/").status == 200
    second = issue("second")
    assert gateway.raw.request("GET", "/").outcome == (500, "InternalError")
    project(tmp_path / "keys", second)
    wait_until(lambda: gateway.raw.request("GET", "/").status == 200)
    assert vendor.proxy.seen[-1].headers["x-oss-security-token"] == "second-token"


def test_a_swap_between_two_files_gives_no_mixed_pair(tmp_path, monkeypatch):
    project(tmp_path / "keys", {"id": "old-id", "secret": "old-secret"})
    rotating = RotatingCredentials(
        AccessKeySettings(**{name: tmp_path / path for name, path in FILES.items()})
    )
    read_bytes = Path.read_bytes

    def swap_after_reading(path):
        content = read_bytes(path)
        if content == b"old-id":
            project(tmp_path / "keys", {"id": "new-id", "secret": "new-secret"})
        return content

    monkeypatch.setattr(Path, "read_bytes", swap_after_reading)
    monkeypatch.setattr(access_keys, "RECHECK_SECONDS", 0)
    assert rotating.current() in (
        Credentials("old-id", "old-secret"),
        Credentials("new-id", "new-secret"),
    )
    assert rotating.current() == Credentials("new-id", "new-secret")

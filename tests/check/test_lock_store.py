"""`check` on the lock store: it names what fails, and leaves nothing behind."""

import pytest

from gateway.store.locks.base import LockLost, LockStoreDown
from gateway.store.locks.file.store import _FileHold
from tests.support.etcd import PASSWORD, Etcd
from tests.support.process import free_port

pytestmark = pytest.mark.on("oss")


@pytest.fixture
def check_locks(stack, bucket, check):
    return lambda **locks: check(stack.vendor.backend(), locks=locks)


@pytest.fixture(scope="module")
def etcd(tmp_path_factory):
    with Etcd(tmp_path_factory.mktemp("etcd"), tls=True, auth=True) as running:
        yield running


def test_a_sound_folder(check_locks, tmp_path):
    outcome = check_locks(file=str(tmp_path / "locks"))
    assert (outcome.code, outcome.findings("ok")[1]["subject"]) == (0, "locks.file")
    assert [path.name for path in (tmp_path / "locks").glob("*/*")] == []


def test_a_folder_that_cannot_be_made(check_locks, tmp_path):
    (tmp_path / "taken").touch()
    problem = check_locks(file=str(tmp_path / "taken/locks")).problem
    assert problem["text"].startswith(f"Cannot take a lock: {tmp_path}/taken/locks: Not a dir")
    assert "locks.file must be a directory" in problem["advice"]


@pytest.mark.parametrize(
    ("method", "failure", "words", "cause"),
    [
        ("write_intent", LockStoreDown("full"), "Cannot write a lock's intent: full", "lock_store"),
        ("renew", LockLost(), "Cannot renew a lock: its lease had lapsed", "lock_lapsed"),
        ("release", LockStoreDown("gone"), "Cannot release a lock: gone", "lock_store"),
        ("write_intent", None, "did not get its intent", "lock_unsafe"),
        ("release", None, "stayed taken after it was released", "lock_unsafe"),
    ],
)
def test_each_step_can_fail(check_locks, tmp_path, monkeypatch, method, failure, words, cause):
    async def fail_or_do_nothing(*arguments):
        if failure:
            raise failure

    monkeypatch.setattr(_FileHold, method, fail_or_do_nothing)
    problem = check_locks(file=str(tmp_path / "locks"), wait_seconds=0.05).problem
    assert words in problem["text"]
    assert problem["cause"] == cause


def test_a_sound_etcd(check_locks, etcd):
    outcome = check_locks(etcd=etcd.settings)
    assert (outcome.code, outcome.findings("ok")[1]["subject"]) == (0, "locks.etcd")


@pytest.mark.parametrize(
    ("changes", "cause", "setting"),
    [
        ({"password": "not-the-password"}, "lock_login", "locks.etcd.user"),
        ({"user": None, "password": None}, "lock_login", "locks.etcd.user"),
        ({"prefix": "/elsewhere/"}, "lock_permission", "locks.etcd.prefix"),
        ({"ca_file": None}, "lock_tls", "ca_file"),
        ({"cert_file": None, "key_file": None}, None, "cert_file"),
    ],
)
def test_wrong_etcd_settings(check_locks, etcd, changes, cause, setting):
    settings = {name: value for name, value in (etcd.settings | changes).items() if value}
    outcome = check_locks(etcd=settings)
    assert setting in outcome.problem["advice"]
    # A refused handshake shows as a TLS alert or as a broken connection, whichever comes first.
    assert outcome.problem["cause"] in ([cause] if cause else ["lock_tls", "lock_store"])
    assert PASSWORD not in outcome.out and "not-the-password" not in outcome.out


def test_an_etcd_that_is_down(check_locks):
    url = f"http://127.0.0.1:{free_port()}"
    problem = check_locks(etcd={"endpoints": [url]}).problem
    assert (problem["cause"], url in problem["text"]) == ("lock_store", True)
    assert "locks.etcd.endpoints" in problem["advice"]


def test_endpoints_of_two_clusters(check_locks, tmp_path):
    with Etcd(tmp_path / "one") as one, Etcd(tmp_path / "two") as two:
        problem = check_locks(etcd={"endpoints": [one.url, two.url]}).problem
        everything = {"key": "AA==", "range_end": "AA=="}
        assert [each.call("kv/range", everything).get("kvs") for each in (one, two)] == [None, None]
    assert problem["text"].startswith("A second taker got a lock that was held.")
    assert "one cluster" in problem["advice"]


@pytest.mark.parametrize("login", [{}, {"user": "gateway", "password": PASSWORD}])
def test_etcd_3_4_started_with_a_config_file_has_its_json_api_off(check_locks, tmp_path, login):
    with Etcd(tmp_path / "off", config_file=True) as etcd:
        problem = check_locks(etcd=etcd.settings | login).problem
    assert problem["cause"] == "lock_store"
    assert "enable-grpc-gateway" in problem["text"]
    assert "`enable-grpc-gateway: true`" in problem["advice"]
    with Etcd(tmp_path / "on", config_file=True, flags=["--enable-grpc-gateway=true"]) as etcd:
        assert check_locks(etcd=etcd.settings | login).code == 0

"""The `locks` section, and the files that it names."""

import pytest
import trustme

from gateway.config.document import ConfigError, Document
from gateway.config.loader import read_settings
from gateway.config.values import SettingError
from gateway.store.locks.stores import check_lock_settings, open_lock_store

REST = """
clients: [{access_key: a, secret_key: b, buckets: {}}]
backends: {b: {dialect: oss, region: cn-beijing, access_key: a, secret_key: b}}
default_backend: b
"""
ETCD = "endpoints: ['https://etcd.test:2379']"


def read(folder, locks):
    (folder / "gateway.yaml").write_text(f"{REST}locks: {locks}")
    return read_settings(Document(folder / "gateway.yaml")).locks


@pytest.mark.parametrize(
    ("etcd", "message"),
    [
        ("endpoints: []", "locks.etcd.endpoints: at least one"),
        ("endpoints: ['etcd.test:2379']", r"endpoints\[0\]: must start with https:// or http://"),
        ("endpoints: ['http://a:hunter2@etcd.test']", "must have no path, query or user"),
        ("endpoints: ['http://etcd.test'], ca_file: ca", "endpoints: must all be https"),
        (f"{ETCD}, cert_file: c", "both cert_file and key_file"),
        (f"{ETCD}, password: hunter2", "locks.etcd.user: is required"),
        (f"{ETCD}, user: u", "either password or password_file"),
        (f"{ETCD}, user: u, password: hunter2, password_file: f", "either password or"),
        (f"{ETCD}, prefix: ''", "locks.etcd.prefix: must be"),
    ],
)
def test_a_mistake_is_named(tmp_path, etcd, message):
    with pytest.raises(ConfigError, match=message) as raised:
        read(tmp_path, f"{{etcd: {{{etcd}}}}}")
    assert "hunter2" not in str(raised.value)


@pytest.mark.parametrize("locks", ["{}", f"{{file: f, etcd: {{{ETCD}}}}}"])
def test_there_is_exactly_one_store(tmp_path, locks):
    with pytest.raises(ConfigError, match="either file or etcd"):
        read(tmp_path, locks)


@pytest.mark.parametrize("check", [check_lock_settings, open_lock_store])
@pytest.mark.parametrize(
    ("files", "setting", "cause"),
    [
        ("ca_file: missing", "ca_file", "No such file"),
        ("ca_file: blank", "ca_file", "not usable PEM"),
        ("cert_file: blank, key_file: blank", "cert_file", "not usable PEM"),
        ("user: u, password_file: missing", "password_file", "No such file"),
        ("user: u, password_file: blank", "password_file", "is empty"),
    ],
)
def test_an_unusable_file_is_named(tmp_path, check, files, setting, cause):
    (tmp_path / "blank").write_text("\n")
    with pytest.raises(SettingError, match=cause) as raised:
        check(read(tmp_path, f"{{etcd: {{{ETCD}, {files}}}}}"))
    assert raised.value.path == ("etcd", setting)


def test_files_are_found_beside_the_settings(tmp_path):
    trustme.CA().cert_pem.write_to_path(tmp_path / "ca.pem")
    locks = read(tmp_path, f"{{etcd: {{{ETCD}, ca_file: ca.pem}}}}")
    check_lock_settings(locks)
    assert locks.etcd.ca_file == tmp_path / "ca.pem"

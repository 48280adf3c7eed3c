"""Text that only stands for a secret stops the start; real secrets load as they are."""

import socket

import pytest

from gateway.cli import main
from gateway.config.access_keys import read_credentials
from gateway.server.settings import load_settings

TEXT = """\
listen: 127.0.0.1:0
clients:
  - access_key: backup
    secret_key: SECRET
    buckets: {"*": write}
backends:
  tencent:
    dialect: cos
    region: ap-beijing
    endpoint: http://cos.test
    connect_to: 127.0.0.1:1
    attempts: 1
    access_key: ID
    secret_key: vendor
    security_token: TOKEN
default_backend: tencent
"""


@pytest.fixture
def saved(tmp_path):
    def saved(text):
        path = tmp_path / "gateway.yaml"
        path.write_text(text)
        return path

    return saved


@pytest.fixture
def refusal(saved, capsys):
    def refusal(text, command="serve"):
        # With its port taken, `serve` ends even if it accepts the file.
        with socket.create_server(("127.0.0.1", 0)) as taken:
            path = saved(text.replace(":0\n", f":{taken.getsockname()[1]}\n"))
            assert main([command, "--config", str(path)]) == 2
        [line] = capsys.readouterr().err.splitlines()
        return line

    return refusal


NAMED = ["$BACKUP_SECRET", "$(BACKUP_SECRET)", "%BACKUP_SECRET%", "$env:BACKUP_SECRET"]
UNNAMED = ["null", "NULL", "~", "None", "$secret", "$backupSecret", "$S3PASS", "$k8s_pass"]
TEMPLATES = ["{{ name }}", "{{.Values.key}}", "$(cat key.txt)", "<your-secret>", "<no value>"]


@pytest.mark.parametrize("quote", ["", '"', "'"])
@pytest.mark.parametrize("text", NAMED + UNNAMED + TEMPLATES)
def test_a_placeholder_is_refused_with_the_right_spelling(refusal, text, quote):
    line = refusal(TEXT.replace("SECRET", quote + text + quote))
    assert "gateway.yaml:4: " in line and "!!str" in line
    assert ("write ${BACKUP_SECRET} " if text in NAMED else "write ${NAME} ") in line


@pytest.mark.parametrize("command", ["serve", "check"])
@pytest.mark.parametrize(
    ("old", "new", "place"),
    [
        ("backup", "$MY_KEY", "clients[0].access_key"),
        ("ID", "$MY_KEY", "backends.tencent.access_key"),
        ("vendor", "$MY_KEY", "backends.tencent.secret_key"),
        ("TOKEN", "$MY_KEY", "backends.tencent.security_token"),
        ("listen", "locks: {etcd: {password: $MY_KEY}}\nlisten", "locks.etcd.password"),
    ],
)
def test_every_kind_of_key_is_checked_by_both_commands(refusal, command, old, new, place):
    line = refusal(TEXT.replace(old, new), command)
    assert f" {place}: looks like a variable" in line and "write ${MY_KEY} " in line


def test_a_name_is_shown_only_if_it_cannot_be_the_secret(refusal, monkeypatch):
    assert "uperman" not in refusal(TEXT.replace("SECRET", "$uperman"))
    assert "Zq7x" not in refusal(TEXT.replace("SECRET", "%Zq7x%"))
    monkeypatch.setenv("k9Xf2", "hunter2")
    line = refusal(TEXT.replace("SECRET", "$k9Xf2"))
    assert "write ${k9Xf2} " in line and "hunter2" not in line


def secret_in(path):
    return read_credentials(load_settings(path).clients[0]).secret_key


@pytest.mark.parametrize(
    "text",
    ["$k9Xf2LqP0zR7vT", "$K9XF2LQP0Z", "$2b$12$R9h/cIPz0gi", "$aB_3xQ+/=", "a$HOME", "nullable"],
)
def test_a_real_secret_may_look_a_little_like_one(saved, text):
    assert secret_in(saved(TEXT.replace("SECRET", text))) == text


@pytest.mark.parametrize("text", ["$BACKUP_SECRET", "null", "~", "%NAME%", "{{ name }}"])
def test_three_ways_to_give_any_text(saved, tmp_path, monkeypatch, text):
    monkeypatch.setenv("KEY", text)
    (tmp_path / "key").write_text(text)
    for entry in (f"key: !!str '{text}'", "key: ${KEY}", "key_file: key"):
        assert secret_in(saved(TEXT.replace("key: SECRET", entry))) == text

"""The settings file loads as people save it, or fails with one line."""

import codecs
import re
from pathlib import Path

import pytest

from gateway.cli import main
from gateway.config.access_keys import read_credentials
from gateway.config.schema import Settings
from gateway.dialects import DIALECTS
from gateway.server.settings import load_settings

SECRET = "hunter2hunter2"
TEXT = f"""\
# 设置
clients:
  - access_key: backup
    secret_key: {SECRET}
    buckets: {{photos: write, "logs-*": read}}
backends:
  tencent:
    dialect: cos
    region: ap-beijing
    appid: "1250000000"
    access_key: id
    secret_key: vendor
    endpoint: https://cos.test
default_backend: tencent
"""


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "gateway.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_settings(path)

    return load


@pytest.mark.parametrize(
    "variant",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.encode("utf-16-le"),
        TEXT.replace("\n", "\r\n"),
        "---\n" + TEXT.rstrip(),
        TEXT.replace('"1250000000"', "1250000000"),
        TEXT.replace("dialect: cos", "dialect: COS").replace("write", "Write"),
        TEXT.replace("https://cos.test", "https://cos.test/"),
        TEXT.replace("https://cos.test", "COS.test"),
        TEXT.replace("https://cos.test", "cos.test:443/"),
        TEXT.encode("gbk"),
        # The second byte of the last character is a backslash.
        TEXT.replace("backup", '"backup"  # 备份乗').replace("\n", "\r\n").encode("gbk"),
        TEXT.replace("设置", "Réglages é").encode("cp1252"),
        TEXT.replace("backup", "backup  # 注意\uff1a\u201c备份\u201d"),
    ],
    ids=range(15),
)
def test_ordinary_variants_give_the_same_settings(load, variant):
    assert load(variant) == load(TEXT)


@pytest.mark.parametrize("text", ["012345", "1e3", "0x1F", "no", "1_000", "12:30", "2026-01-01"])
def test_no_value_is_retyped(load, text):
    assert read_credentials(load(TEXT.replace(SECRET, text)).clients[0]).secret_key == text


def test_no_name_is_retyped(load):
    settings = load(TEXT.replace("photos", "no") + "buckets: {no: {backend: tencent, bucket: 007}}")
    assert settings.clients[0].buckets["no"] == "write"
    assert settings.buckets["no"].bucket == "007"


def test_variables_are_text_and_are_not_expanded_twice(load, monkeypatch):
    monkeypatch.setenv("KEY", "a: [${b}] #c\n")
    settings = load(TEXT.replace(SECRET, "x${KEY}").replace("vendor", "$${KEY}$"))
    assert read_credentials(settings.clients[0]).secret_key == "xa: [${b}] #c"
    assert read_credentials(settings.backends["tencent"]).secret_key == "${KEY}$"


@pytest.mark.parametrize("saved", [b"s3cret\n", b"s3cret\r\n", "s3cret\r\n".encode("utf-16")])
def test_a_secret_file_beside_the_settings(load, tmp_path, saved):
    (tmp_path / "secret").write_bytes(saved)
    settings = load(TEXT.replace(f"secret_key: {SECRET}", "secret_key_file: secret"))
    assert read_credentials(settings.clients[0]).secret_key == "s3cret"


def test_merged_entries_give_way_to_own_and_to_earlier_ones(load):
    text = "x-slow: &slow {attempts: 9, stall_seconds: 90, appid: '1'}\n" + TEXT.replace(
        "  tencent:", "  tencent: &tencent"
    ).replace(
        "default_backend",
        "  south: &south {region: ap-guangzhou, <<: [*tencent, *slow], attempts: 2}\n"
        "  twin: {<<: *south}\ndefault_backend",
    )
    backends = load(text).backends
    assert backends["tencent"] == load(TEXT).backends["tencent"]
    south = backends["south"]
    assert (south.region, south.appid) == ("ap-guangzhou", "1250000000")
    assert (south.attempts, south.stall_seconds) == (2, 90)
    assert backends["twin"] == south


def test_paths_and_nothing_else_are_relative_to_the_settings_file(load, tmp_path):
    routes = "buckets: {a_file: {backend: buckets}}\nlocks: {file: state/locks.db}"
    text = TEXT.replace("photos", "my_file").replace("tencent", "buckets") + routes
    (tmp_path / "secret").write_text("s3cret")
    settings = load(text.replace("secret_key: vendor", "secret_key_file: secret"))
    assert settings.locks.file == tmp_path / "state" / "locks.db"
    assert settings.backends["buckets"].secret_key_file == tmp_path / "secret"
    assert settings.clients[0].buckets["my_file"] == "write"
    assert load(TEXT + "locks: {file: /var/locks.db}").locks.file == Path("/var/locks.db")


def changed(old, new):
    assert old in TEXT
    return TEXT.replace(old, new)


FAULTS = [
    (TEXT + "default_backend: tencent\n", ":15: default_backend: is given twice, first on line 14"),
    (changed("region:", "regoin:"), ":9: backends.tencent.regoin: is not a known setting"),
    (
        TEXT + "log.format: text\n",
        ":15: log.format: has a dot; write nested settings as log: {format: ...}",
    ),
    (changed("    region: ap-beijing\n", ""), ":7: backends.tencent.region: is required"),
    (
        changed("vendor", "${UNSET_VARIABLE}"),
        ":12: backends.tencent.secret_key: the environment variable UNSET_VARIABLE is not set",
    ),
    (changed(SECRET, "${" + SECRET), ":4: clients[0].secret_key: must write a variable as"),
    (changed(SECRET, "*" + SECRET), ":4: not valid YAML: found undefined alias."),
    (changed(SECRET, "!" + SECRET), ":4: clients[0].secret_key: starts with !"),
    (changed(SECRET, "&" + SECRET), ":4: clients[0].secret_key: has no value"),
    (changed(SECRET, f"[{SECRET}]"), ":4: clients[0].secret_key: must be text"),
    (changed(SECRET, f"@{SECRET}"), ":4: not valid YAML"),
    (changed(SECRET, f"{SECRET}: x"), ":4: not valid YAML"),
    (changed(SECRET, '""'), ":4: clients[0].secret_key: must be one line of text, and not empty"),
    (TEXT + f"tls: {{key_file:{SECRET}}}", ":15: tls.key_file...: has no value"),
    (changed("    dialect", "\tdialect"), ":8: not valid YAML: found a tab"),
    (
        changed("dialect: cos", "dialect: gcs"),
        ":8: backends.tencent.dialect: must be one of cos, oss, jss, s3",
    ),
    (
        changed("dialect: cos", "dialect: oss"),
        ":10: backends.tencent.appid: is not a setting of the oss dialect",
    ),
    (
        changed("cos.test", f"id:{SECRET}@cos.test"),
        ":13: backends.tencent.endpoint: must have no path",
    ),
    (changed("write", "all"), ":5: clients[0].buckets.photos: must be 'read' or 'write'"),
    (
        changed("secret_key: vendor", "secret_key_file: none"),
        ":12: backends.tencent.secret_key_file: cannot read",
    ),
    (
        changed("default_backend: tencent", "default_backend: x"),
        ":14: default_backend: names no backend",
    ),
    (TEXT[TEXT.index("backends") :], ": clients: at least one client is needed"),
    (TEXT + "listen: 9000", ":15: listen: must be HOST:PORT"),
    (
        TEXT + "complete: {keepalive_seconds: 0}",
        ":15: complete.keepalive_seconds: must be greater than 0",
    ),
    (TEXT + "tls: {cert_file: a, key_file: b}", ":15: tls: cannot load cert_file and key_file"),
    (TEXT + "log: &a {format: *a}", "is nested or repeated too much"),
    (TEXT.encode("utf-16")[:-1], ": must be saved as UTF-8 or UTF-16"),
    (changed(SECRET, SECRET + "密").encode("gbk"), ":4: has other than ASCII outside a comment"),
    (changed(SECRET, f'"{SECRET} #密"').encode("gbk"), ":4: has other than ASCII outside a"),
    (
        TEXT + "tls: {key_file: ${X}}",
        ':15: not valid YAML: inside { } or [ ] a variable needs quotes; write "${NAME}"',
    ),
    (
        changed(f": {SECRET}", f"\uff1a{SECRET}"),
        ":4: not valid YAML: the line has a full-width colon",
    ),
    (changed("clients:", "clients\uff1a"), ":2: not valid YAML: the line has a full-width colon"),
    (changed("photos: ", "photos\uff1a"), "(the line has a full-width colon; type an ASCII :"),
    (changed("write, ", "write\uff0c"), ":5: not valid YAML: the line has a full-width comma"),
    (changed("  tencent", "\u3000tencent"), ":7: not valid YAML: the line has a full-width space"),
    (changed("    region", "\xa0" * 4 + "region"), ":9: not valid YAML: the line has a no-break"),
    (changed(SECRET, f"\u201c{SECRET}\u201d"), "(the line has curly quotes; type ASCII"),
    (changed(f": {SECRET}", f":{SECRET}"), ":4: not valid YAML: the line must be NAME: VALUE"),
    (changed("region: ", "region:\xa0"), ":9: not valid YAML: the line has a no-break space"),
    (changed("clients:", "clients:\u3000"), ":2: not valid YAML: the line has a full-width space"),
    (changed("read}", "read"), "not valid YAML: expected ',' or '}'."),
    (f"```yaml\n{TEXT}```\n", ":1: not valid YAML: the line is a Markdown fence; remove"),
    (TEXT + "```", ":15: not valid YAML: the line is a Markdown fence; remove"),
    (
        changed("photos", "Photos"),
        ":5: clients[0].buckets.Photos: has upper-case letters; write bucket names in lower case",
    ),
    (changed("region", "Region"), ".Region: has upper-case letters; write setting names in lower"),
    (TEXT + "log: {<<: text}", ":15: log.<<: must be *ANCHOR"),
    (TEXT + "log: &a {<<: *a}", ":15: log: is nested or repeated too much"),
    (TEXT + "x-a: &a {levl: info}\nlog: {<<: *a}", ":15: log.levl: is not a known setting"),
    (TEXT + "domain: null", ":15: domain: is YAML's null; give a value or remove the line"),
    (TEXT + "tls: ~", ":15: tls: is YAML's null"),
    (TEXT + "locks: {file: NULL}", ":15: locks.file: is YAML's null"),
    (TEXT + "locks: {file: a, buckets: [null]}", ":15: locks.buckets[0]: is YAML's null"),
    ("", ": must hold settings"),
]


@pytest.mark.parametrize(("content", "expected"), FAULTS, ids=[each[1] for each in FAULTS])
def test_a_fault_is_one_line_with_place_and_cause(tmp_path, capsys, content, expected):
    path = tmp_path / "gateway.yaml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    assert main(["serve", "--config", str(path)]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert line.startswith(f"s3-gateway: {path}") and expected in line
    assert SECRET not in line


@pytest.mark.parametrize("dialect", DIALECTS)
def test_each_dialect_has_an_example_that_loads(monkeypatch, dialect):
    path = Path(__file__).parents[2] / "config" / f"{dialect}.yaml"
    for name in re.findall(r"\$\{(\w+)\}", path.read_text()):
        monkeypatch.setenv(name, "value")
    assert [each.dialect for each in load_settings(path).backends.values()] == [dialect]


def test_the_manual_names_every_setting():
    page = (Path(__file__).parents[2] / "docs" / "settings.md").read_text()
    schema = Settings.model_json_schema()
    names = {
        name for part in (schema, *schema["$defs"].values()) for name in part.get("properties", ())
    }
    documented = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", page))))
    assert {name for name in names if not documented & {name, name.removesuffix("_file")}} <= {
        "backends"
    }

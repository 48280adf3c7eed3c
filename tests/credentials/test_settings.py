"""`credentials` and `proxy` in the settings file. Default URLs are only compared as text."""

import socket

import pytest
import yaml

from gateway.config.document import ConfigError
from gateway.config.schema import BackendSettings
from gateway.dialects.credential_sources import make_credential_sources
from gateway.server.settings import load_settings
from gateway.upstream import unused_proxy_variable
from gateway.upstream.proxies import ProxyChoice
from tests.support.stack import gateway_settings

KEY = {"access_key": "id", "secret_key": "hunter2"}
ROLE = {"source": "assume_role", "role_arn": "arn"}
OIDC = {"source": "oidc", "role_arn": "arn", "provider": "p", "token_file": "token"}
INSTANCE = {"source": "instance"}


def backend(dialect="oss", **more):
    return {"dialect": dialect, "region": "r1", **more}


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "gateway.yaml"
        path.write_text(yaml.safe_dump(gateway_settings({"b": content})))
        return load_settings(path).backends["b"]

    return load


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (backend(credentials=INSTANCE, **KEY), "b.access_key: would not be used"),
        (backend(credentials=ROLE), "b.access_key: give either"),
        (backend(credentials=ROLE | {"via": INSTANCE}, **KEY), "would not be used"),
        (backend(credentials=ROLE | {"via": ROLE}), "via.source: must be instance, oidc or uri"),
        (backend(credentials={"source": "assume_role"}, **KEY), "role_arn: is required"),
        (backend(credentials=INSTANCE | {"role_arn": "a"}), "role_arn: is not a setting of"),
        (backend(credentials=OIDC | {"duration_seconds": 60}), "duration_seconds: must be greater"),
        (backend(credentials=OIDC | {"url": "sts.test"}), "url: must be a URL"),
        (backend(credentials=OIDC | {"url": "http://sts.test/hunter2"}), "url: must have no path"),
        (backend(credentials=OIDC | {"ca_file": "none"}), "credentials.ca_file: cannot load"),
        (backend(credentials={"source": "uri"}), "url: is required, since ALIBABA_CLOUD_CRED"),
        (backend(credentials={"source": "uri", "url": "http://u:hunter2@a.test"}), "no user name"),
        (backend("cos", credentials={"source": "oidc"}), "role_arn: is required, since TKE_ROLE"),
        (backend("cos", credentials=ROLE | {"via": {"source": "uri"}}), "via.source: must be one"),
        (backend("jss", credentials=INSTANCE), "credentials: is not a setting of the jss dialect"),
        (backend(proxy="u:hunter2@proxy.test:3128", **KEY), "proxy: must be http://"),
        (backend(proxy="http://u:hunter2/x@proxy.test", **KEY), "percent-encoded"),
        (backend(proxy="http://u:12#hunter2@proxy.test", **KEY), "percent-encoded"),
        (backend(proxy="https://u:hunter2@proxy.test", **KEY), "TLS to the proxy itself"),
        (backend(proxy="env", **KEY), "proxy: the environment variable HTTPS_PROXY must be"),
    ],
)
def test_a_fault_is_named_without_a_secret(load, monkeypatch, content, message):
    monkeypatch.setenv("HTTPS_PROXY", "socks5://u:hunter2@proxy.test")
    with pytest.raises(ConfigError) as raised:
        load(content)
    assert message in str(raised.value)
    assert "hunter2" not in str(raised.value)


def test_loading_contacts_nothing_and_shows_no_secret(load, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address = f"127.0.0.1:{listener.getsockname()[1]}"
        via = {"source": "uri", "url": f"http://{address}/hunter2"}
        credentials = ROLE | {"url": f"http://{address}", "via": via}
        settings = load(backend(credentials=credentials, proxy=f"http://u:hunter2@{address}"))
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()
    assert "hunter2" not in repr(settings)
    assert load(backend(credentials=OIDC)).credentials.token_file == tmp_path / "token"


IN_REGION = {"ALIBABA_CLOUD_STS_REGION": "cn-beijing"}
IN_VPC = IN_REGION | {"ALIBABA_CLOUD_VPC_ENDPOINT_ENABLED": "true"}


@pytest.mark.parametrize(
    ("dialect", "credentials", "environment", "url"),
    [
        ("cos", INSTANCE, {}, "http://metadata.tencentyun.com"),
        ("cos", OIDC, {}, "https://sts.tencentcloudapi.com"),
        ("oss", INSTANCE, {}, "http://100.100.100.200"),
        ("oss", OIDC, {}, "https://sts.aliyuncs.com"),
        ("oss", OIDC, IN_REGION, "https://sts.cn-beijing.aliyuncs.com"),
        ("oss", OIDC, IN_VPC, "https://sts-vpc.cn-beijing.aliyuncs.com"),
    ],
)
def test_default_urls(dialect, credentials, environment, url):
    settings = BackendSettings.model_validate(backend(dialect, credentials=credentials))
    assert [str(each.url) for each in make_credential_sources(settings, environment)] == [url]


def test_no_source_is_used_unless_it_is_named():
    environment = {"ALIBABA_CLOUD_CREDENTIALS_URI": "http://127.0.0.1:1"}
    assert (
        make_credential_sources(BackendSettings.model_validate(backend(**KEY)), environment) == []
    )


def choice(proxy, scheme="https"):
    return ProxyChoice(BackendSettings.model_validate(backend(proxy=proxy, **KEY)), scheme)


@pytest.mark.parametrize(
    ("no_proxy", "host", "is_proxied"),
    [
        ("", "b.oss.test", True),
        ("*", "b.oss.test", False),
        ("a.test, OSS.test", "b.oss.test", False),
        (".oss.test", "oss.test", False),
        ("*.oss.test", "b.oss.test", False),
        ("oss.test", "boss.test", True),
        ("oss.test:443", "oss.test", False),
        ("oss.test:80", "oss.test", True),
        ("10.0.0.0/8,oss.test", "10.1.2.3", False),
        ("2.3,10.1.2.30", "10.1.2.3", True),
        ("::1", "::1", False),
        ("[::1]:443", "::1", False),
        ("", "169.254.0.23", False),
        ("", "100.100.100.200", False),
        ("", "metadata.tencentyun.com", False),
    ],
)
def test_no_proxy_and_metadata_addresses(monkeypatch, no_proxy, host, is_proxied):
    monkeypatch.setenv("HTTPS_PROXY", "proxy.test:3128")
    monkeypatch.setenv("NO_PROXY", no_proxy)
    assert choice("env").applies_to(host, 443) is is_proxied


def test_each_scheme_has_its_variable_and_a_url_ignores_them_all(monkeypatch):
    monkeypatch.setenv("HTTPS_PROXY", "http://upper.test")
    assert (choice("env").url.host, choice("env", "http").url) == ("upper.test", None)
    monkeypatch.setenv("https_proxy", "http://lower.test")
    monkeypatch.setenv("NO_PROXY", "*")
    assert choice("ENV").url.host == "lower.test"
    assert choice("http://own.test").applies_to("oss.test", 443)


def test_a_variable_that_a_backend_ignores_is_reported(monkeypatch):
    plain, using = (BackendSettings(**backend(**KEY, **more)) for more in ({}, {"proxy": "env"}))
    assert unused_proxy_variable(plain, "https") is None
    monkeypatch.setenv("HTTPS_PROXY", "http://proxy.test")
    assert unused_proxy_variable(plain, "https") == "HTTPS_PROXY"
    assert unused_proxy_variable(plain, "http") is unused_proxy_variable(using, "https") is None


@pytest.mark.parametrize("blank", ["", " "])
@pytest.mark.parametrize("scheme", ["http", "https"])
def test_an_empty_lower_case_proxy_variable_does_not_hide_the_upper_case_one(
    monkeypatch, scheme, blank
):
    upper = f"{scheme.upper()}_PROXY"
    monkeypatch.setenv(f"{scheme}_proxy", blank)
    monkeypatch.setenv(upper, "http://upper.test")
    assert str(choice("env", scheme).url) == "http://upper.test"
    assert unused_proxy_variable(BackendSettings(**backend(**KEY)), scheme) == upper


def test_an_empty_lower_case_no_proxy_does_not_hide_the_upper_case_one(monkeypatch):
    monkeypatch.setenv("HTTPS_PROXY", "http://proxy.test")
    monkeypatch.setenv("no_proxy", "")
    monkeypatch.setenv("NO_PROXY", "oss.test")
    assert not choice("env").applies_to("oss.test", 443)
    assert choice("env").applies_to("cos.test", 443)


@pytest.mark.parametrize(
    ("credentials", "place"), [(INSTANCE, "credentials"), (ROLE | {"via": INSTANCE}, "via")]
)
def test_alibabas_variable_turns_the_metadata_service_off(load, monkeypatch, credentials, place):
    monkeypatch.setenv("ALIBABA_CLOUD_ECS_METADATA_DISABLED", "True")
    with pytest.raises(ConfigError, match=f"{place}.source: .*ALIBABA_CLOUD_ECS_METADATA_DISABLED"):
        load(backend(credentials=credentials))
    assert load(backend("cos", credentials=credentials)).credentials
    assert load(backend(credentials=OIDC)).credentials
    monkeypatch.setenv("ALIBABA_CLOUD_ECS_METADATA_DISABLED", "false")
    assert load(backend(credentials=credentials)).credentials


def test_a_session_name_from_alibabas_variable_is_checked_if_it_is_used(load, monkeypatch):
    monkeypatch.setenv("ALIBABA_CLOUD_ROLE_SESSION_NAME", "two words")
    with pytest.raises(ConfigError, match=r"session_name: .*ROLE_SESSION_NAME.* must be 2 to 64"):
        load(backend(credentials=OIDC))
    assert load(backend(credentials=OIDC | {"session_name": "mine"})).credentials

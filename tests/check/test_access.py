"""`check` without `--probe`: it names the cause, and writes nothing."""

import socket
import ssl

import pytest
import trustme

from gateway.server.lifecycle import address_of
from tests.support.clients import ACCESS_KEY, SECRET_KEY
from tests.support.credential_sources import KeyService
from tests.support.process import free_port
from tests.support.proxy import Proxy, answer, vendor_error
from tests.support.stack import APPID, CLOUDS, backend_settings, listen
from tests.support.tunnels import TunnelProxy, proxy_url


def routed(bucket):
    return {"buckets": {"photos": {"backend": "cloud", "bucket": bucket}}}


def granted(**buckets):
    return {"clients": [{"access_key": ACCESS_KEY, "secret_key": SECRET_KEY, "buckets": buckets}]}


def test_a_sound_setup_passes_and_only_reads(stack, bucket, check):
    stack.proxy.reset()
    outcome = check(stack.vendor.backend(), as_json=False, **routed(bucket))
    assert outcome.code == 0
    assert "The settings are valid." in outcome.out
    assert "bucket photos: The key may list objects" in outcome.out
    assert outcome.out.endswith("All is well.\n")
    assert {exchange.method for exchange in stack.proxy.seen} == {"GET"}


@pytest.mark.on(*CLOUDS)
@pytest.mark.parametrize(
    ("setting", "cause"), [("secret_key", "signature"), ("access_key", "access_key")]
)
def test_wrong_key(stack, check, setting, cause):
    problem = check(stack.vendor.backend(**{setting: "not-the-right-one"})).problem
    assert (problem["backend"], problem["cause"]) == ("cloud", cause)
    assert setting in problem["advice"]


@pytest.mark.on(*CLOUDS)
@pytest.mark.parametrize("is_named", [True, False])
def test_a_buckets_name_in_the_endpoint(stack, bucket, check, is_named):
    name, service = stack.vendor.vendor_name(bucket), f"{stack.dialect}.test"
    backend = stack.vendor.backend(endpoint=f"http://{name}.{service}", attempts=1)
    problem = check(backend, **routed(bucket) if is_named else {}).problem
    assert (problem["subject"], problem["cause"]) == ("endpoint", "bucket_in_endpoint")
    assert name in problem["text"]
    assert problem["advice"].startswith(f"Set endpoint: http://{service},")


def test_an_endpoint_that_only_looks_as_if_it_held_a_bucket(lab, check):
    vendor = lab.vendor("oss", domain="store.oss.test")
    backend = vendor.backend(endpoint="http://store.oss.test")
    bucket = lab.gateway({"cloud": backend}).new_bucket()
    assert check(backend, **routed(bucket)).code == 0
    assert check(backend, **routed("absent")).problem["cause"] == "no_bucket"
    assert "secret key is probably wrong" in check(backend | {"secret_key": "other-9c"}).out


@pytest.mark.parametrize("dialect", ["cos", "oss"])
def test_wrong_token(lab, check, dialect):
    vendor = lab.vendor(dialect, security_token="the-issued-token")
    assert check(vendor.backend(security_token="the-issued-token")).code == 0
    assert "security_token" in check(vendor.backend(security_token="stale-1f")).problem["advice"]


@pytest.mark.on(*CLOUDS)
@pytest.mark.parametrize(("offset", "words"), [(3600, "behind"), (-3600, "ahead of")])
def test_wrong_clock(stack, check, offset, words):
    stack.emulator.clock_offset = offset
    problem = check(stack.vendor.backend()).problem
    assert problem["cause"] == "clock"
    assert f"clock is 60 minutes {words} the vendor's" in problem["text"]


@pytest.mark.on("oss")
def test_a_skew_that_the_vendor_still_allows_is_a_warning(stack, bucket, check):
    stack.emulator.clock_offset = 300
    outcome = check(stack.vendor.backend())
    [warning] = outcome.findings("warning")
    assert (outcome.code, warning["cause"]) == (0, "clock")
    assert "5 minutes behind" in warning["text"]


def test_closed_port(check):
    address = f"127.0.0.1:{free_port()}"
    outcome = check(backend_settings("cos", address), as_json=False)
    assert outcome.code == 1
    assert f"PROBLEM  cloud, account: No connection to {address}: the port is closed" in outcome.out


def test_unknown_host(check, monkeypatch):
    def no_such_name(*arguments, **options):
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")

    monkeypatch.setattr(socket, "getaddrinfo", no_such_name)
    backend = backend_settings("oss", None)
    del backend["connect_to"]
    problem = check(backend).problem
    assert problem["cause"] == "dns"
    assert "DNS has no address for oss.test" in problem["text"]


@pytest.mark.on("oss")
def test_certificates(stack, lab, bucket, check, tmp_path):
    authority, listener = trustme.CA(), listen()
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("oss.test").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    lab.loop.enter(Proxy(stack.vendor.address).serving(listener, context))
    backend = backend_settings("oss", str(address_of(listener)), endpoint="https://oss.test")

    untrusted = check(backend).problem
    assert (untrusted["cause"], untrusted["subject"]) == ("tls", "account")
    assert "issuer" in untrusted["text"] and "ca_file" in untrusted["advice"]
    # Trusted now, but it does not cover the buckets' host names.
    mismatch = check(backend | {"ca_file": "ca.pem"}, **routed(bucket)).problem
    assert (mismatch["cause"], mismatch["subject"]) == ("tls", "bucket photos")
    assert f"TLS with {bucket}.oss.test failed" in mismatch["text"]


@pytest.mark.on("oss")
def test_wrong_region(stack, check):
    problem = check(stack.vendor.backend(region="cn-beijing")).problem
    assert problem["cause"] == "region"
    assert "cn-beijing is the wrong region" in problem["text"]


@pytest.mark.on("cos")
def test_wrong_region_that_the_vendor_does_not_refuse(stack, bucket, check):
    warnings = check(stack.vendor.backend(region="ap-tokyo"), **routed(bucket)).findings("warning")
    assert "not among the account's buckets in ap-tokyo" in warnings[-1]["text"]


@pytest.mark.on("cos")
def test_wrong_or_missing_appid(stack, bucket, check):
    backend = stack.vendor.backend(appid="1259999999")
    problem = check(backend, **routed(bucket)).problem
    assert (problem["cause"], problem["advice"]) == ("appid", f'Set appid: "{APPID}".')

    stack.proxy.on(lambda each: each.target == "/", vendor_error("cos", 403, "AccessDenied"))
    assert "appid" in check(backend, **routed(bucket)).problem["advice"]
    del backend["appid"]
    assert "no appid" in check(backend, **routed(bucket)).findings("PROBLEM")[0]["text"]


@pytest.mark.on(*CLOUDS)
def test_no_permission(stack, bucket, check):
    stack.emulator.behaviours = {"deny-all"}
    problem = check(stack.vendor.backend(), **routed(bucket)).problem
    assert (problem["subject"], problem["cause"]) == ("bucket photos", "permission")
    assert "list objects, read objects" in problem["text"]
    # With no bucket to try, nothing shows that the key can do anything.
    assert check(stack.vendor.backend()).problem["cause"] == "permission"


@pytest.mark.on("oss")
@pytest.mark.parametrize(
    ("target", "action"),
    [
        ("/.s3-gateway/", "read records"),
        ("prefix=.s3-gateway", "list records under .s3-gateway/"),
        ("uploadId=", "list parts"),
        ("&uploads", "list uploads"),
    ],
)
def test_one_missing_permission_matters_only_where_clients_write(
    stack, bucket, check, target, action
):
    stack.proxy.on(lambda each: target in each.target, vendor_error("oss", 403, "AccessDenied"))
    problem = check(stack.vendor.backend(), **granted(**{bucket: "write"})).problem
    assert f"lacks the permission to {action} (HTTP 403" in problem["text"]
    assert check(stack.vendor.backend(), **granted(**{bucket: "read"})).code == 0


@pytest.mark.on("oss")
def test_a_key_need_not_list_buckets(stack, bucket, check):
    stack.proxy.on(lambda each: each.target == "/", vendor_error("oss", 403, "AccessDenied"))
    outcome = check(stack.vendor.backend(), **routed(bucket))
    assert (outcome.code, outcome.findings("warning")[0]["cause"]) == (0, "permission")


def test_missing_buckets(stack, bucket, check):
    backend = stack.vendor.backend(records={"bucket": "no-records"})
    outcome = check(
        backend, **routed("no-route"), **granted(**{"no-grant": "read", bucket: "read"})
    )
    assert {(each["subject"], each["cause"]) for each in outcome.findings("PROBLEM")} == {
        ("records.bucket no-records", "no_bucket"),
        ("bucket photos", "no_bucket"),
        ("bucket no-grant", "no_bucket"),
    }


@pytest.mark.on("oss")
def test_a_grant_that_no_backend_serves(stack, bucket, check):
    settings = routed(bucket) | granted(photos="read", fotos="read") | {"default_backend": None}
    problem = check(stack.vendor.backend(), **settings).problem
    assert (problem["subject"], problem["text"]) == ("bucket fotos", "No backend serves it.")


def test_an_account_that_needs_a_cname(lab, check):
    vendor = lab.vendor("oss")
    bucket = lab.gateway(vendor).new_bucket()
    vendor.emulator.behaviours = {"public-endpoint-forbidden"}
    vendor.emulator.cnames = {"files.example.test": bucket}
    problem = check(vendor.backend()).problem
    assert problem["cause"] == "needs_cname"
    assert f"cnames: {{{bucket}: " in problem["advice"]
    assert check(vendor.backend(cnames={bucket: "files.example.test"})).code == 0


@pytest.mark.on("jss")
def test_an_endpoint_that_is_not_the_vendor(stack, bucket, check):
    stack.proxy.on(lambda each: True, answer(200, b"<html>Welcome</html>"))
    assert "did not answer in the jss dialect" in check(stack.vendor.backend()).problem["text"]


@pytest.mark.on("oss")
def test_one_broken_backend_does_not_hide_another(stack, bucket, check):
    backends = {
        "down": backend_settings("cos", f"127.0.0.1:{free_port()}", attempts=1),
        "cloud": stack.vendor.backend(),
    }
    outcome = check(backends["cloud"], backends=backends, **routed(bucket))
    assert (outcome.problem["backend"], outcome.problem["cause"]) == ("down", "connect")
    assert outcome.findings("ok")[-1]["subject"] == "bucket photos"


@pytest.mark.on("oss")
def test_a_grant_on_a_prefix_names_its_bucket(stack, bucket, check):
    grants = {f"{bucket}/logs/": "write", f"{bucket}/tmp/": "read", "any-*/logs/": "read"}
    outcome = check(stack.vendor.backend(), **granted(**grants, **{"absent/logs/": "read"}))
    assert (outcome.problem["subject"], outcome.problem["cause"]) == ("bucket absent", "no_bucket")
    [tried] = [each for each in outcome.findings("ok") if each["subject"].startswith("bucket")]
    assert tried["subject"] == f"bucket {bucket}" and "list uploads" in tried["text"]


@pytest.mark.parametrize("dialect", ["cos", "oss"])
def test_a_source_that_gives_no_key(lab, check, dialect):
    service = KeyService(lab, lab.vendor(dialect))
    assert check(service.backend("oidc")).code == 0
    outcome = check(service.backend("oidc", role_arn="misspelt") | {"attempts": 1}, **routed("abc"))
    assert (outcome.problem["cause"], outcome.problem["subject"]) == ("no_key", "account")
    assert "Role" in outcome.problem["text"] and "credentials" in outcome.problem["advice"]
    assert service.oidc_token not in outcome.out


@pytest.mark.on("oss")
def test_a_proxy_that_gives_no_tunnel(stack, lab, bucket, check):
    proxy, closed = TunnelProxy(lab), f"127.0.0.1:{free_port()}"
    assert check(stack.vendor.backend(proxy=proxy.url)).code == 0
    for address, words in ((proxy.address, "wants another user"), (closed, "cannot be reached")):
        backend = stack.vendor.backend(proxy=proxy_url(address, "wrong-5e1d"), attempts=1)
        outcome = check(backend, **routed(bucket))
        assert outcome.problem["cause"] == "proxy"
        assert f"the proxy {address} {words}" in outcome.problem["text"]
        assert "wrong-5e1d" not in outcome.out


@pytest.mark.on("oss")
def test_a_proxy_variable_that_is_not_used(stack, lab, bucket, check, monkeypatch):
    proxy = TunnelProxy(lab)
    monkeypatch.setenv("HTTPS_PROXY", proxy.url)
    assert not check(stack.vendor.backend()).findings("warning")  # its endpoint is http://
    outcome = check(
        stack.vendor.backend(
            endpoint="https://oss.test", connect_to=f"127.0.0.1:{free_port()}", attempts=1
        )
    )
    assert outcome.findings("warning")[0]["text"].startswith("HTTPS_PROXY is set")

    monkeypatch.setenv("HTTP_PROXY", proxy.url)
    outcome = check(stack.vendor.backend())
    [warning] = outcome.findings("warning")
    assert (outcome.code, warning["cause"]) == (0, "proxy_unused")
    assert "proxy: env" in warning["advice"] and "proxy-secret" not in outcome.out
    assert not check(stack.vendor.backend(proxy="env")).findings("warning")
    assert stack.vendor.proxy_address in proxy.asked

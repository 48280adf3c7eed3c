"""Temporary credentials, seen from the S3 port."""

import asyncio
import math
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from aiohttp import web

from gateway import clock, metrics
from gateway.config.schema import BackendSettings
from gateway.dialects.faults import Outcome
from gateway.store.backend.bucket import Backend
from gateway.upstream import NoCredentialsError
from gateway.upstream.vendor_credentials import renewal_pause
from tests.support.credential_sources import ROLE, SOURCES, KeyService
from tests.support.process import GatewayProcess, sample_here, wait_until
from tests.support.stack import gateway_settings

EXPIRY = "s3gateway_key_expiry_timestamp_seconds"
FAILURES = "s3gateway_key_renewal_failures_total"


def metric(name, backend):
    return sample_here(name, backend=backend)


def routed(lab, backends):
    """A gateway with one bucket for each backend, under the backend's name."""
    return lab.gateway(backends, buckets={name: {"backend": name} for name in backends}).raw


def unavailable(request):
    return web.Response(status=503, text="<html>down</html>")


def cut(request):
    request.transport.abort()
    return web.Response()


@pytest.mark.slow
def test_uploads_outlast_three_renewals_and_an_outage_of_every_source(lab, capsys):
    vendors = {cloud: lab.vendor(cloud) for cloud in ("cos", "oss")}
    services = {
        f"{cloud}-{source.replace('_', '-')}": (KeyService(lab, vendors[cloud], life=6), source)
        for cloud, source in SOURCES
    }
    raw = routed(lab, {name: each.backend(source) for name, (each, source) in services.items()})
    for name in services:
        assert raw.request("PUT", f"/{name}").status == 200
    for service, _ in services.values():
        service.mishaps = [unavailable, cut]

    def upload_everywhere():
        for name in services:
            body = os.urandom(100_000)
            assert raw.request("PUT", f"/{name}/k", body).outcome == (200, None), name
            assert raw.request("GET", f"/{name}/k").body == body
        time.sleep(0.1)
        return all(len(service.issued) > 3 for service, _ in services.values())

    wait_until(upload_everywhere, 60)
    upload_everywhere()
    for name, (service, _) in services.items():
        keys = service.vendor.emulator.temporary_keys
        assert keys[service.issued[0]].expiry < time.time()
        assert metric(FAILURES, name) == 2
        assert metric(EXPIRY, name) > time.time()
    log = capsys.readouterr().err
    assert log.count("key_renewal_failed") == 2 * len(services)
    assert "backend_fault" not in log
    assert "secret" not in log


@pytest.mark.parametrize("cloud", ["cos", "oss"])
@pytest.mark.parametrize("method", ["PUT", "HEAD", "GET"])
def test_a_key_that_the_vendor_calls_expired_is_renewed_at_once_from_the_new_token(
    lab, cloud, method
):
    service = KeyService(lab, lab.vendor(cloud))
    raw = routed(lab, {"photos": service.backend("oidc")})
    assert [raw.request("PUT", path).status for path in ("/photos", "/photos/k")] == [200, 200]
    service.rotate_oidc_token()
    service.expire_all()
    assert [raw.request(method, "/photos/k").status for _ in range(2)] == [500, 200]
    assert len(service.issued) == 2


def test_many_requests_share_one_renewal_and_a_refusing_vendor_causes_few(lab):
    service = KeyService(lab, lab.vendor("oss"))
    service.open.clear()
    raw = routed(lab, {"crowd": service.backend("uri")})
    with ThreadPoolExecutor(8) as pool:
        answers = pool.map(lambda n: raw.request("PUT", f"/crowd{n}").status, range(8))
        wait_until(lambda: metric("s3gateway_requests_in_flight", "crowd") == 8)
        lab.loop.run(_call(service.open.set))
        assert (list(answers), service.requests) == ([200] * 8, 1)

    service.vendor.emulator.temporary_keys = _Forgetful()
    started = time.monotonic()
    assert {raw.request("GET", "/crowd0").status for _ in range(30)} == {500}
    assert 2 <= service.requests <= 2 + time.monotonic() - started


class _Forgetful(dict):
    def __setitem__(self, name, key):
        pass


async def _call(function):
    return function()


def test_a_source_that_is_down_at_start_affects_only_its_backend_until_it_is_back(lab, capsys):
    service = KeyService(lab, lab.vendor("cos"))
    service.is_down = True
    raw = routed(lab, {"late": service.backend("instance"), "fixed": service.vendor.backend()})
    assert raw.request("PUT", "/fixed").status == 200
    for method, body in [("PUT", b"x" * 200_000), ("GET", b""), ("DELETE", b"")]:
        refused = raw.request(method, "/late/k", body)
        assert refused.outcome == (503, "ServiceUnavailable")
        assert "no valid credentials" in refused.text_of("Message")
    assert f'{EXPIRY}{{backend="late"}} 0.0' in metrics.exposition().decode()
    assert f"instance at {service.address}: the reply holds no key (status 503)" in (
        capsys.readouterr().err
    )
    service.is_down = False
    wait_until(lambda: raw.request("PUT", "/late").status == 200)


def with_backend(lab, settings, use, name="direct"):
    async def run():
        backend = Backend(name, BackendSettings.model_validate(settings), 60)
        try:
            return await use(backend)
        finally:
            await backend.upstream.close()

    return lab.loop.run(run())


def why_no_key(lab, settings):
    with pytest.raises(NoCredentialsError) as raised:
        with_backend(lab, settings | {"attempts": 1}, Backend.list_buckets)
    assert raised.value.outcome is Outcome.NOT_SENT
    return raised.value.cause


@pytest.mark.parametrize(
    ("cloud", "via"), [("cos", "instance"), ("cos", "oidc"), ("oss", "oidc"), ("oss", "uri")]
)
def test_a_role_is_assumed_with_the_key_of_another_source(lab, cloud, via):
    first = KeyService(lab, lab.vendor(cloud, proxied=True))
    second, tokens = KeyService(lab, first.vendor), []
    second.external_id = "tenant:7/a+b"
    settings = second.backend("assume_role", via=first.credentials(via), external_id="tenant:7/a+b")
    first.vendor.proxy.on(lambda exchange: tokens.append(str(exchange.headers)), None)
    assert with_backend(lab, settings, Backend.list_buckets) == []
    assert (len(first.issued), len(second.issued)) == (1, 1)
    assert second.issued[0] in tokens[0]


def test_an_ecs_instance_that_is_not_hardened_and_a_named_role(lab):
    service = KeyService(lab, lab.vendor("oss"))
    service.hardened = False
    assert with_backend(lab, service.backend("instance", role=ROLE), Backend.list_buckets) == []
    assert service.requests == 2  # the token that is not to be had, and the key


def test_a_source_is_reached_by_connect_to_and_its_certificate_is_checked(lab, authority):
    service = KeyService(lab, lab.vendor("cos"), tls=authority.context_for("sts.test"))
    route = {"url": "https://sts.test", "connect_to": service.address}
    assert "no reply (tls" in why_no_key(lab, service.backend("assume_role", **route))
    trusting = service.backend("assume_role", ca_file=authority.file, **route)
    assert with_backend(lab, trusting, Backend.list_buckets) == []


@pytest.mark.parametrize(
    ("cloud", "source", "code"),
    [
        ("cos", "oidc", "InvalidParameter.WebIdentityTokenError"),
        ("cos", "assume_role", "AuthFailure.SignatureFailure"),
        ("oss", "oidc", "AuthenticationFail.OIDCToken.Invalid"),
        ("oss", "assume_role", "SignatureDoesNotMatch"),
    ],
)
def test_a_refusal_is_logged_by_its_code_and_without_its_text(lab, capsys, cloud, source, code):
    service = KeyService(lab, lab.vendor(cloud))
    service.oidc_token = "another"
    wrong = {"secret_key": "wrong-secret"} if source == "assume_role" else {}
    cause = why_no_key(lab, service.backend(source) | wrong)
    assert f"code {code}, request id request-1" in cause
    log = capsys.readouterr().err
    assert code in log
    assert "secret" not in log


GOOD = {
    "AccessKeyId": "id",
    "AccessKeySecret": "a-secret",
    "SecurityToken": "a-secret",
    "Expiration": "2099-01-01T00:00:00Z",
}


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        ([GOOD], "holds no key (status 200)"),
        (GOOD | {"Code": "Failed"}, "code Failed"),
        (GOOD | {"SecurityToken": "a-secret\r\nx: y"}, "no usable SecurityToken"),
        (GOOD | {"AccessKeySecret": ""}, "no usable AccessKeySecret"),
        (GOOD | {"AccessKeyId": 7}, "no usable AccessKeyId"),
        (GOOD | {"Expiration": None}, "no usable Expiration"),
        (GOOD | {"Expiration": "2001-01-01T00:00:00Z"}, "has expired"),
    ],
)
def test_an_unusable_reply_gives_no_key(lab, document, cause):
    service = KeyService(lab, lab.vendor("oss"))
    service.mishaps = [lambda request: web.json_response(document)] * 50
    found = why_no_key(lab, service.backend("uri"))
    assert cause in found
    assert "secret" not in found


def test_a_missing_token_file_is_named(lab):
    service = KeyService(lab, lab.vendor("oss"))
    service.token_file.unlink()
    found = why_no_key(lab, service.backend("oidc"))
    assert "cannot read the file that token_file names" in found
    assert str(service.token_file) not in found  # it may be the token itself


def test_a_keys_life_goes_by_the_sources_clock(lab):
    service = KeyService(lab, lab.vendor("oss", clock_offset=-600), life=300)
    assert with_backend(lab, service.backend("uri"), Backend.list_buckets) == []


@pytest.mark.parametrize("is_down", [False, True])
def test_a_key_that_ran_out_during_a_suspension_is_not_used(lab, monkeypatch, is_down):
    service, now = KeyService(lab, lab.vendor("oss")), clock.now

    async def use(backend):
        await backend.list_buckets()
        service.is_down = is_down
        monkeypatch.setattr(clock, "now", lambda: now() + 7200)
        return await asyncio.gather(backend.list_buckets(), return_exceptions=True)

    (outcome,) = with_backend(lab, service.backend("uri"), use)
    assert (
        isinstance(outcome, NoCredentialsError)
        if is_down
        else (outcome, service.requests) == ([], 2)
    )


def test_closing_ends_a_renewal_and_leaves_a_successors_gauge_alone(lab):
    service = KeyService(lab, lab.vendor("oss"))
    settings = BackendSettings.model_validate(service.backend("uri"))

    def renewals():
        return sum("_renew_forever" in repr(task) for task in asyncio.all_tasks())

    async def reload():
        old = Backend("reloaded", settings, 60)
        await old.list_buckets()
        service.life = 7200
        new = Backend("reloaded", settings, 60)
        await old.upstream.close()
        while metric(EXPIRY, "reloaded") < time.time() + 7000:
            await asyncio.sleep(0.01)
        await old.upstream.close()
        assert metric(EXPIRY, "reloaded") == pytest.approx(time.time() + 7200, abs=100)
        service.open.clear()
        stuck = Backend("reloaded", settings, 60)
        while service.requests < 3:
            await asyncio.sleep(0.01)
        assert renewals() == 2
        for each in (stuck, new):
            await each.upstream.close()
        assert (renewals(), metric(EXPIRY, "reloaded")) == (0, math.inf)

    lab.loop.run(reload())


def test_a_reload_during_an_outage_keeps_the_key_unless_the_credentials_changed(lab):
    service = KeyService(lab, lab.vendor("oss"))
    same = service.backend("oidc")

    def after_reload(settings):
        backend = BackendSettings.model_validate(settings | {"attempts": 1})

        async def reload(old):
            await old.list_buckets()
            service.is_down = True
            new = Backend(old.name, backend, 60)
            await old.upstream.close()
            (outcome,) = await asyncio.gather(new.list_buckets(), return_exceptions=True)
            await new.upstream.close()
            service.is_down = False
            return outcome

        return with_backend(lab, same, reload)

    assert after_reload(same) == []
    assert isinstance(after_reload(service.backend("oidc", role_arn="another")), NoCredentialsError)


def test_pauses_keep_half_the_life_in_hand_and_back_off_with_jitter():
    def pauses(seconds_left, failures):
        drawn = [renewal_pause(seconds_left, failures) for _ in range(50)]
        assert len(set(drawn)) > 1
        return drawn

    assert all(1440 <= each <= 1800 for each in pauses(3600, 0))
    assert max(pauses(1800, 1)) <= 1 <= min(pauses(1800, 2))
    assert all(15 <= each <= 30 for each in pauses(1800, 999) + pauses(-5, 999))
    assert max(pauses(8, 999)) <= 2


@pytest.mark.slow
def test_with_two_workers_the_gauge_is_the_earliest_expiry(lab, tmp_path):
    service = KeyService(lab, lab.vendor("oss"))
    sooner = GOOD | {"Expiration": time.strftime("%FT%TZ", time.gmtime(time.time() + 1000))}
    service.mishaps = [lambda request: web.json_response(sooner)]
    settings = gateway_settings({"main": service.backend("uri")}, workers=2)
    gateway = GatewayProcess(tmp_path, settings, process_group=0)
    try:
        gateway.start()
        wait_until(lambda: gateway.log_file.read_text().count("key_renewed") >= 2)
        assert gateway.metric(EXPIRY) == pytest.approx(time.time() + 1000, abs=100)
    finally:
        gateway.process.send_signal(signal.SIGTERM)
        assert gateway.process.wait(60) == 0


POD_VARIABLES = {
    "cos": "TKE_ROLE_ARN TKE_PROVIDER_ID TKE_WEB_IDENTITY_TOKEN_FILE",
    "oss": "ALIBABA_CLOUD_ROLE_ARN ALIBABA_CLOUD_OIDC_PROVIDER_ARN ALIBABA_CLOUD_OIDC_TOKEN_FILE",
}


@pytest.mark.parametrize("cloud", POD_VARIABLES)
def test_oidc_takes_what_the_cluster_puts_into_the_pods_environment(lab, monkeypatch, cloud):
    settings = KeyService(lab, lab.vendor(cloud)).backend("oidc")
    names = ("role_arn", "provider", "token_file")
    for variable, name in zip(POD_VARIABLES[cloud].split(), names, strict=True):
        monkeypatch.setenv(variable, settings["credentials"].pop(name))
    assert with_backend(lab, settings, Backend.list_buckets) == []


@pytest.mark.parametrize(("variable", "setting"), [(ROLE, {}), ("another-role", {"role": ROLE})])
def test_alibabas_variable_names_the_instances_role_unless_the_setting_does(
    lab, monkeypatch, variable, setting
):
    monkeypatch.setenv("ALIBABA_CLOUD_ECS_METADATA", variable)
    service = KeyService(lab, lab.vendor("oss"))
    assert with_backend(lab, service.backend("instance", **setting), Backend.list_buckets) == []
    assert service.requests == 2  # the token and the key, but not the role's name


@pytest.mark.parametrize("variable", ["IMDSV1_DISABLED", "IMDSV1_DISABLE"])
def test_alibabas_variable_forbids_asking_the_metadata_service_without_a_token(
    lab, monkeypatch, variable
):
    monkeypatch.setenv(f"ALIBABA_CLOUD_{variable}", "TRUE")
    hardened, plain = KeyService(lab, lab.vendor("oss")), KeyService(lab, lab.vendor("oss"))
    plain.hardened = False
    assert with_backend(lab, hardened.backend("instance"), Backend.list_buckets) == []
    cause = why_no_key(lab, plain.backend("instance"))
    assert f"no metadata token (status 404), and ALIBABA_CLOUD_{variable} forbids" in cause
    assert not plain.issued
    monkeypatch.setenv(f"ALIBABA_CLOUD_{variable}", "false")
    assert with_backend(lab, plain.backend("instance"), Backend.list_buckets) == []


@pytest.mark.parametrize("source", ["oidc", "assume_role"])
@pytest.mark.parametrize(
    ("cloud", "variable", "setting", "sent"),
    [
        ("oss", "from-the-pod", {}, "from-the-pod"),
        ("oss", "from-the-pod", {"session_name": "s3-gateway"}, "s3-gateway"),
        ("oss", "", {}, "s3-gateway"),
        ("cos", "from-the-pod", {}, "s3-gateway"),
    ],
)
def test_alibabas_variable_names_the_session_unless_the_setting_does(
    lab, monkeypatch, source, cloud, variable, setting, sent
):
    monkeypatch.setenv("ALIBABA_CLOUD_ROLE_SESSION_NAME", variable)
    service = KeyService(lab, lab.vendor(cloud))
    assert with_backend(lab, service.backend(source, **setting), Backend.list_buckets) == []
    assert service.session_names == [sent]

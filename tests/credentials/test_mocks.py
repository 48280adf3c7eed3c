"""The vendors' own credential libraries get keys from the mocks, and are refused by them."""

import certifi
import pytest
from alibabacloud_credentials import provider as alibaba
from alibabacloud_credentials.exceptions import CredentialException
from tencentcloud.common import credential as tencent
from tencentcloud.common.exception import TencentCloudSDKException

from tests.support.credential_sources import (
    PROVIDERS,
    ROLE_ARNS,
    SOURCES,
    URI_PATH,
    USER_KEY,
    USER_SECRET,
    KeyService,
)


def by_tencent(service, source, secret, ca_file):
    arn, endpoint = ROLE_ARNS["cos"], {"endpoint": service.address}
    if source == "instance":
        library = tencent.CVMRoleCredential()
        library._role_endpoint = library._role_endpoint.replace(
            "metadata.tencentyun.com", service.address
        )
        assert library._role_endpoint.startswith(service.url)
    elif source == "oidc":
        proof = PROVIDERS["cos"], service.token_file.read_text()
        library = tencent.OIDCRoleArnCredential("ap-beijing", *proof, arn, "test", **endpoint)
    else:
        library = tencent.STSAssumeRoleCredential(USER_KEY, secret, arn, "test", **endpoint)
    return library.get_credential_info()


def by_alibaba(service, source, secret, ca_file):
    role = {"role_arn": ROLE_ARNS["oss"], "sts_endpoint": service.address}
    if source == "instance":
        library = alibaba.EcsRamRoleCredentialsProvider(async_update_enabled=False)
        host = "_EcsRamRoleCredentialsProvider__metadata_service_host"
        assert hasattr(library, host)
        setattr(library, host, service.address)
    elif source == "uri":
        library = alibaba.URLCredentialsProvider(uri=service.url + URI_PATH)
    elif source == "oidc":
        library = alibaba.OIDCRoleArnCredentialsProvider(
            oidc_provider_arn=PROVIDERS["oss"], oidc_token_file_path=str(service.token_file), **role
        )
    else:
        library = alibaba.RamRoleArnCredentialsProvider(
            access_key_id=USER_KEY, access_key_secret=secret, **role
        )
    library._runtime_options.update(ca=ca_file, connectTimeout=30_000, readTimeout=30_000)
    key = library.get_credentials()
    return key.get_access_key_id(), key.get_access_key_secret(), key.get_security_token()


LIBRARIES = {"cos": by_tencent, "oss": by_alibaba}


@pytest.fixture
def service(lab, authority, monkeypatch, cloud, source):
    monkeypatch.setattr(certifi, "where", lambda: authority.file)
    tls = authority.context_for("127.0.0.1") if source in ("oidc", "assume_role") else None
    return KeyService(lab, lab.vendor(cloud), tls=tls)


@pytest.mark.parametrize(("cloud", "source"), SOURCES)
def test_the_vendors_library_gets_the_key_that_was_issued(service, authority, cloud, source):
    name, secret, token = LIBRARIES[cloud](service, source, USER_SECRET, authority.file)
    assert name == service.issued[-1]
    assert service.vendor.emulator.temporary_keys[name][:2] == (secret, token)


@pytest.mark.parametrize("cloud", LIBRARIES)
@pytest.mark.parametrize(("source", "code"), [("oidc", "Token"), ("assume_role", "Signature")])
def test_the_vendors_library_understands_a_refusal(service, authority, cloud, source, code):
    service.oidc_token = "another"
    with pytest.raises(
        (TencentCloudSDKException, CredentialException), match=rf"ode\W+[\w.]*{code}"
    ):
        LIBRARIES[cloud](service, source, "wrong", authority.file)
    assert not service.issued

"""Keys that come with a token and expire."""

import time

import oss2
import pytest
from qcloud_cos import CosServiceError

from gateway.emulator import EmulatorSettings, TemporaryKey


def put_with_cos(emulator, name, secret, token):
    try:
        emulator.cos_sdk(SecretId=name, SecretKey=secret, Token=token).put_object(
            emulator.bucket, b"", "k"
        )
    except CosServiceError as error:
        return error.get_status_code(), error.get_error_code()
    return "stored"


def put_with_oss(emulator, name, secret, token):
    try:
        emulator.oss_sdk(oss2.StsAuth(name, secret, token, "v4")).put_object("k", b"")
    except oss2.exceptions.OssError as error:
        return error.status, error.code
    return "stored"


@pytest.mark.parametrize(
    ("vendor", "put", "wrong_token", "expired"),
    [
        ("cos", put_with_cos, (403, "InvalidAccessKeyId"), (400, "ExpiredToken")),
        ("oss", put_with_oss, (403, "InvalidSecurityToken"), (403, "SecurityTokenExpired")),
    ],
)
def test_rotation(request, vendor, put, wrong_token, expired):
    emulator = request.getfixturevalue(vendor)
    keys = emulator.settings.temporary_keys
    keys["old"] = TemporaryKey("secret-1", "token-1", time.time() + 200)
    keys["new"] = TemporaryKey("secret-2", "token-2", time.time() + 3600)
    assert put(emulator, "old", "secret-1", "token-1") == "stored"
    assert put(emulator, "new", "secret-2", "token-1") == wrong_token
    assert put(emulator, "new", "secret-1", "token-2") == (403, "SignatureDoesNotMatch")
    emulator.settings.clock_offset = 200
    assert put(emulator, "old", "secret-1", "token-1") == expired
    assert put(emulator, "new", "secret-2", "token-2") == "stored"
    assert emulator.call("PUT", "with-the-fixed-key").status == 200


def test_jss_has_none(tmp_path):
    with pytest.raises(ValueError, match="JSS has no temporary keys"):
        EmulatorSettings("jss", tmp_path, "k", "s", temporary_keys={"t": TemporaryKey("s", "t", 0)})

"""Tencent Cloud: a CVM instance's role, and the token service (STS)."""

import hashlib
import hmac
import json
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gateway.config.access_keys import Credentials
from gateway.config.credentials import SourceSettings
from gateway.dialects.credential_sources.base import (
    CredentialSource,
    Dialogue,
    Proof,
    TemporaryCredentials,
    read_json,
    read_key_fields,
    refusal,
    section,
    unusable,
)

_JSON = "application/json"
_ALGORITHM = "TC3-HMAC-SHA256"
_SIGNED_HEADERS = "content-type;host"


def tc3_authorization(credentials: Credentials, host: str, body: bytes, now: int) -> str:
    headers = f"content-type:{_JSON}\nhost:{host}\n"
    request = "\n".join(["POST", "/", "", headers, _SIGNED_HEADERS, _sha256(body)])
    scope = f"{time.strftime('%Y-%m-%d', time.gmtime(now))}/sts/tc3_request"
    text = "\n".join([_ALGORITHM, str(now), scope, _sha256(request.encode())])
    digest = f"TC3{credentials.secret_key}".encode()
    for step in (*scope.split("/"), text):
        digest = hmac.digest(digest, step.encode(), "sha256")
    return (
        f"{_ALGORITHM} Credential={credentials.access_key}/{scope}, "
        f"SignedHeaders={_SIGNED_HEADERS}, Signature={digest.hex()}"
    )


def _sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _temporary_credentials(fields: Mapping[str, Any], expiry: object) -> TemporaryCredentials:
    credentials = read_key_fields(fields, "TmpSecretId", "TmpSecretKey", "Token")
    if not isinstance(expiry, int) or not 0 < expiry < 2**35:
        raise unusable("ExpiredTime")
    return TemporaryCredentials(credentials, expiry)


class InstanceRole(CredentialSource):
    is_local = True

    def _default_url(self) -> str:
        return "http://metadata.tencentyun.com"

    def dialogue(self, proof: Proof) -> Dialogue:
        reply = yield from self._ask_for_role("/latest/meta-data/cam/security-credentials/")
        document = read_json(reply)
        if reply.status != 200 or document.get("Code") != "Success":
            raise refusal(reply, document.get("Code"))
        return _temporary_credentials(document, document.get("ExpiredTime"))


class _TokenService(CredentialSource):
    def _default_url(self) -> str:
        return "https://sts.tencentcloudapi.com"

    def _call(
        self, action: str, fields: dict[str, str], now: int, credentials: Credentials | None
    ) -> Dialogue:
        session = {
            "RoleSessionName": self.settings.session_name,
            "DurationSeconds": self.settings.duration_seconds,
        }
        body = json.dumps(fields | session).encode()
        headers = {
            "content-type": _JSON,
            "x-tc-action": action,
            "x-tc-version": "2018-08-13",
            "x-tc-timestamp": str(now),
            "x-tc-region": self._region,
            "authorization": tc3_authorization(credentials, self.host, body, now)
            if credentials
            else "SKIP",
        }
        if credentials and credentials.security_token:
            headers["x-tc-token"] = credentials.security_token
        reply = yield self._question("POST", "/", headers, body)
        response = section(read_json(reply), "Response")
        if reply.status != 200 or "Error" in response:  # refusals have the status 200 too
            raise refusal(reply, section(response, "Error").get("Code"), response.get("RequestId"))
        return _temporary_credentials(section(response, "Credentials"), response.get("ExpiredTime"))


class Oidc(_TokenService):
    def __init__(
        self, settings: SourceSettings, region: str, environment: Mapping[str, str]
    ) -> None:
        super().__init__(settings, environment.get("TKE_REGION") or region, environment)
        self._role_arn = self._required("role_arn", "TKE_ROLE_ARN")
        self._provider = self._required("provider", "TKE_PROVIDER_ID")
        self.token_file = Path(self._required("token_file", "TKE_WEB_IDENTITY_TOKEN_FILE"))

    def dialogue(self, proof: Proof) -> Dialogue:
        fields = {
            "RoleArn": self._role_arn,
            "ProviderId": self._provider,
            "WebIdentityToken": proof.oidc_token,
        }
        return self._call("AssumeRoleWithWebIdentity", fields, proof.now, None)


class AssumeRole(_TokenService):
    def dialogue(self, proof: Proof) -> Dialogue:
        fields = {"RoleArn": self.settings.role_arn, "ExternalId": self.settings.external_id}
        given = {name: value for name, value in fields.items() if value}
        return self._call("AssumeRole", given, proof.now, proof.credentials)

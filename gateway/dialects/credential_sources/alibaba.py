"""Alibaba Cloud: an ECS instance's role, the token service (STS) and a credentials URI."""

import base64
import hmac
import re
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from gateway.config.access_keys import Credentials
from gateway.config.credentials import SESSION_NAME, SESSION_NAME_RULE, SourceSettings
from gateway.config.values import SettingError
from gateway.dialects.credential_sources.base import (
    CredentialSource,
    Dialogue,
    Proof,
    SourceError,
    TemporaryCredentials,
    first_line,
    read_json,
    read_key_fields,
    refusal,
    section,
    unusable,
)
from gateway.dialects.wire import Reply
from gateway.s3.request import escape

_METADATA_TOKEN = "x-aliyun-ecs-metadata-token"
# Alibaba's library reads the first spelling, and its manual gives both.
_DEMANDS_FOR_A_TOKEN = ("ALIBABA_CLOUD_IMDSV1_DISABLED", "ALIBABA_CLOUD_IMDSV1_DISABLE")
_FORM = {"content-type": "application/x-www-form-urlencoded"}


def rpc_signature(method: str, parameters: Mapping[str, str], secret_key: str) -> str:
    text = f"{method}&%2F&{escape(_encoded(parameters))}"
    return base64.b64encode(hmac.digest(f"{secret_key}&".encode(), text.encode(), "sha1")).decode()


def _encoded(parameters: Mapping[str, str]) -> str:
    return "&".join(f"{name}={escape(parameters[name])}" for name in sorted(parameters))


def _temporary_credentials(fields: Mapping[str, Any]) -> TemporaryCredentials:
    credentials = read_key_fields(fields, "AccessKeyId", "AccessKeySecret", "SecurityToken")
    try:
        expiry = datetime.fromisoformat(fields.get("Expiration", ""))
    except (TypeError, ValueError):
        raise unusable("Expiration") from None
    return TemporaryCredentials(
        credentials, expiry.replace(tzinfo=expiry.tzinfo or UTC).timestamp()
    )


def _read_flat(reply: Reply) -> TemporaryCredentials:
    document = read_json(reply)
    if reply.status != 200 or document.get("Code", "Success") != "Success":
        raise refusal(reply, document.get("Code"))
    return _temporary_credentials(document)


def _is_on(environment: Mapping[str, str], variable: str) -> bool:
    return environment.get(variable, "").lower() == "true"


class InstanceRole(CredentialSource):
    is_local = True

    def __init__(
        self, settings: SourceSettings, region: str, environment: Mapping[str, str]
    ) -> None:
        super().__init__(settings, region, environment)
        if _is_on(environment, variable := "ALIBABA_CLOUD_ECS_METADATA_DISABLED"):
            raise SettingError(f"cannot be instance while {variable} is true", "source")

    def _default_url(self) -> str:
        return "http://100.100.100.200"

    def dialogue(self, proof: Proof) -> Dialogue:
        # A hardened instance demands this token, and the others do without it.
        lifetime = {f"{_METADATA_TOKEN}-ttl-seconds": "21600"}
        question = self._question("PUT", "/latest/api/token", lifetime)
        demand = next(
            (name for name in _DEMANDS_FOR_A_TOKEN if _is_on(self._environment, name)), ""
        )
        reply = yield question._replace(is_optional=not demand)
        token = first_line(reply)
        if demand and not token:
            raise SourceError(
                f"no metadata token (status {reply.status}), and {demand} forbids going without"
            )
        headers = {_METADATA_TOKEN: token} if token else {}
        folder = "/latest/meta-data/ram/security-credentials/"
        role = self._variable("ALIBABA_CLOUD_ECS_METADATA")
        return _read_flat((yield from self._ask_for_role(folder, headers, role)))


class CredentialsUri(CredentialSource):
    is_local = True

    def _default_url(self) -> str:
        return self._required("url", "ALIBABA_CLOUD_CREDENTIALS_URI")

    def dialogue(self, proof: Proof) -> Dialogue:
        return _read_flat((yield self._question("GET", self.url.raw_path_qs)))


class _TokenService(CredentialSource):
    def __init__(
        self, settings: SourceSettings, region: str, environment: Mapping[str, str]
    ) -> None:
        super().__init__(settings, region, environment)
        self._session_name = settings.session_name
        variable = "ALIBABA_CLOUD_ROLE_SESSION_NAME"
        if "session_name" not in settings.model_fields_set and (name := self._variable(variable)):
            if not re.fullmatch(SESSION_NAME, name):
                cause = f"comes from {variable}, and must be {SESSION_NAME_RULE}"
                raise SettingError(cause, "session_name")
            self._session_name = name

    def _default_url(self) -> str:
        if not (region := self._environment.get("ALIBABA_CLOUD_STS_REGION")):
            return "https://sts.aliyuncs.com"
        in_vpc = _is_on(self._environment, "ALIBABA_CLOUD_VPC_ENDPOINT_ENABLED")
        return f"https://{'sts-vpc' if in_vpc else 'sts'}.{region}.aliyuncs.com"

    def _call(
        self, action: str, fields: dict[str, str], proof: Proof, credentials: Credentials | None
    ) -> Dialogue:
        query = {
            "Action": action,
            "Version": "2015-04-01",
            "Format": "JSON",
            "Timestamp": f"{datetime.fromtimestamp(proof.now, UTC):%Y-%m-%dT%H:%M:%SZ}",
        }
        form = fields | {
            "RoleSessionName": self._session_name,
            "DurationSeconds": str(self.settings.duration_seconds),
        }
        if credentials:
            query |= {
                "AccessKeyId": credentials.access_key,
                "SignatureMethod": "HMAC-SHA1",
                "SignatureVersion": "1.0",
                "SignatureNonce": proof.nonce,
            }
            if credentials.security_token:
                query["SecurityToken"] = credentials.security_token
            query["Signature"] = rpc_signature("POST", query | form, credentials.secret_key)
        reply = yield self._question("POST", f"/?{_encoded(query)}", _FORM, _encoded(form).encode())
        document = read_json(reply)
        if reply.status != 200:
            raise refusal(reply, document.get("Code"), document.get("RequestId"))
        return _temporary_credentials(section(document, "Credentials"))


class Oidc(_TokenService):
    def __init__(
        self, settings: SourceSettings, region: str, environment: Mapping[str, str]
    ) -> None:
        super().__init__(settings, region, environment)
        self._role_arn = self._required("role_arn", "ALIBABA_CLOUD_ROLE_ARN")
        self._provider = self._required("provider", "ALIBABA_CLOUD_OIDC_PROVIDER_ARN")
        self.token_file = Path(self._required("token_file", "ALIBABA_CLOUD_OIDC_TOKEN_FILE"))

    def dialogue(self, proof: Proof) -> Dialogue:
        fields = {
            "RoleArn": self._role_arn,
            "OIDCProviderArn": self._provider,
            "OIDCToken": proof.oidc_token,
        }
        return self._call("AssumeRoleWithOIDC", fields, proof, None)


class AssumeRole(_TokenService):
    def dialogue(self, proof: Proof) -> Dialogue:
        fields = {"RoleArn": self.settings.role_arn, "ExternalId": self.settings.external_id}
        given = {name: value for name, value in fields.items() if value}
        return self._call("AssumeRole", given, proof, proof.credentials)

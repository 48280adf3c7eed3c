"""Mocks of the services that hand out temporary credentials. They share no code with the gateway.

One mock plays all of a cloud's services, and the emulator accepts each key that it issues.
"""

import asyncio
import base64
import hashlib
import hmac
import json
import math
import secrets
import time
from contextlib import asynccontextmanager
from email.utils import formatdate
from urllib.parse import quote

from aiohttp import web

from gateway.emulator.settings import TemporaryKey
from gateway.server.lifecycle import address_of
from tests.support.stack import listen

SOURCES = [
    *(("cos", source) for source in ("instance", "oidc", "assume_role")),
    *(("oss", source) for source in ("instance", "oidc", "assume_role", "uri")),
]
ROLE = "gateway-role"
ROLE_ARNS = {"cos": f"qcs::cam::uin/1000:roleName/{ROLE}", "oss": f"acs:ram::1000:role/{ROLE}"}
PROVIDERS = {"cos": "cls-abc123", "oss": "acs:ram::1000:oidc-provider/ack-rrsa"}
# May assume the role and nothing else: no emulator knows it.
USER_KEY, USER_SECRET = "user-key", "user-secret-41b7"
URI_PATH = "/keys?ticket=ticket-secret-9c1e"


class Refused(Exception):
    """Holds the vendor's code."""


def require(condition, code):
    if not condition:
        raise Refused(code)


class KeyService:
    def __init__(self, lab, vendor, *, life=3600, tls=None):
        self.vendor, self.cloud, self.life = vendor, vendor.dialect, life
        self.issued = []  # access keys
        self.requests = 0
        self.session_names = []
        self.mishaps = []  # each answers one request for a key in the service's place
        self.is_down = False
        self.open = asyncio.Event()  # requests wait while it is clear
        self.open.set()
        self.hardened = True  # whether ECS's metadata service has and demands a token
        self.external_id = None
        self.token_file = lab.folder / f"token-{secrets.token_hex(4)}"
        self.rotate_oidc_token()
        self._metadata_token = secrets.token_hex(8)
        self._nonces = set()
        listener = listen()
        self.address = str(address_of(listener))
        self.url = f"{'https' if tls else 'http'}://{self.address}"
        lab.loop.enter(self._serving(listener, tls))

    def rotate_oidc_token(self):
        self.oidc_token = f"oidc-secret.{secrets.token_urlsafe(24)}"
        draft = self.token_file.with_suffix(".new")
        draft.write_text(self.oidc_token)
        draft.replace(self.token_file)

    def credentials(self, source, **more):
        role = {"role_arn": ROLE_ARNS[self.cloud]}
        own = {
            "instance": {},
            "oidc": role | {"provider": PROVIDERS[self.cloud], "token_file": str(self.token_file)},
            "assume_role": role,
            "uri": {"url": self.url + URI_PATH},
        }
        return {"source": source, "url": self.url, **own[source], **more}

    def backend(self, source, **more):
        """A backend's settings with this service as its source. `more` goes into `credentials`."""
        backend = self.vendor.backend(credentials=self.credentials(source, **more))
        del backend["access_key"], backend["secret_key"]
        if source == "assume_role" and "via" not in more:
            backend |= {"access_key": USER_KEY, "secret_key": USER_SECRET}
        return backend

    def expire_all(self):
        for name in self.issued:
            self._keys[name] = self._keys[name]._replace(expiry=0)

    @property
    def _keys(self):
        return self.vendor.emulator.temporary_keys

    @asynccontextmanager
    async def _serving(self, listener, tls):
        runner = web.ServerRunner(web.Server(self._handle), shutdown_timeout=0.1)
        await runner.setup()
        await web.SockSite(runner, listener, ssl_context=tls).start()
        try:
            yield
        finally:
            await runner.cleanup()

    async def _handle(self, request):
        self.requests += 1
        await self.open.wait()
        if self.is_down:
            return web.Response(status=503, text="down")
        if self.mishaps and request.method != "PUT":
            return self.mishaps.pop(0)(request)
        response = await (self._tencent if self.cloud == "cos" else self._alibaba)(request)
        response.headers["Date"] = formatdate(self.vendor.emulator.now(), usegmt=True)
        return response

    def _issue(self):
        name = f"STS.{secrets.token_hex(8)}"
        expiry = math.ceil(self.vendor.emulator.now() + self.life)
        secret, token = (f"tmp-secret+/{secrets.token_hex(size)}=" for size in (8, 300))
        self._keys[name] = TemporaryKey(secret, token, expiry)
        self.issued.append(name)
        if self.cloud == "cos":
            return {"TmpSecretId": name, "TmpSecretKey": secret, "Token": token}, expiry
        return {"AccessKeyId": name, "AccessKeySecret": secret, "SecurityToken": token}, expiry

    def _secret_of(self, access_key, token, code):
        user = TemporaryKey(USER_SECRET, None, math.inf)
        key = user if access_key == USER_KEY else self._keys.get(access_key)
        require(key and key.token == token and key.expiry > self.vendor.emulator.now(), code)
        return key.secret

    def _check_session(self, fields, code):
        require(fields.get("RoleArn") == ROLE_ARNS[self.cloud], code)
        require(fields.get("ExternalId") == self.external_id, code)
        require(fields.get("RoleSessionName"), "InvalidParameter")
        self.session_names.append(fields["RoleSessionName"])
        require(900 <= int(fields.get("DurationSeconds", 3600)) <= 43200, "InvalidParameter")

    async def _tencent(self, request):
        folder = "/latest/meta-data/cam/security-credentials/"
        if (request.method, request.path) == ("GET", folder):
            return web.Response(text=ROLE)
        if (request.method, request.path) == ("GET", folder + ROLE):
            fields, expiry = self._issue()
            ends = {"ExpiredTime": expiry, "Expiration": _iso(expiry)}
            return web.json_response({**fields, **ends, "Code": "Success"})
        if (request.method, request.path) != ("POST", "/"):
            return web.Response(status=404)
        try:
            self._check_tencent_call(request.headers, await request.read())
            fields, expiry = self._issue()
            answer = {"Credentials": fields, "ExpiredTime": expiry}
        except Refused as refusal:
            # Quotes the request, so that a test can see whether the text reaches a log.
            answer = {"Error": {"Code": str(refusal), "Message": await request.text()}}
        body = json.dumps({"Response": {**answer, "RequestId": "request-1"}}).encode()
        # With a charset after the type, Tencent's library would overlook an error.
        return web.Response(body=body, content_type="application/json")

    def _check_tencent_call(self, headers, body):
        require(headers.get("Content-Type") == "application/json", "InvalidParameter")
        require(headers.get("X-TC-Version") == "2018-08-13", "NoSuchVersion")
        require(headers.get("X-TC-Region"), "MissingParameter")
        stamp, fields = int(headers["X-TC-Timestamp"]), json.loads(body)
        require(abs(stamp - time.time()) <= 300, "AuthFailure.SignatureExpire")
        require(isinstance(fields.get("DurationSeconds"), int), "InvalidParameter")
        if headers.get("X-TC-Action") == "AssumeRoleWithWebIdentity":
            require(headers.get("Authorization") == "SKIP", "AuthFailure.InvalidAuthorization")
            shown = fields.get("ProviderId"), fields.get("WebIdentityToken")
            is_known = shown == (PROVIDERS["cos"], self.oidc_token)
            require(is_known, "InvalidParameter.WebIdentityTokenError")
        else:
            require(headers.get("X-TC-Action") == "AssumeRole", "InvalidAction")
            name = headers["Authorization"].partition("Credential=")[2].partition("/")[0]
            secret = self._secret_of(name, headers.get("X-TC-Token"), "AuthFailure.TokenFailure")
            expected = _tc3(name, secret, stamp, headers["Host"], body)
            require(headers["Authorization"] == expected, "AuthFailure.SignatureFailure")
        self._check_session(fields, "ResourceNotFound.RoleNotFound")

    async def _alibaba(self, request):
        if request.path.startswith("/latest/"):
            return self._ecs_metadata(request)
        if (request.method, request.path_qs) == ("GET", URI_PATH):
            return web.json_response({**self._alibaba_key(), "Code": "Success"})
        if request.path != "/":
            return web.Response(status=404)
        fields = {**request.query, **await request.post()}
        try:
            self._check_alibaba_call(request.method, dict(fields))
        except Refused as refusal:
            error = {"Code": str(refusal), "Message": str(fields), "RequestId": "request-1"}
            return web.json_response(error, status=400)
        return web.json_response({"Credentials": self._alibaba_key(), "RequestId": "request-1"})

    def _alibaba_key(self):
        fields, expiry = self._issue()
        return {**fields, "Expiration": _iso(expiry)}

    def _ecs_metadata(self, request):
        folder, header = (
            "/latest/meta-data/ram/security-credentials/",
            "X-aliyun-ecs-metadata-token",
        )
        if self.hardened and (request.method, request.path) == ("PUT", "/latest/api/token"):
            if not 1 <= int(request.headers.get(f"{header}-ttl-seconds", 0)) <= 21600:
                return web.Response(status=400)
            return web.Response(text=self._metadata_token)
        if request.headers.get(header) != (self._metadata_token if self.hardened else None):
            return web.Response(status=403)
        if (request.method, request.path) == ("GET", folder):
            return web.Response(text=ROLE)
        if (request.method, request.path) == ("GET", folder + ROLE):
            return web.json_response({**self._alibaba_key(), "Code": "Success"})
        return web.Response(status=404, text="missing")

    def _check_alibaba_call(self, method, fields):
        require((fields.get("Version"), fields.get("Format")) == ("2015-04-01", "JSON"), "Invalid")
        now = time.time()
        is_recent = _iso(now - 900) < fields.get("Timestamp", "") < _iso(now + 900)
        require(is_recent, "InvalidTimeStamp.Expired")
        if fields.get("Action") == "AssumeRoleWithOIDC":
            shown = fields.get("OIDCProviderArn"), fields.get("OIDCToken")
            is_known = shown == (PROVIDERS["oss"], self.oidc_token)
            require(is_known, "AuthenticationFail.OIDCToken.Invalid")
        else:
            require(fields.get("Action") == "AssumeRole", "InvalidAction.NotFound")
            scheme = fields.get("SignatureMethod"), fields.get("SignatureVersion")
            require(scheme == ("HMAC-SHA1", "1.0"), "IncompleteSignature")
            require(fields["SignatureNonce"] not in self._nonces, "SignatureNonceUsed")
            self._nonces.add(fields["SignatureNonce"])
            name, token = fields["AccessKeyId"], fields.get("SecurityToken")
            secret = self._secret_of(name, token, "InvalidAccessKeyId.NotFound")
            signature = fields.pop("Signature")
            require(signature == _rpc_signature(method, fields, secret), "SignatureDoesNotMatch")
        self._check_session(fields, "EntityNotExist.Role")


def _iso(seconds):
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(seconds))


def _tc3(name, secret, stamp, host, body):
    day = _iso(stamp)[:10]
    canonical = (
        f"POST\n/\n\ncontent-type:application/json\nhost:{host}\n\ncontent-type;host\n"
        f"{hashlib.sha256(body).hexdigest()}"
    )
    hashed = hashlib.sha256(canonical.encode()).hexdigest()
    key = hmac.digest(b"TC3" + secret.encode(), day.encode(), "sha256")
    key = hmac.digest(hmac.digest(key, b"sts", "sha256"), b"tc3_request", "sha256")
    text = f"TC3-HMAC-SHA256\n{stamp}\n{day}/sts/tc3_request\n{hashed}"
    return (
        f"TC3-HMAC-SHA256 Credential={name}/{day}/sts/tc3_request, SignedHeaders=content-type;host"
        f", Signature={hmac.digest(key, text.encode(), 'sha256').hex()}"
    )


def _rpc_signature(method, fields, secret):
    pairs = "&".join(f"{name}={quote(value, safe='')}" for name, value in sorted(fields.items()))
    text = f"{method}&%2F&{quote(pairs, safe='')}"
    return base64.b64encode(hmac.digest(f"{secret}&".encode(), text.encode(), "sha1")).decode()

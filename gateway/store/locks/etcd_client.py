"""Calls to etcd's v3 API in its JSON form: fail-over, TLS and logging in."""

import asyncio
import json
import os
import ssl
from contextlib import suppress
from typing import Any

import aiohttp

from gateway import clock
from gateway.config.locks import EtcdSettings
from gateway.config.values import SettingError
from gateway.store.locks.base import LockStoreDown
from gateway.text import decode_text
from gateway.tls import upstream_context

Json = dict[str, Any]

ATTEMPT_SECONDS = 2.0  # a little more than etcd takes to elect a leader
CALL_SECONDS = 5.0  # no attempt starts later than this
_TOKEN_FAULTS = ("invalid auth token", "revision of auth store is old", "user name is empty")


class LeaseGone(LockStoreDown):
    """The request named a lease that has lapsed or been revoked."""


class _Failed(Exception):
    """One attempt, which may or may not have taken effect."""


def tls_context(settings: EtcdSettings) -> ssl.SSLContext | None:
    if not any(endpoint.startswith("https:") for endpoint in settings.endpoints):
        return None
    ca_file = settings.ca_file
    context = upstream_context(ca_file) if ca_file else ssl.create_default_context()
    if settings.cert_file:
        try:
            # The empty password keeps OpenSSL from prompting for an encrypted key.
            context.load_cert_chain(settings.cert_file, settings.key_file, password="")
        except OSError as error:
            cause = "not usable PEM" if isinstance(error, ssl.SSLError) else error.strerror
            raise SettingError(f"cannot load it with key_file: {cause}", "cert_file") from None
    return context


def read_password(settings: EtcdSettings) -> str:
    path = settings.password_file
    if path is None:
        return settings.password.get_secret_value() if settings.password else ""
    try:
        password = decode_text(path.read_bytes()).strip()
    except OSError as error:
        raise SettingError(f"cannot read the file: {error.strerror}", "password_file") from None
    except UnicodeError:
        raise SettingError("the file is not text", "password_file") from None
    if not password:
        raise SettingError("the file is empty", "password_file")
    return password


def _foreign_reply(status: int) -> str:
    text = f"HTTP {status}, and not a reply of etcd's v3 JSON API"
    return f"{text}, which needs etcd's enable-grpc-gateway" if status == 404 else text


class EtcdClient:
    def __init__(self, settings: EtcdSettings) -> None:
        self._settings = settings
        self._tls_versions = self._read_tls_versions()
        self._tls = tls_context(settings)
        self._password = read_password(settings)
        self._token: str | None = None  # empty if etcd asks for none
        self._logging_in = asyncio.Lock()
        self._preferred = 0
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=256), cookie_jar=aiohttp.DummyCookieJar()
        )

    async def call(self, method: str, request: Json) -> Json:
        """The request may be carried out more than once, and even after this has returned."""
        endpoints, first = self._settings.endpoints, self._preferred
        deadline = clock.now() + CALL_SECONDS
        causes: dict[str, str] = {}
        for attempt in range(2 * len(endpoints)):
            index = (first + attempt) % len(endpoints)
            try:
                async with asyncio.timeout(ATTEMPT_SECONDS):
                    return await self._attempt(endpoints[index], method, request)
            except (_Failed, aiohttp.ClientError, OSError) as error:
                causes[endpoints[index]] = self._describe(error)
            if self._preferred == index:
                self._preferred = (index + 1) % len(endpoints)
            self._reload_tls()
            if clock.now() >= deadline:
                break
        raise LockStoreDown("; ".join(f"etcd at {url}: {cause}" for url, cause in causes.items()))

    async def close(self) -> None:
        await self._session.close()

    async def _attempt(self, endpoint: str, method: str, request: Json) -> Json:
        token = await self._log_in(endpoint)
        try:
            return await self._post(endpoint, method, request, token)
        except _Failed as error:
            if not self._settings.user or not any(each in str(error) for each in _TOKEN_FAULTS):
                raise
        if self._token == token:
            self._token = None
        return await self._post(endpoint, method, request, await self._log_in(endpoint))

    async def _log_in(self, endpoint: str) -> str:
        if not self._settings.user:
            return ""
        async with self._logging_in:
            if self._token is None:
                with suppress(SettingError):  # in mid-rotation: the last one may still do
                    self._password = read_password(self._settings)
                login = {"name": self._settings.user, "password": self._password}
                try:
                    reply = await self._post(endpoint, "auth/authenticate", login, "")
                except _Failed as error:
                    # So that gateways can get their password before etcd starts to ask for it.
                    if "authentication is not enabled" not in str(error):
                        raise
                    reply = {}
                self._token = str(reply.get("token", ""))
            return self._token

    async def _post(self, endpoint: str, method: str, request: Json, token: str) -> Json:
        async with self._session.post(
            f"{endpoint}/v3/{method}",
            json=request,
            headers={"Authorization": token} if token else None,
            ssl=self._tls or True,
            allow_redirects=False,
        ) as response:
            body = await response.read()
        try:
            reply = json.loads(body)
        except ValueError:
            reply = None
        if not isinstance(reply, dict):
            if body.startswith(b"CommonName"):
                raise _Failed("with users enabled, the client certificate must have no common name")
            raise _Failed(_foreign_reply(response.status))
        # A streaming method wraps its reply, and its error too.
        reply = reply.get("result", reply)
        if response.status == 200 and isinstance(reply, dict) and "header" in reply:
            return reply
        fault = reply.get("error", reply) if isinstance(reply, dict) else None
        message = fault.get("message") if isinstance(fault, dict) else fault
        if "requested lease not found" in str(message):
            raise LeaseGone("etcd no longer has the lease")
        raise _Failed(message or _foreign_reply(response.status))

    def _describe(self, error: Exception) -> str:
        if isinstance(error, _Failed):
            text = str(error)
            for secret in filter(None, (self._password, self._token)):
                text = text.replace(secret, "...")
            return text[:200]
        if isinstance(error, TimeoutError):
            return f"no answer in {ATTEMPT_SECONDS:g} s"
        if isinstance(error, aiohttp.ClientConnectorCertificateError):
            cause = getattr(error.certificate_error, "verify_message", "")
            return f"its certificate is not trusted: {cause}"
        if isinstance(error, OSError) and error.strerror:
            return error.strerror
        # aiohttp's own texts can quote headers.
        return f"the connection broke ({type(error).__name__})"

    def _read_tls_versions(self) -> list[int]:
        paths = (self._settings.ca_file, self._settings.cert_file, self._settings.key_file)
        try:
            return [os.stat(path).st_mtime_ns for path in paths if path]
        except OSError:
            return []

    def _reload_tls(self) -> None:
        """Picks up renewed certificates when the old ones stop working."""
        if (versions := self._read_tls_versions()) != self._tls_versions:
            with suppress(SettingError):  # in mid-rotation: the next failure tries again
                self._tls = tls_context(self._settings)
                self._tls_versions = versions

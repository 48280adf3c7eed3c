"""One try at getting temporary credentials from a backend's source."""

import asyncio
import os
import time
import uuid
from typing import NamedTuple

from gateway.config.access_keys import Credentials, read_credentials, read_secret_file
from gateway.config.schema import BackendSettings
from gateway.config.values import SettingError
from gateway.dialects.credential_sources import make_credential_sources
from gateway.dialects.credential_sources.base import (
    NO_REPLY,
    CredentialSource,
    Proof,
    Question,
    SourceError,
    TemporaryCredentials,
)
from gateway.dialects.faults import VendorError
from gateway.dialects.wire import Reply
from gateway.s3.dates import parse_date
from gateway.upstream.pool import Pool

_REPLY_SECONDS = 10
_OPTIONAL_SECONDS = 2
# Below this, a Date header's whole seconds and its delay say more than the clocks do.
_NOTABLE_SKEW_SECONDS = 10


class Fetched(NamedTuple):
    credentials: Credentials
    seconds_left: float


class CredentialFetcher:
    def __init__(self, settings: BackendSettings) -> None:
        self._settings = settings
        self._sources = make_credential_sources(settings, os.environ)

    async def fetch(self) -> Fetched:
        try:
            fetched = Fetched(read_credentials(self._settings), 0)
        except SettingError as error:
            raise SourceError(str(error)) from None
        for source in self._sources:
            try:
                fetched = await self._fetch_from(source, fetched.credentials)
            except (SourceError, SettingError) as error:
                raise SourceError(f"{source.settings.source} at {source.host}: {error}") from None
        return fetched

    async def _fetch_from(self, source: CredentialSource, credentials: Credentials) -> Fetched:
        # Kubernetes replaces the file before the token in it expires.
        token = read_secret_file(source.token_file, "token_file") if source.token_file else ""
        dialogue = source.dialogue(Proof(credentials, token, int(time.time()), uuid.uuid4().hex))
        route = {
            "connect_to": source.settings.connect_to,
            "ca_file": source.settings.ca_file,
            "proxy": None if source.is_local else self._settings.proxy,
        }
        pool = Pool(self._settings.model_copy(update=route), source.url.scheme)
        try:
            question = next(dialogue)
            while True:
                reply = await self._ask(pool, question)
                try:
                    question = dialogue.send(reply)
                except StopIteration as end:
                    return _with_life(end.value, reply)
        finally:
            await pool.close()

    async def _ask(self, pool: Pool, question: Question) -> Reply:
        seconds = self._settings.connect_timeout_seconds + _REPLY_SECONDS
        try:
            async with asyncio.timeout(_OPTIONAL_SECONDS if question.is_optional else seconds):
                response = await pool.exchange(question.request, question.body, _REPLY_SECONDS)
                try:
                    return Reply(response.status, response.headers, await response.read_all())
                finally:
                    response.release()
        except TimeoutError:
            cause = "timeout"
        except VendorError as error:
            cause = f"{error.fault}: {error.cause}"
        if question.is_optional:
            return NO_REPLY
        raise SourceError(f"no reply ({cause})")


def _with_life(temporary: TemporaryCredentials, reply: Reply) -> Fetched:
    now, date = time.time(), parse_date(reply.headers.get("date", ""))
    if date is not None and abs(date - now) > _NOTABLE_SKEW_SECONDS:
        now = date
    if temporary.expiry <= now:
        raise SourceError("the key that it gave has expired")
    return Fetched(temporary.credentials, temporary.expiry - now)

"""TLS contexts for the listener and for vendors."""

import ssl
import time
from pathlib import Path

from gateway import logs
from gateway.config.keys import RECHECK_SECONDS
from gateway.config.schema import TlsSettings
from gateway.config.values import SettingError


def upstream_context(ca_file: Path) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise SettingError(f"cannot load {ca_file}: {_cause(error)}", "ca_file") from None


def listener_context(settings: TlsSettings) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        # The empty password keeps OpenSSL from prompting for an encrypted key.
        context.load_cert_chain(settings.cert_file, settings.key_file, password="")
    except OSError as error:
        raise SettingError(f"cannot load cert_file and key_file: {_cause(error)}") from None
    return context


class RenewingContext:
    """The listener's context, made anew when the certificate's files change."""

    def __init__(self, settings: TlsSettings) -> None:
        self._settings = settings
        self._files = self._read_files()
        self._context = listener_context(settings)
        self._checked = time.monotonic()

    def current(self) -> ssl.SSLContext:
        if time.monotonic() - self._checked >= RECHECK_SECONDS:
            self._checked = time.monotonic()
            if (files := self._read_files()) != self._files:
                self._files = files
                try:
                    self._context = listener_context(self._settings)
                except SettingError as error:
                    cause = str(error)
                    logs.warning("certificate_unreadable", cause=cause, action="keeping the last")
        return self._context

    def _read_files(self) -> tuple[bytes, bytes] | None:
        try:
            return self._settings.cert_file.read_bytes(), self._settings.key_file.read_bytes()
        except OSError:
            return None


def _cause(error: OSError) -> str:
    return "not usable PEM" if isinstance(error, ssl.SSLError) else str(error.strerror)

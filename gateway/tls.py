"""TLS contexts for the listener and for vendors."""

import calendar
import ssl
import time
from base64 import b64decode
from pathlib import Path

from gateway import logs, metrics
from gateway.config.access_keys import RECHECK_SECONDS
from gateway.config.schema import TlsSettings
from gateway.config.values import SettingError


def upstream_context(ca_file: Path) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise SettingError(f"cannot load ca_file: {_cause(error)}", "ca_file") from None


def listener_context(settings: TlsSettings) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        # The empty password keeps OpenSSL from prompting for an encrypted key.
        context.load_cert_chain(settings.cert_file, settings.key_file, password="")
    except OSError as error:
        raise SettingError(f"cannot load cert_file and key_file: {_cause(error)}") from None
    return context


def certificate_expiry(pem: bytes) -> float | None:
    """Of the first certificate. `ssl` shows a date only for a peer's or an authority's."""
    body = pem.partition(b"-----BEGIN CERTIFICATE-----")[2].partition(b"-----END")[0]
    try:
        [certificate, *_] = _der_items(b64decode(body))
        fields = _der_items(_der_items(certificate[1])[0][1])
        # An optional version, then the serial number, the algorithm, the issuer and the validity.
        _, (tag, text) = _der_items(fields[4 if fields[0][0] == 0xA0 else 3][1])
        form = "%y%m%d%H%M%SZ" if tag == 0x17 else "%Y%m%d%H%M%SZ"
        return calendar.timegm(time.strptime(text.decode(), form))
    except (ValueError, IndexError):
        return None


def _der_items(data: bytes) -> list[tuple[int, bytes]]:
    """The tag and content of each item."""
    items = []
    while data:
        start, size = 2, data[1]
        if size > 0x7F:  # it counts the bytes of the true size
            start += size & 0x7F
            size = int.from_bytes(data[2:start])
        items.append((data[0], data[start : start + size]))
        data = data[start + size :]
    return items


class RenewingContext:
    """The listener's context, made anew when the certificate's files change."""

    def __init__(self, settings: TlsSettings) -> None:
        self._settings = settings
        self._files = self._read_files()
        self._context = listener_context(settings)
        self._checked = time.monotonic()
        self._export_expiry()

    def current(self) -> ssl.SSLContext:
        if time.monotonic() - self._checked >= RECHECK_SECONDS:
            self._checked = time.monotonic()
            if (files := self._read_files()) != self._files:
                self._files = files
                try:
                    self._context = listener_context(self._settings)
                    self._export_expiry()
                except SettingError as error:
                    cause = str(error)
                    logs.warning("certificate_unreadable", cause=cause, action="keeping the last")
        return self._context

    def _export_expiry(self) -> None:
        if self._files and (expiry := certificate_expiry(self._files[0])):
            metrics.certificate_expiry("listener").set(expiry)

    def _read_files(self) -> tuple[bytes, bytes] | None:
        try:
            return self._settings.cert_file.read_bytes(), self._settings.key_file.read_bytes()
        except OSError:
            return None


def _cause(error: OSError) -> str:
    return "not usable PEM" if isinstance(error, ssl.SSLError) else str(error.strerror)

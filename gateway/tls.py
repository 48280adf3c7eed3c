"""TLS contexts for the listener and for vendors."""

import ssl
from pathlib import Path

from gateway.config.schema import SettingError, TlsSettings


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


def _cause(error: OSError) -> str:
    return "not usable PEM" if isinstance(error, ssl.SSLError) else str(error.strerror)

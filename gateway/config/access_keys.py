"""Access keys given in the settings, or in files that are read again when they change."""

import time
from dataclasses import dataclass, field
from pathlib import Path

from gateway import logs
from gateway.config.schema import AccessKeySettings
from gateway.config.values import SettingError
from gateway.text import decode_text

RECHECK_SECONDS = 1.0
_PARTS = ("access_key", "secret_key", "security_token")


@dataclass(frozen=True, slots=True)
class Credentials:
    access_key: str
    secret_key: str = field(repr=False)
    security_token: str = field(default="", repr=False)


def read_credentials(settings: AccessKeySettings) -> Credentials:
    def read_each() -> Credentials:
        return Credentials(*(_read(settings, name) for name in _PARTS))

    # A Secret may be swapped between two of its files, which would pair old with new.
    first, second = read_each(), read_each()
    return first if first == second else read_each()


def _read(settings: AccessKeySettings, name: str) -> str:
    if path := getattr(settings, f"{name}_file", None):
        return read_secret_file(path, f"{name}_file")
    given = getattr(settings, name, None)
    return "" if given is None else _one_line(given.get_secret_value(), "", name)


def read_secret_file(path: Path, setting: str) -> str:
    """Its errors never quote `path`, which may be the secret itself under the wrong setting."""
    file = f"the file that {setting} names"
    try:
        text = decode_text(path.read_bytes())
    except OSError as error:
        raise SettingError(f"cannot read {file}: {error.strerror}", setting) from None
    except UnicodeError:
        raise SettingError(f"{file} is not UTF-8 or UTF-16 text", setting) from None
    except ValueError:
        raise SettingError(f"the name of {file} holds a NUL", setting) from None
    return _one_line(text, f"{file} ", setting)


def _one_line(text: str, subject: str, setting: str) -> str:
    text = text.strip()
    if not text or not text.isprintable():
        raise SettingError(f"{subject}must be one line of text, and not empty", setting)
    return text


class RotatingCredentials:
    def __init__(self, settings: AccessKeySettings) -> None:
        self._settings = settings
        self._credentials = read_credentials(settings)
        self._from_files = any(name.endswith("_file") and value for name, value in settings)
        self._checked = time.monotonic()
        self._failing = False

    def current(self) -> Credentials:
        if self._from_files and time.monotonic() - self._checked >= RECHECK_SECONDS:
            self._checked = time.monotonic()
            try:
                self._credentials = read_credentials(self._settings)
                self._failing = False
            except SettingError as error:
                # A file is briefly missing or empty while it is replaced.
                if not self._failing:
                    # It has been read before, so it is a path and no secret.
                    cause = f"{getattr(self._settings, str(error.path[0]))}: {error}"
                    logs.warning("key_file_unreadable", cause=cause, action="keeping the last")
                self._failing = True
        return self._credentials

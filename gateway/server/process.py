"""Process-wide set-up for serving."""

import resource
from contextlib import suppress

from gateway import logs
from gateway.config.schema import Settings


def prepare_process(settings: Settings) -> None:
    logs.configure(settings.log.format, settings.log.level)
    allow_many_files()


def allow_many_files() -> None:
    """Each request holds two sockets, and the usual soft limit is 1,024 files."""
    _, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))

"""Taking up new settings while requests run."""

import asyncio
import signal
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path

from gateway import health, logs, metrics
from gateway.config.document import FIXED_ENVIRONMENT, ConfigError, Unset
from gateway.config.schema import Settings
from gateway.config.values import SettingError
from gateway.config.weak_secrets import log_weak_secrets
from gateway.dialects.faults import Fault
from gateway.operations.damaged_downloads import DamagedDownloads
from gateway.server.changes import backends_that_leave_records, changes_between
from gateway.server.front import Front
from gateway.server.settings import load_settings
from gateway.store.backend.backend import Backend
from gateway.store.backend.bucket import Bucket
from gateway.store.buckets.catalog import Catalog
from gateway.store.records.sweep import sweep_forever
from gateway.upstream import Purpose

# Sockets and processes are set up by these, and a lock store cannot be swapped under its holders.
FIXED_AT_START = ("listen", "admin_listen", "tls", "workers", "locks", "shutdown")
_RETIRE_CHECK_SECONDS = 1

_Apply = Callable[[Settings | None], Awaitable[bool]]


async def reload_on_hangup(path: Path | None, running: Settings, apply: _Apply) -> None:
    """Runs for ever. `apply` is given None for a file that is not usable."""
    asked, loop = asyncio.Event(), asyncio.get_running_loop()
    # Not the loop's own handler, which leaves the signal deadly once the loop has closed.
    signal.signal(signal.SIGHUP, lambda *_: loop.call_soon_threadsafe(asked.set))
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])  # one may wait from the start
    try:
        while True:
            await asked.wait()
            asked.clear()
            if path:
                running = await _reload(path, running, apply)
            else:
                logs.warning("reload_ignored", cause="the gateway was started without a file")
    finally:
        signal.signal(signal.SIGHUP, signal.SIG_IGN)


async def _reload(path: Path, running: Settings, apply: _Apply) -> Settings:
    """Returns the settings that are in use afterwards."""
    try:
        settings = await asyncio.to_thread(load_settings, path)
    except Exception as error:
        cause = str(error) if isinstance(error, ConfigError) else type(error).__name__
        _log_failure(f"{cause}. {FIXED_ENVIRONMENT}" if isinstance(error, Unset) else cause)
        await apply(None)
        return running
    fixed = {name: getattr(running, name) for name in FIXED_AT_START}
    if changed := [name for name in fixed if getattr(settings, name) != fixed[name]]:
        logs.warning("reload_needs_restart", settings=", ".join(changed))
    logs.configure(settings.log.format, settings.log.level)
    settings = settings.model_copy(update=fixed)
    if not await apply(settings):
        return running
    health.reloads.note_answer()
    logs.info("reloaded", changed=", ".join(changes_between(running, settings)) or "nothing")
    for backend in backends_that_leave_records(running, settings):
        action = "run s3-gateway check, which says how to move them"
        logs.warning("records_left_behind", backend=backend, action=action)
    log_weak_secrets(settings)
    return settings


def _log_failure(cause: str) -> None:
    health.reloads.note_trouble()
    logs.error("reload_failed", cause=cause, action="keeping the old settings")


class LiveSettings:
    """One process's front, with the backends and sweeps that its current settings call for."""

    def __init__(
        self, settings: Settings, *, is_first_worker: bool, damaged: DamagedDownloads | None = None
    ) -> None:
        self.front = Front(settings, Catalog(settings), damaged or DamagedDownloads())
        self._is_first_worker = is_first_worker
        self._sweepers: dict[Backend, asyncio.Task[None]] = {}
        self._retiring: dict[Backend, asyncio.Task[None]] = {}
        self._follow(settings, self.front.service.catalog)

    async def apply(self, settings: Settings | None) -> bool:
        is_applied = settings is not None and self._switch_to(settings)
        metrics.settings_stale.set(not is_applied)
        if self._is_first_worker:
            metrics.reloads("applied" if is_applied else "failed").inc()
        return is_applied

    def stop_sweeping(self) -> None:
        self._is_first_worker = False
        for sweeper in self._sweepers.values():
            sweeper.cancel()

    async def finish_chores(self) -> None:
        for backend in [*self._retiring, *self.front.service.catalog.backends.values()]:
            await backend.chores.wait_until_done()

    async def close(self) -> None:
        for backend, task in list(self._retiring.items()):
            task.cancel()
            await backend.close()
        await self.front.service.catalog.close()

    def _switch_to(self, settings: Settings) -> bool:
        old = self.front.service.catalog
        try:
            catalog = Catalog(settings, old)
        except SettingError as error:  # a key file has gone since the settings were checked
            _log_failure(str(error))
            return False
        logs.configure(settings.log.format, settings.log.level)
        self.front.use(settings, catalog)
        for backend in set(old.backends.values()) - set(catalog.backends.values()):
            metrics.requests_limit(backend.name).set(0)
            self._retiring[backend] = asyncio.create_task(self._retire(backend))
            if sweeper := self._sweepers.pop(backend, None):
                sweeper.cancel()
        self._follow(settings, catalog)
        return True

    async def _writable_buckets(self, backend: Backend) -> list[Bucket]:
        return await self.front.service.catalog.writable_buckets(backend)

    def _follow(self, settings: Settings, catalog: Catalog) -> None:
        for backend in catalog.backends.values():
            metrics.announce_backend(backend.name, map(str, Fault), map(str, Purpose))
            metrics.requests_limit(backend.name).set(settings.limits.max_requests)
            sweeps = self._is_first_worker and backend.settings.records.enabled
            if sweeps and backend not in self._sweepers:
                sweep = sweep_forever(backend, partial(self._writable_buckets, backend))
                self._sweepers[backend] = asyncio.create_task(sweep)

    async def _retire(self, backend: Backend) -> None:
        while any(backend in each.backends.values() for each in self.front.catalogs_in_use()):
            await asyncio.sleep(_RETIRE_CHECK_SECONDS)
        await backend.chores.wait_until_done()
        await backend.close()
        del self._retiring[backend]

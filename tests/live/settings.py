"""From the user's settings to those of a private gateway, which shares only their backend."""

import secrets
from dataclasses import dataclass
from pathlib import Path

from gateway.config.access_keys import Credentials
from gateway.config.document import ConfigError
from gateway.config.schema import ClientSettings, Settings, ShutdownSettings
from gateway.names import BUCKET_NAME
from gateway.server.settings import load_settings


@dataclass(frozen=True)
class Plan:
    settings: Settings
    bucket: str  # as clients name it
    prefix: str
    client: Credentials
    folder: Path  # for the run's own files

    @property
    def backend(self):
        [backend] = self.settings.backends.values()
        return backend


def plan_run(config, bucket, folder):
    if not BUCKET_NAME.fullmatch(bucket):
        raise ConfigError("BUCKET must be a bucket's name in lower case, with no s3:// or prefix")
    theirs = load_settings(config)
    route = theirs.buckets.get(bucket)
    backend = route.backend if route else theirs.default_backend
    if backend is None:
        served = ", ".join(theirs.buckets)
        raise ConfigError(f"{config}: serves no bucket {bucket}; it has: {served}")

    prefix = f"s3-gateway-live-{secrets.token_hex(8)}/"
    client = Credentials(f"live-{secrets.token_hex(8)}", secrets.token_hex(20))
    grant = ClientSettings(
        access_key=client.access_key,
        secret_key=client.secret_key,
        buckets={f"{bucket}/{prefix}": "write"},
    )
    # Nobody else writes under the prefix, so locks of the run's own are as good as theirs.
    own_locks = {"file": folder / "locks", "etcd": None}
    # Whatever is not named here has its default: no TLS, no domain, no admin port, one worker.
    settings = Settings(
        clients=[grant],
        backends={backend: theirs.backends[backend]},
        buckets={name: each for name, each in theirs.buckets.items() if each.backend == backend},
        default_backend=backend if backend == theirs.default_backend else None,
        locks=theirs.locks and theirs.locks.model_copy(update=own_locks),
        complete=theirs.complete,
        limits=theirs.limits,
        # A write that was broken off could land after the clean-up.
        shutdown=ShutdownSettings(drain_seconds=theirs.complete.timeout_seconds),
    )
    return Plan(settings, bucket, prefix, client, folder)

"""What every group of measurements is given."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from bench import servers
from bench.release import RELEASE, check_out
from bench.servers import Server

EARLIER = "_release"
Figures = dict[str, float]
Rounds = Iterator[Figures]


@dataclass
class Rig:
    folder: Path
    exits: ExitStack
    seconds: float
    rounds: int
    dialects: list[str]
    profile: Path | None

    @cached_property
    def static(self) -> Server:
        return self.exits.enter_context(servers.static_upstream(self.folder, "64m"))

    @cached_property
    def scripted(self) -> Server:
        return self.exits.enter_context(servers.scripted_upstream(self.folder))

    @cached_property
    def remembering(self) -> Server:
        return self.exits.enter_context(servers.memory_upstream(self.folder))

    @cached_property
    def release(self) -> Path:
        checkout = Path(tempfile.mkdtemp(dir=self.folder))
        check_out(RELEASE, checkout)
        return checkout

    @property
    def gateways(self) -> list[str]:
        """Today's on each dialect, and after each that of the earlier release."""
        endings = [""] if self.profile else ["", EARLIER]
        return [dialect + ending for dialect in self.dialects for ending in endings]

    def proxy(self, name: str, upstream: Server) -> servers.Started:
        """`name` is nginx, rclone, or one of `gateways`."""
        if other := {"nginx": servers.nginx_relay, "rclone": servers.rclone}.get(name):
            return other(self.folder, upstream)
        if name.endswith(EARLIER):
            dialect = name.removesuffix(EARLIER)
            return servers.gateway(self.folder, upstream, dialect, source=self.release)
        return servers.gateway(self.folder, upstream, name, profile=self.profile)

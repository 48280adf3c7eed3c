"""What every group of measurements is given."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from bench import servers
from bench.servers import Server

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

    def proxy(self, name: str, upstream: Server) -> servers.Started:
        """`name` is nginx, rclone, or the dialect of a gateway."""
        if other := {"nginx": servers.nginx_relay, "rclone": servers.rclone}.get(name):
            return other(self.folder, upstream)
        return servers.gateway(self.folder, upstream, name, profile=self.profile)

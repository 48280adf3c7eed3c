"""The quiet client: a steady mix of requests, one at a time, each timed and its body checked."""

import itertools
import time
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from bench import load, payloads
from bench.servers import OBJECTS, Server

PATIENCE_SECONDS = 5
SMALL_GET = "small GET"
_CATCH_UP_SECONDS = 0.5
_NEW_CONNECTION_EVERY = 7  # shares no factor with the mix's length, so each kind gets its turn


class Step(NamedTuple):
    kind: str
    request: load.Request
    body: bytes
    seconds: float  # until the next step is due: several times what this one takes alone


@dataclass
class Record:
    times_ms: list[tuple[str, float]] = field(default_factory=list)  # with each request's kind
    errors: Counter[str] = field(default_factory=Counter)
    longest_ms: float = 0  # from sending a request to the end of its answer


def mix(gateway: Server) -> list[Step]:
    def get(kind: str, name: str, seconds: float) -> Step:
        return Step(kind, load.get(name), payloads.content(OBJECTS[name]), seconds)

    others = [
        Step("small put", load.small_put("small/quiet"), b"", 0.008),
        Step("put", load.put("block/quiet", [payloads.BLOCK], load.with_trailer), b"", 0.03),
        Step("listing", load.listing(), load.whole_listing(gateway), 0.04),
        get("download", "4m", 0.04),
    ]
    small_gets = [get(SMALL_GET, "4k", 0.004)] * 24
    return [step for other in others for step in (other, *small_gets)]


class QuietClient:
    def __init__(self, gateway: Server, steps: list[Step]) -> None:
        self._gateway = gateway
        self._turns = enumerate(itertools.cycle(steps), 1)
        self._kept: load.Client | None = None

    def close(self) -> None:
        if self._kept:
            self._kept.close()
            self._kept = None

    def run(self, seconds: float, record: Record) -> None:
        """A request is timed from when it was due, so a stall counts for all that it holds up."""
        due = time.perf_counter()
        end = due + seconds
        while due < end:
            turn, step = next(self._turns)
            started = due
            if (early := due - time.perf_counter()) > 0:
                time.sleep(early)
                started = time.perf_counter()
            # One that is never sent counts with the time that it has waited.
            is_in_time = time.perf_counter() < end + _CATCH_UP_SECONDS
            failed = is_in_time and not self._send(step, turn % _NEW_CONNECTION_EVERY > 0, record)
            # A quick refusal must not pass for a quick answer.
            taken = PATIENCE_SECONDS if failed else time.perf_counter() - started
            record.times_ms.append((step.kind, taken * 1000))
            due += step.seconds

    def _send(self, step: Step, is_kept: bool, record: Record) -> bool:
        sent = time.perf_counter()
        if error := self._error_of(step, is_kept):
            record.errors[f"{step.kind}: {error}"] += 1
        record.longest_ms = max(record.longest_ms, (time.perf_counter() - sent) * 1000)
        return not error

    def _error_of(self, step: Step, is_kept: bool) -> str:
        try:
            if is_kept:
                self._kept = self._kept or self._connect()
                body = self._kept.body_of(step.request)
            else:
                with self._connect() as client:
                    body = client.body_of(step.request)
        except (load.BadAnswer, OSError) as error:
            if is_kept:
                self.close()
            return str(error).partition("\\r")[0].replace("b'", "")
        return "" if body == step.body else "wrong body"

    def _connect(self) -> load.Client:
        return load.Client(self._gateway, read_size=256 * 1024, timeout=PATIENCE_SECONDS)

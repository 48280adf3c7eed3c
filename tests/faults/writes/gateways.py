"""Two gateway processes and their lock store, and the outages that befall them."""

import asyncio
import signal
import time
from collections import Counter
from contextlib import asynccontextmanager
from pathlib import Path

from tests.faults.writes import history as h
from tests.faults.writes import launcher
from tests.support.process import GatewayProcess, sample

LEASE_SECONDS = launcher.LEASE_SECONDS
STALL_SECONDS = 1.5
MERGE_TIMEOUT_SECONDS = 9
_PAUSE_SECONDS = LEASE_SECONDS + 1
_ROOT = Path(__file__).parents[3]
_SWEPT = "s3gateway_records_swept_total"


class Gateways:
    def __init__(self, folder, settings_of_each, without, etcd, session):
        command = [*launcher.COMMAND, *without]
        self.all = [GatewayProcess(folder, each, command, cwd=_ROOT) for each in settings_of_each]
        self.outages = []
        self.swept = Counter()  # by backend
        self._backends = list(settings_of_each[0]["backends"])
        self._etcd, self._session = etcd, session
        self._down = {}  # by gateway: the task that brings it back

    @asynccontextmanager
    async def running(self):
        try:
            await asyncio.gather(*(asyncio.to_thread(each.start) for each in self.all))
            yield self
        finally:
            await asyncio.gather(*self._down.values(), return_exceptions=True)
            for each in self.all:
                if each.process:
                    each.kill()

    def is_up(self, number):
        return number not in self._down or self._down[number].done()

    async def all_up(self):
        await asyncio.gather(*self._down.values())

    def pick(self, draw, other_than=None):
        up = [number for number in range(len(self.all)) if self.is_up(number)]
        return draw.choice([number for number in up if number != other_than] or up)

    def kill(self, number):
        self.all[number].kill()
        self._begin(h.KILL, number, asyncio.to_thread(self.all[number].start))

    def pause(self, number):
        process = self.all[number].process

        async def resume():
            await asyncio.sleep(_PAUSE_SECONDS)
            process.send_signal(signal.SIGCONT)

        process.send_signal(signal.SIGSTOP)
        self._begin(h.PAUSE, number, resume())

    def restart_etcd(self):
        self._begin(h.ETCD_RESTART, None, asyncio.to_thread(self._etcd.restart))

    def _begin(self, kind, number, recovery):
        start = time.monotonic()

        async def recover():
            await recovery
            self.outages.append(h.Outage(kind, start, time.monotonic(), number))

        self._down[number] = asyncio.create_task(recover())

    async def count_swept(self):
        """Notes the highest figure seen: a killed process takes its metrics with it."""
        now = Counter()
        for each in self.all:
            async with self._session.get(f"{each.admin_url}/metrics") as response:
                lines = (await response.text()).splitlines(keepends=True)
            series = "".join(line for line in lines if line.startswith(_SWEPT))
            now.update({name: int(sample(series, _SWEPT, backend=name)) for name in self._backends})
        self.swept |= now

    def bugs(self):
        lines = (line for each in self.all for line in each.log_lines())
        return [line for line in lines if line["event"] == "unexpected_error"]

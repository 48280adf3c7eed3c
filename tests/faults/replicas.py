"""Two gateway processes, either of which may be killed and started again."""

import asyncio
from collections import Counter
from contextlib import asynccontextmanager

from tests.faults import launcher
from tests.support.process import GatewayProcess, sample

# Short, because a Complete of an upload aborted at the vendor waits this long for a merge.
TIMEOUT_SECONDS = 5
# One replica answers most Completes after an early 200, the other with their real status.
_HOLD_SECONDS = (0.05, 30)


class Replicas:
    def __init__(self, folder, settings, session, key_exists):
        command = [*launcher.COMMAND, *[launcher.KEY_EXISTS] * key_exists]
        complete = {"keepalive_seconds": 0.05, "timeout_seconds": TIMEOUT_SECONDS}
        self.all = [
            GatewayProcess(
                folder,
                settings | {"complete": complete | {"hold_seconds": hold}},
                command,
                cwd=launcher.ROOT,
            )
            for hold in _HOLD_SECONDS
        ]
        self.recovered = Counter()  # by backend; a killed process takes its metrics with it
        self._backends = list(settings["backends"])
        self._session = session
        self._starts = {}
        self._doomed = set()

    @asynccontextmanager
    async def running(self):
        try:
            for replica in self.all:
                self._start(replica)
            await asyncio.gather(*self._starts.values())
            yield self
            for replica in self.all:
                await self._count_recovered(await self.when_up(replica))
        finally:
            await asyncio.gather(*self._starts.values(), return_exceptions=True)
            for replica in self.all:
                if replica.process:
                    replica.kill()

    async def when_up(self, replica):
        await asyncio.shield(self._starts[replica])
        return replica

    async def pick(self, draw):
        up = [replica for replica in self.all if self._starts[replica].done()]
        return await self.when_up(draw.choice(up or self.all))

    async def kill(self, replica):
        """False if it is down already."""
        if replica in self._doomed or not self._starts[replica].done():
            return False
        self._doomed.add(replica)
        await self._count_recovered(replica)
        replica.kill()
        self._start(replica)
        self._doomed.remove(replica)
        return True

    def bugs(self):
        lines = (line for replica in self.all for line in replica.log_lines())
        return [line for line in lines if line["event"] == "unexpected_error"]

    def _start(self, replica):
        self._starts[replica] = asyncio.create_task(asyncio.to_thread(replica.start))

    async def _count_recovered(self, replica):
        async with self._session.get(f"{replica.admin_url}/metrics") as response:
            lines = (await response.text()).splitlines(keepends=True)
        name = "s3gateway_completes_total"
        series = "".join(line for line in lines if line.startswith(name))
        for backend in self._backends:
            found = sample(series, name, backend=backend, outcome="recovered")
            self.recovered[backend] += int(found)

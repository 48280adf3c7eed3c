"""An event loop on a virtual clock, whose callbacks belong to processes that can be stopped."""

import asyncio
import contextvars
import heapq
import itertools

# Each round takes this long, so that a cause is always earlier than its effect, and a loop that
# waits for the clock ends.
_ROUND_SECONDS = 1e-6
_LONGEST_RUN_SECONDS = 6 * 3600
_MOST_ROUNDS = 20_000_000

# Unset outside a simulation, as in the other threads of a test run.
current_process = contextvars.ContextVar("current_process", default=None)


class Stuck(Exception):
    """The run would never end."""


class Process:
    """Owns all that is started in its context: tasks, timers and connections."""

    def __init__(self, name, clock_skew=0.0):
        self.name = name
        self.clock_skew = clock_skew
        self.is_stopped = False
        self.backlog = []  # callbacks that fell due while it was stopped
        self.transports = {}  # an ordered set
        self.context = contextvars.copy_context()
        self.context.run(current_process.set, self)


class VirtualLoop(asyncio.BaseEventLoop):
    def __init__(self):
        super().__init__()
        self._now = 0.0
        self._rounds = 0
        self._timers = []
        self._order = itertools.count()  # timers for one moment fire in the order of their making
        # Freeing a dead process's task would run its `finally` blocks, which no crash does.
        self._tasks = {}
        self._stopped = {}
        self.set_task_factory(self._make_task)

    def time(self):
        return self._now

    def call_at(self, when, callback, *args, context=None):
        timer = asyncio.TimerHandle(when, callback, args, self, context)
        heapq.heappush(self._timers, (when, next(self._order), timer))
        return timer

    def run_in_executor(self, executor, function, *args):
        future = self.create_future()
        try:
            future.set_result(function(*args))
        except Exception as error:
            future.set_exception(error)
        return future

    def stop_process(self, process):
        """None of its code runs from now on, not even a handler for cancellation."""
        process.is_stopped = True
        self._stopped[process] = None

    def resume_process(self, process):
        process.is_stopped = False
        del self._stopped[process]
        self._ready.extend(process.backlog)
        process.backlog.clear()

    def end_all_tasks(self):
        for process in list(self._stopped):
            self.resume_process(process)
        while tasks := list(self._tasks):
            for task in tasks:
                task.cancel()
            self.run_until_complete(asyncio.wait(tasks, timeout=1))
        self.run_until_complete(self.shutdown_asyncgens())

    def _make_task(self, loop, coroutine, **options):
        task = asyncio.Task(coroutine, loop=loop, **options)
        self._tasks[task] = None
        task.add_done_callback(self._tasks.pop)
        return task

    def _run_once(self):
        ready, timers = self._ready, self._timers
        self._now += _ROUND_SECONDS
        self._rounds += 1
        if not ready and not self._stopping:
            while timers and timers[0][2].cancelled():
                heapq.heappop(timers)
            if not timers:
                raise Stuck("every task waits, and no timer is set")
            self._now = max(self._now, timers[0][0])
        if self._now > _LONGEST_RUN_SECONDS or self._rounds > _MOST_ROUNDS:
            self._now = self._rounds = 0  # so that the tasks can still be ended
            raise Stuck("the run goes on and on")
        while timers and timers[0][0] <= self._now:
            ready.append(heapq.heappop(timers)[2])
        for _ in range(len(ready)):
            handle = ready.popleft()
            if handle.cancelled():
                continue
            if self._stopped and (process := handle._context.get(current_process)) in self._stopped:
                process.backlog.append(handle)
            else:
                handle._run()

    def _write_to_self(self):
        """There is no selector to wake."""

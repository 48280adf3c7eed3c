"""The noisy neighbour: many connections that hold on to the gateway, and come back when refused.

It runs as a process of its own, on bare sockets, to take little from the client that is timed.
"""

import multiprocessing
import os
import select
import socket
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import NamedTuple

OPENING_SECONDS = 1.5
REOPENED_EACH_SECOND = 200
_TICKS_EACH_SECOND = 100
# The kernel's memory for sockets is shared on loopback. A real client would bring its own.
_SOCKET_BUFFER = 65536
_FILLER = memoryview(bytes(_SOCKET_BUFFER))
_REFUSALS = (b"503", b"408")


class Script(NamedTuple):
    """What one connection does. It never gets to the end of its request or of the answer."""

    head: bytes
    sends_at_once: int = 0  # bytes of the body
    sends_each_second: int = 0
    reads_each_second: int = 0


class Report(NamedTuple):
    unopened: int  # scripts that have not had their first turn
    held: int  # connections that are open, and have not been refused
    refused: int  # so far, with a status or by being closed
    unexpected: dict[str, int]  # other answers, which mean that a script is wrong


@dataclass
class _Line:
    number: int
    socket: socket.socket
    unsent_head: bytes
    unsent_body: int
    is_connected: bool = False
    is_answered: bool = False


class _Neighbour:
    def __init__(self, port: int, scripts: list[Script]) -> None:
        self._port, self._scripts = port, scripts
        self._poll = select.epoll()
        self._by_file: dict[int, _Line] = {}
        self._by_number: dict[int, _Line] = {}
        self._unopened = deque(range(len(scripts)))
        self._to_reopen: deque[int] = deque()
        self._refused = 0
        self._unexpected: Counter[str] = Counter()

    def run(self, control: Connection) -> None:
        self._poll.register(control, select.EPOLLIN)
        tick, due = 0, time.monotonic()
        while True:
            for file, events in self._poll.poll(max(due - time.monotonic(), 0)):
                if file != control.fileno():
                    self._attend(self._by_file[file], events)
                    continue
                try:
                    control.recv()
                except EOFError:
                    return
                control.send(self._report())
            if time.monotonic() >= due:
                self._tick(tick)
                # A late tick is not made up for, which would send a burst.
                tick, due = tick + 1, max(due + 1 / _TICKS_EACH_SECOND, time.monotonic())

    def _report(self) -> Report:
        held = sum(line.is_connected for line in self._by_file.values())
        return Report(len(self._unopened), held, self._refused, dict(self._unexpected))

    def _tick(self, tick: int) -> None:
        paces = (
            (self._unopened, len(self._scripts) / OPENING_SECONDS),
            (self._to_reopen, REOPENED_EACH_SECOND),
        )
        for waiting, each_second in paces:
            for _ in range(min(len(waiting), 1 + int(each_second - 1) // _TICKS_EACH_SECOND)):
                self._open(waiting.popleft())
        for number in range(tick % _TICKS_EACH_SECOND, len(self._scripts), _TICKS_EACH_SECOND):
            if (line := self._by_number.get(number)) and line.is_connected:
                self._trickle(line)

    def _open(self, number: int) -> None:
        script, opened = self._scripts[number], socket.socket()
        opened.setblocking(False)
        for option in (socket.SO_SNDBUF, socket.SO_RCVBUF):
            opened.setsockopt(socket.SOL_SOCKET, option, _SOCKET_BUFFER)
        opened.connect_ex(("127.0.0.1", self._port))
        line = _Line(number, opened, script.head, script.sends_at_once)
        self._by_file[opened.fileno()] = self._by_number[number] = line
        self._poll.register(opened, select.EPOLLIN | select.EPOLLOUT)

    def _attend(self, line: _Line, events: int) -> None:
        try:
            if events & select.EPOLLIN and not line.is_answered:
                if not self._is_served(line):
                    return self._give_up(line)
            elif events & (select.EPOLLRDHUP | select.EPOLLHUP | select.EPOLLERR):
                return self._give_up(line)
            else:
                self._send(line)
        except BlockingIOError:
            pass
        except OSError:
            return self._give_up(line)
        reading = select.EPOLLRDHUP if line.is_answered else select.EPOLLIN
        writing = select.EPOLLOUT if line.unsent_head or line.unsent_body else 0
        return self._poll.modify(line.socket, reading | writing)

    def _is_served(self, line: _Line) -> bool:
        start = line.socket.recv(1024)
        status = start[9:12]
        line.is_answered = status == b"200" and self._scripts[line.number].head.startswith(b"GET")
        is_refusal = not start or status in _REFUSALS or b"RequestTimeout" in start
        if not line.is_answered and not is_refusal:
            self._unexpected[start.partition(b"\r")[0].decode("latin-1")] += 1
        return line.is_answered

    def _send(self, line: _Line) -> None:
        line.is_connected = True
        if line.unsent_head:
            line.unsent_head = line.unsent_head[line.socket.send(line.unsent_head) :]
        elif line.unsent_body:
            line.unsent_body -= line.socket.send(_FILLER[: line.unsent_body])

    def _trickle(self, line: _Line) -> None:
        script = self._scripts[line.number]
        try:
            if script.sends_each_second and not line.unsent_head:
                line.socket.send(_FILLER[: script.sends_each_second])
            if script.reads_each_second and line.is_answered:
                line.socket.recv(script.reads_each_second)
        except OSError:
            pass  # the buffer is full or empty, or the poll is about to report the connection lost

    def _give_up(self, line: _Line) -> None:
        del self._by_file[line.socket.fileno()], self._by_number[line.number]
        line.socket.close()
        self._refused += 1
        self._to_reopen.append(line.number)


def _run(port: int, control: Connection) -> None:
    os.nice(5)  # the timed client shares this core, and goes first
    _Neighbour(port, control.recv()).run(control)


@contextmanager
def running(port: int, scripts: list[Script]) -> Iterator[Callable[[], Report]]:
    """Gives a function that asks the neighbour how it is doing."""
    context = multiprocessing.get_context("spawn")  # a fork would share the caller's connections
    control, its_end = context.Pipe()
    process = context.Process(target=_run, args=(port, its_end))
    process.start()
    its_end.close()

    def report() -> Report:
        control.send(None)
        return control.recv()

    try:
        control.send(scripts)  # as an argument, they would block `start` if the process died early
        yield report
    finally:
        process.kill()
        process.join()
        control.close()

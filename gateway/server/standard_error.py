"""A standard error that never raises and never waits for its reader.

A line goes at once to a file, or to a reader that has room for it, so a process that is killed has
lost nothing. Otherwise it joins a backlog, which a thread writes. The descriptor's flags stay as
they are, since other processes share them.
"""

import atexit
import io
import os
import select
import stat
import sys
import threading
import time

from gateway import logs, metrics

BACKLOG_BYTES = 2 * 2**20
_EXIT_SECONDS = 2
_GATHER_SECONDS = 0.005
_DESCRIPTOR = 2


class _StandardError(io.TextIOBase):
    def __init__(self) -> None:
        self._has_reader = not stat.S_ISREG(os.fstat(_DESCRIPTOR).st_mode)
        self._unfinished = b""
        self._backlog = bytearray()
        self._lock = threading.RLock()  # a finalizer may write in the middle of a write
        self._changed = threading.Condition(self._lock)
        self.ends_mid_line = memoryview(bytearray(1))
        if self._has_reader:
            threading.Thread(target=self._write_backlog, name="log", daemon=True).start()

    def fileno(self) -> int:
        return _DESCRIPTOR

    def write(self, text: str) -> int:
        with self._lock:
            data, start = self._unfinished + text.encode("utf-8", "backslashreplace"), 0
            while start < len(data):
                if end := _end_of_piece(data, start):
                    self._put(data[start:end])
                elif end := data.find(b"\n", start) + 1:
                    self._put(data[start : start + logs.LINE_BYTES] + b"\n")
                else:
                    break
                start = end
            self._unfinished = data[start : start + logs.LINE_BYTES]
        return len(text)

    def drain(self) -> None:
        with self._lock:
            if self._unfinished:
                self.write("\n")
            self._changed.wait_for(lambda: not self._backlog, _EXIT_SECONDS)

    def _put(self, lines: bytes) -> None:
        if not self._has_reader:
            self._write_or_lose(lines)
        elif len(self._backlog) + len(lines) > BACKLOG_BYTES:
            metrics.log_lines_lost.inc(lines.count(b"\n"))
        elif rest := lines if self._backlog else lines[self._offer(lines) :]:
            self._backlog += rest
            self._changed.notify_all()

    def _offer(self, lines: bytes) -> int:
        """How much was taken without waiting. Terminals and older kernels' pipes take nothing."""
        try:
            return os.pwritev(_DESCRIPTOR, [lines], -1, os.RWF_NOWAIT)
        except (OSError, AttributeError):
            return 0

    def _write_backlog(self) -> None:
        while True:
            with self._lock:
                self._changed.wait_for(lambda: self._backlog)
            time.sleep(_GATHER_SECONDS)  # waking for each line would slow the requests
            while self._backlog:
                with self._lock:
                    end = _end_of_piece(self._backlog, 0)
                    lines = bytes(self._backlog[:end])
                self._write_or_lose(lines)
                with self._lock:
                    del self._backlog[:end]
                    self._changed.notify_all()

    def _write_or_lose(self, lines: bytes) -> None:
        written = 0
        try:
            if self.ends_mid_line[0]:
                self._write_some(b"\n")
                self.ends_mid_line[0] = False
            while written < len(lines):
                written += self._write_some(lines[written:])
        except OSError:
            if written and not lines.endswith(b"\n", 0, written):
                self.ends_mid_line[0] = True
            metrics.log_lines_lost.inc(lines.count(b"\n", written))

    def _write_some(self, data: bytes) -> int:
        while True:
            try:
                return os.write(_DESCRIPTOR, data)
            except BlockingIOError:  # whoever shares the descriptor has set O_NONBLOCK
                select.select([], [_DESCRIPTOR], [])


def _end_of_piece(data: bytes | bytearray, start: int) -> int:
    """After as many whole lines as a pipe takes in one piece. 0 if there is none."""
    return data.rfind(b"\n", start, start + logs.LINE_BYTES + 1) + 1


def guard() -> None:
    """From now on, also for warnings, tracebacks and whatever else Python writes there."""
    if sys.stderr is None:  # it is closed, and the next socket would get its number
        os.dup2(os.open(os.devnull, os.O_RDONLY), _DESCRIPTOR)
        os.set_inheritable(_DESCRIPTOR, True)
    if sys.stderr is sys.__stderr__:
        sys.stderr = guarded = _StandardError()
        atexit.register(guarded.drain)


def share_line_state(byte: memoryview) -> None:
    """So that a line which a full disk has cut short is ended by whichever process writes next."""
    if isinstance(sys.stderr, _StandardError):
        byte[0] |= sys.stderr.ends_mid_line[0]
        sys.stderr.ends_mid_line = byte

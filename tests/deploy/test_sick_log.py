"""Standard error is full, gone or stalled. Requests are served, and lost lines are counted."""

import fcntl
import json
import os
import resource
import socket
import subprocess
import sys

import psutil
import pytest

from tests.deploy.test_workers import suspended, workers_of
from tests.support.process import COMMAND, wait_until

LOST = "s3gateway_log_lines_lost_total"
BACKLOG_BYTES = 2 * 2**20
PAGE = 4096
GUARDED = """
import asyncio, logging, os, sys, warnings
from gateway import logs, metrics
from gateway.server import standard_error

standard_error.guard()
logs.configure("json", "info")
"""
KERNELS = {"new kernel": "", "old kernel": "del os.RWF_NOWAIT\n"}


class Pipe:
    def __init__(self):
        self.reader, self.writer = (
            open(end, mode, buffering=0)  # noqa: SIM115
            for end, mode in zip(os.pipe(), ("rb", "wb"), strict=True)
        )
        fcntl.fcntl(self.writer, fcntl.F_SETPIPE_SZ, PAGE)

    def fill(self):
        self.writer.write(b"\n" * PAGE)
        return self.writer

    def read_to_end(self):
        self.writer.close()
        return self.reader.readall()


@pytest.fixture
def pipe():
    made = Pipe()
    with made.reader, made.writer:
        yield made


@pytest.fixture(params=KERNELS)
def script(request):
    """Starts Python with a guarded standard error."""
    started = []

    def start(code, stderr, **more):
        command = [sys.executable, "-c", GUARDED + KERNELS[request.param] + code]
        started.append(subprocess.Popen(command, stderr=stderr, stdout=subprocess.PIPE, **more))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


def parsed(log):
    return [json.loads(line) for line in log.splitlines() if line]


def put_and_get(gateway):
    target = f"/{gateway.new_bucket()}/k"
    assert gateway.raw.request("PUT", target, b"stored").status == 200
    assert gateway.raw.request("GET", target).body == b"stored"


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("trouble", ["full", "gone", "closed"])
def test_requests_are_served_and_each_lost_line_is_counted(launch, pipe, trouble, workers):
    pipe.reader.close()
    with open("/dev/full", "wb") as full:
        ways = {
            "full": {"stderr": full},
            "gone": {"stderr": pipe.writer},
            "closed": {"preexec_fn": lambda: os.close(2)},
        }
        gateway = launch(ways[trouble], workers=workers)
    put_and_get(gateway)
    wait_until(lambda: gateway.metric(LOST) == 1 + 3)  # `listening`, and the requests
    gateway.process.terminate()
    assert gateway.process.wait(30) == 0


@pytest.mark.parametrize("workers", [1, 2])
def test_a_stalled_reader_holds_up_no_start_request_or_exit(launch, pipe, workers):
    gateway = launch({"stderr": pipe.fill()}, workers=workers)
    put_and_get(gateway)
    assert os.get_blocking(pipe.writer.fileno())
    gateway.process.terminate()
    assert gateway.process.wait(30) == 0


def test_a_stalled_reader_does_not_keep_a_dead_worker_from_being_replaced(launch, pipe):
    gateway = launch({"stderr": pipe.fill()}, workers=2)
    for worker in workers_of(gateway):
        worker.kill()
    assert gateway.raw.request("GET", "/").status == 200


def test_bad_settings_end_the_process_though_nobody_reads_why(pipe, tmp_path):
    command = [*COMMAND, "serve", "--config", tmp_path / "missing.yaml"]
    assert subprocess.run(command, stderr=pipe.fill(), timeout=30).returncode == 2


def test_workers_start_under_a_limit_on_the_size_of_files(launch):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (4 * 2**20, 4 * 2**20))

    gateway = launch({"preexec_fn": limit}, workers=2)
    assert gateway.raw.request("GET", "/").status == 200
    wait_until(lambda: gateway.metric("s3gateway_requests_total") == 1)


def test_a_line_cut_by_a_full_disk_spoils_no_other_workers_line(launch):
    gateway = launch(workers=2)
    wait_until(lambda: gateway.metric("s3gateway_requests_limit") == 2 * 1024)
    first, second = workers_of(gateway)
    room = gateway.log_file.stat().st_size + 20
    first.rlimit(psutil.RLIMIT_FSIZE, (room, resource.RLIM_INFINITY))
    with suspended(second):
        assert gateway.raw.request("GET", "/").status == 200
        wait_until(lambda: gateway.metric(LOST) == 1)
    with suspended(first):
        request_id = gateway.raw.request("GET", "/").headers["x-amz-request-id"]
    wait_until(lambda: request_id in gateway.log_file.read_text())
    _, cut, whole = gateway.log_file.read_text().splitlines()
    assert (len(cut), json.loads(whole)["request_id"]) == (20, request_id)


@pytest.mark.parametrize("is_blocking", [True, False])
def test_the_backlog_is_bounded_and_comes_out_whole_and_in_order(script, pipe, is_blocking):
    writer = pipe.fill()
    os.set_blocking(writer.fileno(), is_blocking)
    code = """
for number in range(5000):
    logs.info("line", number=number, filler="x" * 1000)
print(int(metrics.log_lines_lost._value.get()), flush=True)
input()
"""
    process = script(code, writer, stdin=subprocess.PIPE)
    lost = int(process.stdout.readline())
    with open(pipe.reader.fileno(), "rb", closefd=False) as reader:
        reader.read(PAGE)
        lines = [reader.readline() for _ in range(5000 - lost)]
    assert BACKLOG_BYTES - PAGE < len(b"".join(lines)) <= BACKLOG_BYTES
    assert [json.loads(line)["number"] for line in lines] == list(range(5000 - lost))


def test_pythons_own_messages_do_not_wait_for_a_stalled_reader(script, pipe):
    code = """
async def fail():
    asyncio.get_running_loop().call_soon(lambda: 1 / 0)
    await asyncio.sleep(0)

class Unraisable:
    def __del__(self):
        1 / 0

warnings.warn("a warning")
logging.getLogger("some.library").error("a message")
asyncio.run(fail())
Unraisable()
print("went on", flush=True)
raise KeyError
"""
    process = script(code, pipe.fill())
    assert (process.communicate(timeout=30)[0], process.returncode) == (b"went on\n", 1)


def test_a_crash_loses_neither_the_backlog_nor_the_traceback(script, pipe):
    code = """
for number in range(500):
    logs.info("line", number=number)
print(flush=True)
raise KeyError("the last words")
"""
    script(code, pipe.fill()).stdout.readline()
    lines, _, traceback = pipe.read_to_end().partition(b"Traceback")
    assert [line["number"] for line in parsed(lines)] == list(range(500))
    assert traceback.endswith(b"KeyError: 'the last words'\n")


def test_other_text_is_written_by_whole_lines_of_bounded_length(script, pipe):
    code = r"""
print("in", "pieces", file=sys.stderr)
sys.stderr.write("x" * 10_000 + "\nshort\nunfinished")
"""
    script(code, pipe.writer)
    assert pipe.read_to_end() == b"in pieces\n" + b"x" * (PAGE - 1) + b"\nshort\nunfinished\n"


def test_lines_that_are_lost_together_are_each_counted(script):
    code = """
with logs.gathering():
    for number in range(100):
        logs.info("line")
standard_error._EXIT_SECONDS = 30
sys.stderr.drain()
print(int(metrics.log_lines_lost._value.get()))
"""
    with open("/dev/full", "wb") as full:
        assert script(code, full).stdout.read() == b"100\n"


def test_a_reader_that_keeps_up_has_every_line_of_a_process_that_is_killed():
    ours, theirs = socket.socketpair()  # as under systemd
    with ours, theirs:
        code = GUARDED + "logs.error('last'); os.kill(os.getpid(), 9)"
        subprocess.run([sys.executable, "-c", code], stderr=theirs, timeout=30)
        assert json.loads(ours.recv(PAGE, socket.MSG_DONTWAIT))["event"] == "last"


def test_long_lines_of_several_processes_do_not_mix(script, pipe):
    code = """
print(flush=True)
input()
with logs.gathering():
    for number in range(200):
        logs.info("line", key="\\x01" * 1024, number=number)
"""
    processes = [script(code, pipe.writer, stdin=subprocess.PIPE) for _ in range(2)]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        os.write(process.stdin.fileno(), b"\n")
    lines = parsed(pipe.read_to_end())
    assert sorted(line["number"] for line in lines) == sorted([*range(200)] * 2)
    assert {line["key"] for line in lines} == {"\x01" * 512 + "..."}

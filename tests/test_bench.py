"""The benchmark's own checks can fail, and it rewrites only what it has measured."""

import os
import re
import socketserver
import threading
import time
from contextlib import closing, contextmanager
from types import SimpleNamespace

import pytest

if len(getattr(os, "sched_getaffinity", lambda _: ())(0)) < 2:
    pytest.skip("the benchmark needs Linux and two cores", allow_module_level=True)

from bench import load, neighbours, noise, page, quiet, release, tables
from bench.__main__ import GROUPS
from bench.noise import Report, Script

OK = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"
BUSY = b"HTTP/1.1 503 Service Unavailable\r\nContent-Length: 0\r\n\r\n"
FORBIDDEN = b"HTTP/1.1 403 Forbidden\r\nContent-Length: 0\r\n\r\n"


@contextmanager
def serving(answer):
    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            while request := self.request.recv(4096):
                self.request.sendall(answer(request))

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        server.handle_error = lambda *_: None  # clients hang up at any point
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield SimpleNamespace(port=server.server_address[1])
        finally:
            server.shutdown()


def record_of(answer):
    record, steps = quiet.Record(), [quiet.Step("get", load.get("any"), b"ok", 0.01)]
    with serving(answer) as server, closing(quiet.QuietClient(server, steps)) as client:
        client.run(0.1, record)
    return record


@pytest.mark.parametrize(("reply", "error"), [(BUSY, "503"), (OK[:-2] + b"no", "wrong body")])
def test_a_bad_answer_is_an_error_and_is_not_quick(reply, error):
    record = record_of(lambda _: reply)
    [text] = record.errors
    assert error in text and record.times_ms[0][1] == quiet.PATIENCE_SECONDS * 1000


def test_a_stall_counts_for_every_request_that_it_delays():
    pauses = iter([0.3])
    record = record_of(lambda _: time.sleep(next(pauses, 0)) or OK)
    assert not record.errors and len(record.times_ms) >= 10
    assert min(ms for _, ms in record.times_ms) > 190


def test_the_neighbour_tells_held_from_refused_and_comes_back():
    replies = {b"GET waits": b"", b"GET served": OK, b"GET refused": BUSY, b"GET wrong": FORBIDDEN}
    with (
        serving(replies.get) as server,
        noise.running(server.port, list(map(Script, replies))) as report,
    ):
        while (seen := report()).refused - sum(seen.unexpected.values()) < 5 or (
            seen.held != 2 or not seen.unexpected
        ):
            time.sleep(0.003)
    assert list(seen.unexpected) == ["HTTP/1.1 403 Forbidden"]


@pytest.mark.parametrize("after", [Report(0, 500, 900, {}), Report(0, 1000, 500, {})])
def test_noise_that_presses_or_has_all_it_wants_has_taken_hold(after):
    neighbours.check_took_hold(Report(0, 500, 500, {}), after, 1000)


@pytest.mark.parametrize(
    "after",
    [Report(0, 3, 900, {}), Report(0, 500, 500, {}), Report(0, 500, 900, {"403": 1})],
    ids=["holds little", "has stopped", "is refused for another reason"],
)
def test_other_noise_fails_the_run(after):
    with pytest.raises(SystemExit, match="did not take hold"):
        neighbours.check_took_hold(Report(0, 500, 500, {}), after, 1000)


def test_a_missing_release_is_named(tmp_path):
    with pytest.raises(SystemExit, match="a clone that has commit 0000000"):
        release.check_out("0" * 40, tmp_path)


def blocks_in(path):
    pattern = r"<!-- bench: ([\w-]+) -->(.*?)<!-- bench: end -->"
    return {name: text.strip() for name, text in re.findall(pattern, path.read_text(), re.DOTALL)}


def test_every_group_and_table_has_a_place_on_the_page():
    assert set().union(*page.SOURCES.values()) == set(GROUPS)
    assert set(tables.Tables({}).for_docs()) == set(page.SOURCES)
    assert set(blocks_in(page.PAGE)) == {"machine", *page.SOURCES}


def test_a_partial_run_names_its_own_machine_until_the_next_whole_run(tmp_path):
    copy, blocks = tmp_path / "page.md", dict.fromkeys(page.SOURCES, "new")
    copy.write_text(page.PAGE.read_text())
    page.write(blocks, "here", ["delay"], copy)
    assert blocks_in(copy) == blocks_in(page.PAGE) | {"delay": "new\n\nhere"}
    page.write(blocks, "there", None, copy)
    assert blocks_in(copy) == blocks | {"machine": "there"}


def test_a_table_is_not_filled_in_part():
    assert page.missing_groups(["requests", "delay"]) == ["list_parts"]
    assert not page.missing_groups(["neighbours", "delay"])

"""The process and its sockets' buffers together stay within `limits.memory_mb` and 200 MB."""

import socket
from contextlib import suppress
from unittest.mock import Mock

import pytest
import yaml

from gateway.admission.memory import Allowance, Memory
from gateway.admission.socket_buffers import fit_receive_buffer
from gateway.config.schema import LimitSettings
from gateway.transports import RECEIVE_BUFFER_BYTES
from tests.deploy.chart import CHART
from tests.front.wire import read_answer
from tests.overload.rig import HUGE, OVERHEAD_BYTES, Rig, content
from tests.overload.test_connections import LONG_LINES
from tests.support.process import wait_until
from tests.support.uploads import MIB

DEFAULTS = LimitSettings()
STALLED = {
    "downloads": lambda rig, client: (rig.head("GET", f"/bucket/{HUGE}", None, client), 0),
    "ends of downloads": lambda rig, client: (rig.head("GET", "/bucket/250000", None, client), 0),
    "listings": lambda rig, client: (rig.head("GET", "/bucket", None, client), 0),
    "uploads": lambda rig, client: (rig.head("PUT", "/bucket/silent", HUGE, client), HUGE),
    "uploads that fail": lambda rig, client: (
        rig.head("PUT", "/bucket/dropped", HUGE, client),
        HUGE,
    ),
    "held puts": lambda rig, client: (rig.head("PUT", "/bucket/silent", MIB, client), MIB),
}


def test_the_charts_defaults_fit_the_bound():
    values = yaml.safe_load((CHART / "values.yaml").read_text())
    limits = LimitSettings.model_validate(values["config"].get("limits", {}))
    bound = values["config"].get("workers", 1) * (limits.memory_mb * 1e6 + OVERHEAD_BYTES)
    assert int(values["resources"]["limits"]["memory"].removesuffix("Gi")) * 2**30 > bound


def test_250_slow_downloads_with_the_defaults(lab):
    with Rig(lab) as rig:
        crowd = rig.crowd(250, *STALLED["downloads"](rig, "noisy"))
        wait_until(lambda: all(each.status for each in crowd))
        rig.wait_until_still()
        assert rig.in_flight() > 200 and rig.socket_bytes() > 50e6
        rig.check_serves()
        rig.check_within_bound()


def test_the_end_of_an_answer_counts_until_the_kernel_has_sent_it(lab):
    with Rig(lab) as rig:
        readers = [rig.enter_context(socket.socket()) for _ in range(20)]
        for each in readers:
            each.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
            each.settimeout(30)
            each.connect(rig.gateway.raw.address)
            each.sendall(rig.head("GET", "/bucket/60000"))
        wait_until(lambda: rig.gateway.metric("s3gateway_requests_total") == 20)
        assert rig.in_flight() == 0 and rig.reserved() > 20 * 60_000
        assert [read_answer(each).body for each in readers] == [content(60_000)] * 20
        wait_until(lambda: rig.reserved() == 0)


def test_so_do_many_small_answers(lab):
    with Rig(lab, {"memory_mb": 64}) as rig, socket.socket() as reader:
        reader.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        reader.connect(rig.gateway.raw.address)
        reader.sendall(rig.head("GET", "/bucket/4000") * 40)
        wait_until(lambda: rig.gateway.metric("s3gateway_requests_total"))
        rig.wait_until_still()
        assert rig.vendor.asked["4000"] < 10


def test_a_buffer_that_an_upload_has_enlarged_does_not_fill_behind_pipelined_requests(lab):
    with Rig(lab, {"memory_mb": 64}) as rig:
        waiting = rig.head("GET", "/bucket/silent") * 3
        for _ in range(10):
            connection = rig.enter_context(rig.connect())
            connection.sendall(rig.head("PUT", "/bucket/k", 30 * MIB) + bytes(30 * MIB))
            assert read_answer(connection).status == 200
            asked = rig.vendor.asked["silent"]
            connection.sendall(waiting)
            wait_until(lambda asked=asked: rig.vendor.asked["silent"] > asked)
            connection.setblocking(False)
            with suppress(BlockingIOError):
                while connection.send(bytes(MIB)):
                    pass
        assert rig.socket_bytes() < 10 * 400_000


def test_a_tls_client_that_stops_sending_leaves_nothing_in_the_kernel(lab):
    with Rig(lab, tls=True) as rig, rig.connect() as reader:
        reader.sendall(rig.head("GET", f"/bucket/{HUGE}"))
        wait_until(rig.socket_bytes)
        rig.wait_until_still()
        socket.socket.shutdown(reader, socket.SHUT_WR)
        wait_until(lambda: rig.socket_bytes() == 0, 10)


def test_nor_does_one_that_stops_sending_and_then_leaves(lab):
    with Rig(lab) as rig:
        with socket.socket() as reader:
            reader.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
            reader.connect(rig.gateway.raw.address)
            reader.sendall(rig.head("GET", "/bucket/60000"))
            reader.shutdown(socket.SHUT_WR)
            wait_until(lambda: rig.gateway.metric("s3gateway_requests_total"))
        wait_until(lambda: rig.gateway.metric("s3gateway_connections") == 0)


@pytest.mark.parametrize("method", ["GET", "PUT"])
def test_few_idle_connections_to_the_vendor_keep_the_buffers_of_a_transfer(lab, method):
    with Rig(lab, tls=True) as rig:
        before, body = rig.resident_bytes(), bytes(600_000) if method == "PUT" else None
        for number in range(150):  # each bucket has a host of its own
            assert rig.request(method, f"/bucket-{number}/600000", body).status == 200
        assert rig.resident_bytes() - before < 45e6


def test_a_client_that_never_reads_that_end_is_disconnected(lab):
    with Rig(lab, {"stall_seconds": 0.5}) as rig, socket.socket() as reader:
        reader.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        reader.connect(rig.gateway.raw.address)
        reader.sendall(rig.head("GET", "/bucket/60000"))
        wait_until(lambda: rig.gateway.metric("s3gateway_requests_total"))
        wait_until(lambda: rig.gateway.metric("s3gateway_connections") == rig.socket_bytes() == 0)


def test_transfers_whose_sockets_were_capped_arrive_whole(lab):
    with Rig(lab, {"memory_mb": 64}) as rig:
        rig.download_until(lambda _: rig.reserved() > 32e6)  # so that nothing can be spared
        assert rig.request("GET", f"/bucket/{40 * MIB}", client="noisy").body == content(40 * MIB)
        assert rig.request("PUT", "/bucket/k", content(40 * MIB), "noisy").status == 200


def test_a_receive_buffer_is_cut_only_as_far_as_it_must_be():
    """Cut to its first size, it would drop what a fast peer has already been given room for."""
    memory = Memory()
    memory.configure(30 * MIB, first_share=0, rivals=0)
    memory.add("a neighbour", 30 * MIB - 3 * 100_000)
    allowance = Allowance(memory, ("quiet", "main"), None, is_read=False)
    grown = Mock(**{"get_extra_info.return_value.getsockopt.return_value": 20 * MIB})
    assert not fit_receive_buffer(allowance, grown)
    *_, asked = grown.get_extra_info().setsockopt.call_args.args
    assert allowance.total == 100_000 and 2 * asked == RECEIVE_BUFFER_BYTES + 100_000


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize("tls", [False, True], ids=["plain", "tls"])
@pytest.mark.parametrize("kind", STALLED)
def test_2000_stalled_transfers_of_three_clients(lab, kind, tls):
    with Rig(lab, tls=tls, clients=2) as rig:
        for client, count in (("noisy", 1200), ("client0", 400), ("client1", 400)):
            rig.crowd(count, *STALLED[kind](rig, client))
            rig.wait_until_still()
        assert rig.shed() + rig.gateway.metric("s3gateway_connections_evicted_total") > 0
        rig.check_serves()
        rig.check_within_bound()


@pytest.mark.slow
@pytest.mark.timeout(1800)
@pytest.mark.parametrize("tls", [False, True], ids=["plain", "tls"])
def test_ten_times_the_default_connections_beside_stalled_transfers(lab, tls):
    with Rig(lab, tls=tls, clients=1) as rig:
        rig.crowd(400, *STALLED["downloads"](rig, "noisy"))
        rig.crowd(200, *STALLED["uploads"](rig, "client0"))
        rig.wait_until_still()
        small_get = rig.head("GET", "/bucket/5")
        for first in (b"", LONG_LINES, small_get, LONG_LINES, b"") * 2:
            for _ in range(2):
                rig.crowd(DEFAULTS.max_connections // 2, first)
            assert rig.gateway.metric("s3gateway_connections") <= DEFAULTS.max_connections
            rig.check_serves()
        evicted = rig.gateway.metric("s3gateway_connections_evicted_total")
        assert evicted >= 9 * DEFAULTS.max_connections
        rig.check_within_bound()

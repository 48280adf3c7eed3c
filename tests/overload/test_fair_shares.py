"""One client or one backend may hold most of a limit, and the others are served all the same."""

import asyncio

import pytest

from gateway.admission.memory import Allowance
from tests.browser import forms
from tests.front.wire import head, read_answer
from tests.overload.rig import HUGE, Rig, content
from tests.support.process import wait_until
from tests.support.uploads import MIB

LITTLE_MEMORY = {"memory_mb": 64}


def is_refused(status):
    return status == 503


def form_start(size, *conditions, client="noisy"):
    fields = forms.before_file(
        forms.allowing("bucket", {"key": "k"}, *conditions, access_key=client)
    )
    stated = {"Host": "gateway.test", "Content-Length": len(fields) + size + len(forms.END)}
    return head("POST", "/bucket", forms.HEADERS | stated) + fields


SLOW_STARTS = {
    "tags": lambda rig: rig.head("PUT", "/bucket/k?tagging", 8 * MIB),
    "held puts": lambda rig: rig.head("PUT", "/bucket/k", 8 * MIB),
    "streamed puts": lambda rig: rig.head("PUT", "/bucket/k", HUGE),
    "parts": lambda rig: rig.head("PUT", "/bucket/k?uploadId=u&partNumber=1", HUGE),
    "forms": lambda rig: form_start(2 * MIB, ["content-length-range", 0, 10]),
}


@pytest.mark.parametrize("kind", SLOW_STARTS)
def test_memory_is_charged_as_bytes_arrive_and_not_as_they_are_declared(lab, kind):
    with Rig(lab) as rig:
        rig.crowd(130, SLOW_STARTS[kind](rig) + b"<")
        wait_until(lambda: rig.in_flight() == 130)
        assert rig.reserved() < 130 * MIB / 2
        for client in ("quiet", "noisy"):
            rig.check_serves(client)
        assert rig.shed() == 0


HOGS = {
    "downloads": lambda rig: (rig.head("GET", f"/bucket/{HUGE}"), 0),
    "uploads": lambda rig: (rig.head("PUT", "/bucket/silent", HUGE), HUGE),
    "forms": lambda rig: (form_start(HUGE), MIB),
    "documents": lambda rig: (rig.head("PUT", "/bucket/k?tagging", 8 * MIB), 2 * MIB),
}


@pytest.mark.parametrize("kind", HOGS)
def test_a_client_that_has_filled_its_share_of_memory_starves_no_other(lab, kind):
    with Rig(lab, LITTLE_MEMORY) as rig:
        rig.crowd(80, *HOGS[kind](rig))
        wait_until(lambda: rig.shed(limit="memory"))
        rig.wait_until_still()
        rig.download_until(is_refused)  # for whatever the refused ones have given back
        assert 0.7 * 64e6 < rig.reserved() <= 64e6
        assert rig.request("GET", f"/bucket/{3 * MIB}", client="noisy").code == "SlowDown"
        assert rig.request("GET", "/bucket/5", client="noisy").status == 200
        assert rig.request("PUT", "/bucket/k", bytes(60_000), "noisy").status == 200
        rig.check_serves()
        rig.check_within_bound()
        rig.disperse()
        if kind != "uploads":  # those end when the vendor's silence is noticed
            wait_until(lambda: rig.reserved() == 0)


def test_a_download_that_is_refused_costs_the_vendor_only_a_head(lab):
    with Rig(lab, LITTLE_MEMORY) as rig:
        rig.download_until(is_refused)
        rig.wait_until_still()
        rig.download_until(is_refused)
        rig.vendor.methods.clear()
        for _ in range(10):
            assert rig.request("GET", f"/bucket/{HUGE}", client="noisy").code == "SlowDown"
        assert rig.vendor.methods == {"HEAD": 10}


def test_that_head_does_not_change_the_answer_to_a_small_download(lab, monkeypatch):
    vendor = lab.vendor("jss", proxied=True)
    gateway = lab.gateway(vendor)
    target = f"/{gateway.new_bucket()}/k"
    gateway.raw.request("PUT", target, b"old")
    monkeypatch.setattr(Allowance, "has_room_for_download", lambda _: False)

    async def overwrite_first(exchange):
        await asyncio.to_thread(gateway.raw.request, "PUT", target, b"newer")
        return await exchange.forward()

    vendor.proxy.on(
        lambda each: (each.method, each.target) == ("GET", "/k"), overwrite_first, times=1
    )
    assert gateway.raw.request("GET", target).body == b"newer"
    assert gateway.raw.request("GET", "/no-such-bucket/k").code == "NoSuchBucket"


def test_held_puts_that_outgrow_memory_together_do_not_all_fail_in_a_small_spool(lab):
    with Rig(lab, {"memory_mb": 200, "spool_mb": 20}) as rig:
        writers = [rig.enter_context(rig.connect()) for _ in range(12)]
        for each in writers:
            each.sendall(rig.head("PUT", "/bucket/k", 8 * MIB))
        for step in range(1, 33):
            for each in writers:
                each.sendall(bytes(MIB // 4))
            sent = step * 12 * MIB // 4
            wait_until(lambda sent=sent: rig.gateway.metric("s3gateway_bytes_total") >= sent, 10)
        assert [read_answer(each).status for each in writers] == [200] * 12


def test_the_last_of_many_greedy_clients_is_served(lab):
    with Rig(lab, {"memory_mb": 300}, clients=8) as rig:
        for client in ("noisy", *(f"client{number}" for number in range(8))):
            rig.download_until(is_refused, client)
        assert rig.request("GET", f"/bucket/{3 * MIB}").body == content(3 * MIB)
        assert rig.request("PUT", "/bucket/k", bytes(9 * MIB)).status == 200
        rig.check_within_bound()


@pytest.mark.parametrize("limits", [{}, LITTLE_MEMORY], ids=["requests", "memory"])
def test_reads_that_wait_on_a_silent_backend_starve_no_other_backend_or_client(lab, limits):
    with Rig(lab, limits) as rig:
        rig.crowd(1100, rig.head("GET", "/second/silent"))
        rig.wait_until_judged(1100)
        assert rig.shed(limit="memory" if limits else "backend") > 0
        assert rig.in_flight() > (400 if limits else 800)
        rig.check_serves("noisy")
        rig.check_serves("quiet", "second")
        rig.check_within_bound()


def test_a_client_that_keeps_most_connections_busy_starves_no_other(lab):
    with Rig(lab, {"max_connections": 100}) as rig:
        for count in range(10, 121, 10):
            rig.crowd(10, rig.head("GET", "/bucket/silent"))
            rig.wait_until_judged(count)
        assert rig.shed(limit="connections") == rig.shed()
        assert 60 < rig.in_flight() < 88
        rig.check_serves()


def test_a_client_that_has_filled_its_share_of_the_spool_starves_no_other(lab):
    def post(client, size):
        with rig.connect() as connection:
            connection.sendall(form_start(size, client=client) + bytes(size) + forms.END)
            return read_answer(connection)

    with Rig(lab, {"spool_mb": 32}) as rig:
        for _ in range(40):
            before = rig.gateway.metric("s3gateway_bytes_total")
            (poster,) = rig.crowd(1, form_start(2 * MIB), MIB)
            wait_until(
                lambda poster=poster, before=before: (
                    poster.status or rig.gateway.metric("s3gateway_bytes_total") > before + MIB - 9
                )
            )
            if poster.status:
                break
        assert 20 < rig.in_flight() < 30
        assert post("noisy", 2 * MIB).outcome == (503, "SlowDown")
        assert post("quiet", 2 * MIB).status == 204
        assert rig.shed(limit="spool") >= 2

"""`make test-live` cleans up after a signal. The vendor holds a call back until that has come."""

import asyncio
import os
import signal
import threading

import pytest

from tests.live.harness import Customer, finish, read_until, started
from tests.support.stack import CLOUDS

pytestmark = pytest.mark.wide


class Held:
    """The next call that matches goes on to the vendor only after `release`."""

    def __init__(self, customer, matches):
        self._arrived, self._released = threading.Event(), threading.Event()
        customer.vendor.proxy.on(matches, self._hold, times=1)

    async def _hold(self, exchange):
        self._arrived.set()
        await asyncio.to_thread(self._released.wait, 60)
        return await exchange.forward()

    def wait(self):
        assert self._arrived.wait(60)

    def release(self):
        self._released.set()


def is_complete(exchange):
    return exchange.is_complete


def is_removal(exchange):
    return exchange.method == "DELETE" and "trial" not in exchange.target


def ctrl_c(process):
    os.killpg(process.pid, signal.SIGINT)


def terminate(process):
    process.terminate()


def hang_up(process):
    os.killpg(process.pid, signal.SIGHUP)


@pytest.mark.parametrize(
    ("dialect", "versioning", "send"),
    [
        *((each, "", ctrl_c) for each in CLOUDS),
        ("cos", "Enabled", ctrl_c),
        ("oss", "Enabled", terminate),
        ("oss", "", hang_up),
    ],
)
def test_a_signal_to_make_during_a_complete(lab, dialect, versioning, send):
    customer = Customer(lab, dialect, versioning.split())
    before, merge = customer.holdings(), Held(customer, is_complete)
    with started(customer.command(by_make=True)) as make:
        merge.wait()
        assert customer.holdings() != before
        send(make)
        read_until(make, "Stopping.")
        merge.release()
        status, output = finish(make)
    assert status != 0
    assert "Interrupted." in output and "Nothing is left." in output
    assert customer.holdings() == before
    assert "Interrupted." in customer.report.read_text()


@pytest.mark.parametrize("by_make", [False, True])
def test_further_ctrl_cs_do_not_stop_the_clean_up(lab, by_make):
    customer = Customer(lab, "oss", ["Enabled"])
    before, merge = customer.holdings(), Held(customer, is_complete)
    with started(customer.command(by_make, only="repeated_complete")) as process:
        merge.wait()
        ctrl_c(process)
        read_until(process, "Stopping.")
        ctrl_c(process)
        read_until(process, "Still cleaning up.")
        removal = Held(customer, lambda each: is_removal(each) and "-live-" in each.target)
        merge.release()
        removal.wait()
        ctrl_c(process)
        read_until(process, "Still cleaning up.")
        removal.release()
        status, output = finish(process)
    assert status == (-signal.SIGINT if by_make else 130)
    assert "Nothing is left." in output
    assert customer.holdings() == before


def test_the_clean_up_outlives_the_reader_of_its_output(lab):
    customer = Customer(lab, "oss")
    before, merge = customer.holdings(), Held(customer, is_complete)
    with started(customer.command()) as process:
        merge.wait()
        process.stdout.close()
        ctrl_c(process)
        merge.release()
        assert process.wait() == 130
    assert customer.holdings() == before
    assert "Nothing is left." in customer.report.read_text()


def test_ctrl_c_during_the_first_write(lab):
    customer = Customer(lab, "oss")
    before, write = customer.holdings(), Held(customer, lambda each: each.method == "PUT")
    with started(customer.command()) as process:
        write.wait()
        ctrl_c(process)
        read_until(process, "Stopping.")
        write.release()
        assert finish(process)[0] == 130
    assert customer.holdings() == before

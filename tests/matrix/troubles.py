"""What the vendor does to the call that carries out an upload, a copy or a bulk delete."""

import asyncio

from tests.support.proxy import Exchange, lose_reply, vendor_error

SLOW_SECONDS = 40
LATE_SECONDS = 23  # past every client's hold


def _is_copy(exchange):
    """JSS cannot copy, so there it is the put that the gateway makes."""
    copies = any(name.lower().endswith("copy-source") for name in exchange.headers)
    return copies or (exchange.is_data_put and exchange.target.endswith(("/copy", "/data")))


def _is_delete(exchange):
    """JSS has no bulk delete, so there each key has a call."""
    is_single = exchange.method == "DELETE" and "?" not in exchange.target
    return (is_single and not exchange.is_record) or "?delete" in exchange.target


CALLS = {"upload": lambda exchange: exchange.is_complete, "copy": _is_copy, "delete": _is_delete}


def _after(seconds, action):
    async def late(exchange):
        await asyncio.sleep(seconds)
        return await action(exchange)

    return late


def _working_for(seconds, vendor, job, action):
    """A merge takes its time inside the emulator, which meanwhile behaves as its cloud does."""
    if job != "upload":
        return _after(seconds, action)

    async def merge(exchange):
        vendor.emulator.merge_seconds = seconds
        return await action(exchange)

    return merge


def slow(vendor, job):
    vendor.proxy.on(CALLS[job], _working_for(SLOW_SECONDS, vendor, job, Exchange.relay))


def fails_late(vendor, job):
    """Every later try fails too, but at once: some tools make dozens."""
    vendor.emulator.behaviours = {"merge-fails"} if job == "upload" else set()
    fail = Exchange.relay if job == "upload" else vendor_error(vendor.dialect, 500, "InternalError")
    vendor.proxy.on(CALLS[job], _working_for(LATE_SECONDS, vendor, job, fail), times=1)
    vendor.proxy.on(CALLS[job], _working_for(0, vendor, job, fail))


def refused_late(vendor, job):
    """From the fifth try on, the refusal comes at once."""
    refuse = vendor_error(vendor.dialect, 403, "AccessDenied")
    vendor.proxy.on(CALLS[job], _after(LATE_SECONDS, refuse), times=4)
    vendor.proxy.on(CALLS[job], refuse)


def reply_lost(vendor, job):
    vendor.proxy.on(CALLS[job], _working_for(LATE_SECONDS, vendor, job, lose_reply), times=1)


TROUBLES = (slow, fails_late, refused_late, reply_lost)

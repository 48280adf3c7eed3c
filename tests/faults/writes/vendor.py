"""An emulator behind a proxy for each gateway, which records calls and spoils some."""

import asyncio
import hashlib
import random
import re
import time
from collections import Counter
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from urllib.parse import parse_qs, unquote

from gateway.commands.emulate import serving_emulator
from gateway.emulator import EmulatorSettings
from gateway.server.lifecycle import address_of
from tests.faults.cloud import cut_in_reply
from tests.faults.writes import history as h
from tests.faults.writes.gateways import LEASE_SECONDS, STALL_SECONDS
from tests.support.proxy import Proxy, vendor_error
from tests.support.stack import APPID, VENDOR_ACCESS_KEY, VENDOR_SECRET_KEY, listen

DROPPED = "calls dropped"
SWALLOWED = "calls swallowed in silence"
REFUSED = "calls refused with 503"
LOST_REPLY = "replies lost or cut short"
FALSE_ERROR = "calls carried out and answered with 500"
SLOW = "calls delayed"
LATE = "calls carried out after their connection broke"
FLIP_OUT = "bits flipped on the way to the vendor"
FLIP_OUT_UNSEEN = "bits flipped on the way to the vendor, and the reply lost"
FLIP_IN = "bits flipped on the way from the vendor"
SLOW_MERGE = "slow merges and copies"
ORPHANED_MERGE = "slow merges and copies whose connection broke"
_ANY_CALL = (DROPPED, SWALLOWED, REFUSED, LOST_REPLY, FALSE_ERROR, SLOW, LATE)
FAULTS = (*_ANY_CALL, FLIP_OUT, FLIP_OUT_UNSEEN, FLIP_IN, SLOW_MERGE, ORPHANED_MERGE)

LISTING_LAG_SECONDS = 0.15
# Locks assume that a call is carried out within half a lease, or never.
_LATEST_SECONDS = {True: LEASE_SECONDS / 2 - 0.5, False: 2 * STALL_SECONDS}
_MERGE_SECONDS = (0.3, 1, 3, LEASE_SECONDS + 1.5)
_CHANCES = {h.COMPLETE: 0.2, h.COPY: 0.2, h.PUT: 0.07, h.DELETE: 0.07, h.PART: 0.07}
_CHANCES |= {h.ABORT: 0.07, h.GET: 0.03, h.RECORD: 0.03}
_OTHER_CHANCE = 0.01
_OBJECT_RECORD = re.compile(r"\.s3-gateway/objects/(.+)\.[^.]+")
_UPLOAD_CALLS = {"PUT": h.PART, "POST": h.COMPLETE, "DELETE": h.ABORT, "GET": h.LIST_PARTS}
_OBJECT_CALLS = {"PUT": h.PUT, "DELETE": h.DELETE, "GET": h.GET, "HEAD": h.HEAD}


def md5(data):
    return hashlib.md5(data).hexdigest()


def _read_call(exchange):
    """The call, and the keys that it concerns."""
    path, _, query = exchange.target.partition("?")
    key, query = unquote(path[1:]), parse_qs(query, keep_blank_values=True)
    call, method = h.VendorCall(h.OTHER, time.monotonic()), exchange.method
    if "delete" in query:
        call.kind, keys = h.DELETE, re.findall(r"<Key>(.*?)</Key>", exchange.body.decode())
        if not keys[0].startswith(".s3-gateway/"):
            return call, keys
        call.kind = h.OTHER
    elif exchange.is_record:
        if (record := _OBJECT_RECORD.fullmatch(key)) and method in ("PUT", "DELETE"):
            call.kind, key = h.RECORD, record[1]
        elif "/staged/" in key and method == "PUT":
            call.kind = h.PART
    elif "uploadId" in query:
        call.kind, call.upload = _UPLOAD_CALLS[method], query["uploadId"][0]
    elif key and query.keys() <= {"versionId"}:
        is_copy = any(name.lower().endswith("-copy-source") for name in exchange.headers)
        call.kind = h.COPY if is_copy else _OBJECT_CALLS[method]
    if call.kind in (h.PUT, h.PART):
        call.content = md5(exchange.body)
    return call, [key]


def _faults_for(call, exchange):
    if call.kind in (h.COMPLETE, h.COPY):
        return (*_ANY_CALL, *[SLOW_MERGE, ORPHANED_MERGE] * 3)
    if exchange.method == "PUT" and exchange.body:
        weight = 6 if len(exchange.body) > h.BUFFERED_BYTES else 1
        return (*_ANY_CALL, *[FLIP_OUT, FLIP_OUT, FLIP_OUT_UNSEEN] * weight)
    if exchange.method == "GET" and (call.kind == h.GET or "?" not in exchange.target):
        return (*_ANY_CALL, *[FLIP_IN] * 7)
    return _ANY_CALL


class Vendor:
    def __init__(self, name, folder, history, seed):
        self.name = name
        self.injected = Counter()
        self.is_calm = True  # no faults but those that are ordered
        self.ambush = None  # called with the gateway that sends the next call of `ambushed` kinds
        self.ambushed = ()
        self._history = history
        self._draw = random.Random(f"{seed} {name} faults")
        self._ordered = {}  # by key: (kinds of call, fault)
        self._merge_seconds = {}  # by target
        self._changes_open = 0
        self._emulator = EmulatorSettings(
            name,
            folder / name,
            VENDOR_ACCESS_KEY,
            VENDOR_SECRET_KEY,
            behaviours={"stale-listing"} if name == "cos" else set(),
            listing_lag_seconds=LISTING_LAG_SECONDS,
        )

    @asynccontextmanager
    async def serving(self, gateways):
        async with AsyncExitStack() as stack:
            direct, self.addresses = listen(), []
            await stack.enter_async_context(serving_emulator(self._emulator, direct, self._observe))
            for gateway in range(gateways):
                listener, proxy = listen(), Proxy(str(address_of(direct)))
                proxy.on(lambda exchange: True, partial(self._intercept, gateway))
                self.addresses.append(str(address_of(listener)))
                await stack.enter_async_context(proxy.serving(listener))
            yield self

    def order(self, key, kinds, fault):
        """The next call of these kinds for this key meets this fault."""
        self._ordered[key.name] = kinds, fault

    async def changes_end(self):
        while self._changes_open:
            await asyncio.sleep(0.05)

    def _observe(self, method, target, headers, body):
        # The emulator reads these for this request before it takes up another.
        seconds = self._merge_seconds.pop((method, target), 0)
        self._emulator.merge_seconds = self._emulator.copy_seconds = seconds

    async def _intercept(self, gateway, exchange):
        exchange.proxy.seen.clear()
        call, keys = _read_call(exchange)
        bucket = exchange.headers["Host"].partition(".")[0].removesuffix(f"-{APPID}")
        names = [name for key in keys if (name := f"{bucket}/{key}") in self._history.keys]
        call.gateway, call.ended = gateway, call.arrived
        for name in names:
            self._history.keys[name].calls.append(call)
        call.fault = fault = self._choose_fault(call, exchange, names)
        if names and self.ambush and call.kind in self.ambushed:
            ambush, self.ambush = self.ambush, None
            call.fault = ambush(gateway)
            fault = SLOW_MERGE if call.kind in (h.COMPLETE, h.COPY) else ""
        return await self._carry_out(call, exchange, fault)

    def _choose_fault(self, call, exchange, names):
        for name in names:
            if call.kind in self._ordered.get(name, [()])[0]:
                return self._ordered.pop(name)[1]
        if self.is_calm:
            return ""
        possible = _faults_for(call, exchange)
        # So that a short run meets every kind.
        if call.kind in _CHANCES and (new := [f for f in possible if not self.injected[f]]):
            return self._draw.choice(new) if self._draw.random() < 0.25 else ""
        chance = _CHANCES.get(call.kind, _OTHER_CHANCE)
        chance *= 2 if len(exchange.body) > h.BUFFERED_BYTES else 1
        return self._draw.choice(possible) if self._draw.random() < chance else ""

    async def _carry_out(self, call, exchange, fault):
        if fault and fault != FLIP_IN:
            self.injected[fault] += 1
        if fault == SWALLOWED:
            await asyncio.sleep(2 * STALL_SECONDS)
        if fault in (DROPPED, SWALLOWED):
            return exchange.cut()
        if fault == REFUSED:
            return await vendor_error(self.name, 503, "ServiceUnavailable")(exchange)
        if fault in (LATE, ORPHANED_MERGE):
            exchange.cut()
        if fault in (FLIP_OUT, FLIP_OUT_UNSEEN) and exchange.body:
            exchange.body = self._flipped(exchange.body)
            call.damaged_to = md5(exchange.body)

        reply = await self._forward(call, exchange, fault)
        if reply is None or fault == FLIP_OUT_UNSEEN:
            return exchange.cut()
        if fault == LOST_REPLY:
            return await cut_in_reply(exchange, reply)
        if fault == FALSE_ERROR:
            return await vendor_error(self.name, 500, "InternalError")(exchange)
        if fault == FLIP_IN and reply.status in (200, 206) and reply.body:
            self.injected[fault] += 1
            reply.body = self._flipped(reply.body)
        call.is_answered = exchange.request.transport is not None
        return reply

    async def _forward(self, call, exchange, fault):
        """The reply, or None if the call has become too late to be carried out."""
        is_change = call.kind in (*h.WRITES, h.RECORD)
        self._changes_open += is_change
        try:
            if fault in (SLOW, LATE):
                latest = _LATEST_SECONDS[self._history.has_locks]
                await asyncio.sleep(self._draw.random() ** 2 * (latest - 0.1))
                if time.monotonic() > call.arrived + latest:
                    return None
            if fault in (SLOW_MERGE, ORPHANED_MERGE):
                seconds = self._draw.choice(_MERGE_SECONDS)
                self._merge_seconds[exchange.method, exchange.target] = seconds
            reply = await exchange.forward()
            call.status = reply.status
            return reply
        finally:
            call.ended = time.monotonic()
            self._changes_open -= is_change

    def _flipped(self, data):
        damaged = bytearray(data)
        damaged[self._draw.randrange(len(data))] ^= 1 << self._draw.randrange(8)
        return bytes(damaged)

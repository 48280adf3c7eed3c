"""What clients do. A story is a few requests on a group of keys that other stories share."""

import asyncio
import copy
import random
from dataclasses import replace
from functools import partial

from tests.faults.writes import history as h
from tests.faults.writes import vendor as faults
from tests.faults.writes.client import RETRIED, Manner
from tests.faults.writes.gateways import STALL_SECONDS
from tests.faults.writes.vendor import md5
from tests.support.stack import MIN_PART

_EDGE = h.BUFFERED_BYTES
_WORTH_A_RETRY = (h.NO_ANSWER, h.CUT_SHORT, h.CONFLICT, *h.SERVER_ERRORS)
_BYTES_IN_FIRST_PARTS = 30_000  # on average for each upload, which keeps the run cheap

# What must have succeeded in a run.
SMALL_PUT, STREAMED_PUT = "puts up to 64 KiB", "puts over 64 KiB"
PLAIN_COPY, CHECKSUM_COPY = "copies", "copies forced through the gateway"
COMPLETES, ABORTS, DELETES, BATCHES = "Completes", "aborts", "deletes", "batch deletes"
READS, LISTINGS = "reads", "listings"
CREATED, SWAPPED = "create-only writes", "compare-and-swaps"
LOST_RACE = "conditions refused"
KINDS = (SMALL_PUT, STREAMED_PUT, PLAIN_COPY, CHECKSUM_COPY, COMPLETES, ABORTS, DELETES, BATCHES)
KINDS += (READS, LISTINGS)
KINDS_WITH_LOCKS = (CREATED, SWAPPED, LOST_RACE)


class Group:
    """Keys in one folder, and what their clients remember."""

    def __init__(self, keys):
        self.keys = keys
        self.bodies = []  # sent lately


class Story:
    def __init__(self, seed, group, client, vendor, gateways):
        self._draw = random.Random(seed)
        self._group, self._client, self._vendor, self._gateways = group, client, vendor, gateways
        self._key = self._draw.choice(group.keys)

    # The stories.

    async def write_and_list(self):
        await self._any_write()
        await self._list()

    async def write_and_read(self):
        write = await self._any_write()
        await self._read()
        if write and write.version not in ("", "null") and self._chance(0.5):
            await self._put()
            await self._client.read(self._key, h.GET_VERSION, self._calmly(), write.version)

    async def scramble(self):
        writes = [self._any_write() for _ in range(self._draw.randint(2, 3))]
        await asyncio.gather(*writes, self._read(), self._draw.choice([self._read, self._list])())
        await self._read()

    async def hang_up_and_write_again(self):
        """The gateway still waits for its first call when the client is two writes further."""
        self._vendor.order(self._key, h.WRITES, faults.SWALLOWED)
        write = self._draw.choice([self._put, self._delete])
        await write(first=Manner(self._gateways.pick(self._draw), patience=0.3))
        await self._put()
        await asyncio.sleep(STALL_SECONDS + 0.3)
        await self._read()

    async def read_over_a_bad_line(self):
        await self._put()
        self._vendor.order(self._key, [h.GET], faults.FLIP_IN)
        await self._client.read(self._key, h.GET, self._calmly())

    async def copy_over_a_bad_line(self):
        """A multipart source has no MD5 for its ETag, which the copy could pass on."""
        source = self._draw.choice([self._key, *self._group.keys])
        writer = self._on(source)
        body = self._body(self._draw.choice([_EDGE, _EDGE + 1]))
        await self._draw.choice([writer._put, writer._multipart])(body)
        if source is not self._key and self._chance(0.5):
            await self._delete()
        outwards = self._key, [h.PUT], self._draw.choice([faults.FLIP_OUT, faults.FLIP_OUT_UNSEEN])
        fault = self._draw.choice([(source, [h.GET], faults.FLIP_IN), outwards])
        await asyncio.gather(self._copy(source, fault), self._soon(self._read))
        await self._read()

    async def put_onto_a_bad_line(self):
        self._vendor.order(self._key, [h.PUT], faults.FLIP_OUT)
        damaged = self._put(self._body(self._draw.choice([_EDGE, _EDGE + 1])))
        await asyncio.gather(damaged, self._soon(self._draw.choice([self._put, self._read])))
        await self._read()

    async def put_the_same_bytes(self):
        body = self._body()
        await self._put(body)
        rival = self._draw.choice([partial(self._put, body), self._put, self._delete])
        await asyncio.gather(self._put(body), rival(), self._soon(self._read))
        await self._read()

    async def complete_and_abort(self):
        if not (upload := await self._upload()):
            return
        op, etags = upload
        rivals = [self._soon(partial(self._abort, op.upload))]
        if self._chance(0.7):
            rivals.append(self._complete(op, etags))
        await asyncio.gather(*rivals)
        await self._read()

    async def race_to_create(self):
        await self._delete()
        await self._race({"create_only": True})

    async def race_to_swap(self):
        seen = await self._read()
        if seen.answer != h.OK:
            seen = await self._put()
        if seen.answer == h.OK:
            await self._race({"if_match": seen.etag})
            if self._chance(0.3):
                await self._delete(if_match=seen.etag)

    async def swap_behind_a_slow_merge(self):
        """The first write may still be running at the vendor when the next one asks."""
        self._vendor.order(self._key, [h.COPY, h.COMPLETE], faults.ORPHANED_MERGE)
        for write in (self._draw.choice([self._copy, self._multipart]), self._put, self._put):
            seen = await self._read()
            await write(**{"if_match": seen.etag} if seen.etag else {"create_only": True})
        await self._read()

    async def _race(self, condition):
        writes = [self._put, self._put, self._put, self._copy, self._multipart]
        writes += [self._delete] * ("if_match" in condition)
        first = self._gateways.pick(self._draw)
        second = self._gateways.pick(self._draw, other_than=first)
        rivals = [
            self._draw.choice(writes)(first=Manner(gateway), **condition)
            for gateway in (first, second, first)[: self._draw.randint(2, 3)]
        ]
        if self._chance(0.15):
            rivals.append(self._put())
        await asyncio.gather(*rivals)
        await self._draw.choice([self._read, self._list])()

    # Their parts.

    def _on(self, key):
        other = copy.copy(self)
        other._key = key
        return other

    def _any_write(self):
        writes = [self._put, self._delete, self._copy, self._multipart, self._delete_many]
        return self._draw.choices(writes, [10, 3, 3, 2, 1])[0]()

    async def _put(self, body=None, first=None, **condition):
        if body is None:
            is_repeat = self._group.bodies and self._chance(0.1)
            body = self._draw.choice(self._group.bodies) if is_repeat else self._body()
        self._group.bodies = [*self._group.bodies[-2:], body]
        op = replace(self._sending(h.PUT, body), stamp=self._stamp(), **condition)
        kind = STREAMED_PUT if len(body) > _EDGE else SMALL_PUT
        return await self._insist(kind, partial(self._client.put, self._key, op, body), first)

    async def _delete(self, first=None, **condition):
        send = partial(self._client.delete, self._key, h.Operation(h.DELETE, **condition))
        return await self._insist(DELETES, send, first)

    async def _delete_many(self):
        await self._insist(BATCHES, partial(self._client.delete_many, self._group.keys))

    async def _copy(self, source=None, fault=None, first=None, **condition):
        source = source or self._draw.choice(self._group.keys)
        seen = await self._client.read(source, h.GET, self._calmly())
        if seen.answer != h.OK:
            return None
        with_checksum = bool(fault) or self._chance(0.4)
        keeps = (with_checksum or source is not self._key) and self._chance(0.4)
        op = h.Operation(h.COPY, content=seen.content, size=seen.size, **condition)
        op.keeps_metadata, op.stamp = keeps, None if keeps else self._stamp()
        if fault:
            self._vendor.order(*fault)
        send = partial(self._client.copy, self._key, op, source, seen.etag, with_checksum)
        return await self._insist(CHECKSUM_COPY if with_checksum else PLAIN_COPY, send, first)

    async def _multipart(self, body=None, first=None, **condition):
        if not (upload := await self._upload(body)):
            return None
        op, etags = upload
        return await self._complete(replace(op, **condition), etags, first)

    async def _upload(self, last_part=None):
        """The Complete to send and its parts' ETags, or None if the upload did not get so far."""
        stamp = self._stamp()
        created = await self._client.create_upload(self._key, stamp, self._calmly())
        if created.answer != h.OK:
            return None
        bodies, smallest = [last_part or self._body(least=16)], MIN_PART[self._vendor.name]
        if self._chance(_BYTES_IN_FIRST_PARTS / smallest):
            bodies.insert(0, self._body(smallest))
        op = replace(self._sending(h.COMPLETE, b"".join(bodies)), has_md5=False)
        op.upload, op.stamp, etags = created.upload, stamp, {}
        for index, body in enumerate(bodies):
            number = (index + 1) * (3 if self._key.bucket_kind == h.STAGED else 1)
            part = replace(self._sending(h.PART, body), upload=op.upload)
            send = partial(self._client.put_part, self._key, part, number, body)
            sent = await send(self._somehow())
            resumes = sent.answer != h.OK and len(bodies) == 1  # and trusts what is listed
            if resumes and (listed := await self._list_parts(op.upload)):
                return replace(op, resumed_part=listed[0]), {number: listed[0]}
            if sent.answer != h.OK and (sent := await send(self._calmly())).answer != h.OK:
                await self._abort(op.upload)
                return None
            etags[number] = sent.etag
        return op, etags

    async def _list_parts(self, upload):
        return await self._client.list_parts(self._key, upload, self._calmly())

    async def _complete(self, op, etags, first=None):
        send = partial(self._client.complete, self._key, op, etags)
        return await self._insist(COMPLETES, send, first)

    async def _abort(self, upload):
        return await self._insist(ABORTS, partial(self._client.abort, self._key, upload))

    async def _read(self):
        kind = h.HEAD if self._chance(0.2) else h.GET
        return self._counted(READS, await self._client.read(self._key, kind, self._calmly()))

    async def _list(self):
        return self._counted(LISTINGS, await self._client.list(self._group.keys, self._calmly()))

    async def _insist(self, kind, send, first=None):
        """Sends a write, and as an SDK does, again after a failure that may pass."""
        op = await send(first or self._somehow())
        for _ in range(2):
            if op.answer not in _WORTH_A_RETRY or self._chance(0.25):
                break
            self._client.counts[RETRIED] += 1
            await asyncio.sleep(self._draw.uniform(0, 0.2))
            op = await send(self._calmly())
        return self._counted(kind, op)

    def _counted(self, kind, op):
        counts = self._client.counts
        if op.answer == h.OK:
            counts.update([kind, *[CREATED] * op.create_only, *[SWAPPED] * bool(op.if_match)])
        counts[LOST_RACE] += op.is_conditional and op.answer == h.UNMET
        return op

    def _calmly(self):
        return Manner(self._gateways.pick(self._draw))

    def _somehow(self):
        manner = self._calmly()
        if self._chance(0.03):
            return replace(manner, cuts_body=True)
        if self._chance(0.15):
            return replace(manner, patience=self._draw.choice([0.01, 0.03, 0.1, 0.5, 1]))
        return manner

    async def _soon(self, action):
        await asyncio.sleep(self._draw.uniform(0, 0.03))
        return await action()

    def _sending(self, kind, body):
        return h.Operation(kind, content=md5(body), size=len(body), has_md5=self._chance(0.3))

    def _body(self, size=None, least=0):
        if size is None:
            sizes = [self._draw.randint(16, 2000), least, _EDGE, _EDGE + 1, 150_000]
            (size,) = self._draw.choices(sizes, [80, 2, 4, 10, 4])
        return self._draw.randbytes(size)

    def _stamp(self):
        return "" if self._chance(0.1) else f"s{self._draw.getrandbits(40):010x}"

    def _chance(self, probability):
        return self._draw.random() < probability


def deck(has_locks):
    """Each story, as often as it is to be told in one round."""
    weights = {
        Story.write_and_list: 6,
        Story.write_and_read: 5,
        Story.scramble: 4,
        Story.hang_up_and_write_again: 1,
        Story.read_over_a_bad_line: 1,
        Story.copy_over_a_bad_line: 2,
        Story.put_onto_a_bad_line: 1,
        Story.put_the_same_bytes: 1,
        Story.complete_and_abort: 2,
        Story.race_to_create: 4 * has_locks,
        Story.race_to_swap: 5 * has_locks,
        Story.swap_behind_a_slow_merge: has_locks,
    }
    return [story for story, weight in weights.items() for _ in range(weight)]

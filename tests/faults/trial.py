"""One upload of a campaign: a client that retries, and the faults that its plan holds."""

import asyncio
import random
import time
from urllib.parse import quote

from tests.faults import client
from tests.faults import plan as kinds
from tests.faults.client import error_of, is_final, part_list_xml
from tests.faults.cloud import MERGE_SECONDS, cut_in_reply, step_of, upload_id_in
from tests.faults.judge import REFUSED, UNACKNOWLEDGED, Content, Judge, crc32_text
from tests.faults.replicas import TIMEOUT_SECONDS
from tests.support.proxy import vendor_error

_TRIES = 25


class Trial:
    """`calm` is a gateway with no proxy behind it, for writing other objects and for looking."""

    def __init__(self, plan, cloud, bucket, key, replicas, calm, session):
        self.plan, self._cloud, self._bucket, self._key = plan, cloud, bucket, key
        self._replicas, self._calm, self._session = replicas, calm, session
        self._path = f"/{bucket}/{quote(key)}"
        self._random = random.Random(plan.seed)
        self._content = Content([self._random.randbytes(size) for size in plan.sizes], "new")
        self._lists = [self._content]
        self._cuts = dict(plan.cuts)
        self._story = plan.story  # until it has been told
        self._requests = {}  # in flight, with the replica of each
        self._is_proving = self._is_intervening = self._is_aborted = False
        self._first_complete = None
        self._refusals = []
        self._interventions = []
        self.judge = Judge(cloud, bucket, key, plan, lambda: self._calmly("HEAD", self._path))
        self.history = []
        self.lost_merge_reply = False

    async def run(self):
        await self._write_old_object()
        self._cloud.trials[self._bucket] = self
        await self._upload()
        await self._first_completes()
        await asyncio.gather(*self._interventions)
        for rival in self._lists[1:]:
            await self._complete(rival)
        await self._repeats()
        del self._cloud.trials[self._bucket]
        await self._cloud.merges_end(self.judge.upload_id)
        await self._close()

    # The client

    async def _upload(self):
        headers = self._content.headers
        if checksum_type := self.plan.checksum_type:
            headers |= {"x-amz-checksum-algorithm": "CRC32", "x-amz-checksum-type": checksum_type}
        created = await self._must("POST", f"{self._path}?uploads", b"", headers)
        self.judge.upload_id = created.text_of("UploadId")
        self._target = f"{self._path}?uploadId={quote(self.judge.upload_id)}"
        for number, data in enumerate(self._content.parts, 1):
            if self._story == kinds.CUT_IN_REQUEST:
                await self._hang_up(self._part(number, data), sent=len(data) // 2)
            await self._must(*self._part(number, data))

    def _part(self, number, data):
        headers = {"x-amz-checksum-crc32": crc32_text(data)} if self.plan.checksum_type else {}
        return "PUT", f"{self._target}&partNumber={number}", data, headers

    def _order(self, content):
        checksums = list(map(crc32_text, content.parts)) if self.plan.checksum_type else None
        headers = {"If-None-Match": "*"} if self.plan.create_only else {}
        return "POST", self._target, part_list_xml(content.etags, checksums), headers

    async def _first_completes(self):
        content, story = self._content, self._story
        self._first_complete = time.monotonic()
        orders = [(content, None)]
        if story == kinds.CUT_IN_REQUEST:
            await self._hang_up(self._order(content), sent=40)
        elif story == kinds.CUT_IN_ANSWER:
            await self._hang_up(self._order(content), received=12)
        elif story == kinds.OVERLAP:
            orders = [(content, replica) for replica in self._replicas.all * 2]
            self._count(story)
        elif story == kinds.SHORTER_LIST:
            self._lists.append(Content(content.parts[:-1], content.label))
            orders = list(zip(self._lists, self._random.sample(self._replicas.all, 2), strict=True))
            self._count(story)

        async def after_a_moment(content, replica):
            await asyncio.sleep(self._random.uniform(0, MERGE_SECONDS) if replica else 0)
            await self._complete(content, replica)

        await asyncio.gather(*(after_a_moment(*order) for order in orders))

    async def _repeats(self):
        await self._cloud.merges_end(self.judge.upload_id)
        for content in self._lists:
            for replica in self._replicas.all:
                await self._complete(content, replica)
                self._count(kinds.REPEAT)

    async def _complete(self, content, replica=None):
        for _ in range(_TRIES):
            is_repeat = self.judge.result is not None
            answer = await self._send(self._order(content), replica)
            await self.judge.hear(content, answer, is_repeat)
            if is_final(answer):
                if code := error_of(answer):
                    self._refusals.append((content, code, time.monotonic() - self._first_complete))
                if code == "NoSuchUpload" and self._is_open():
                    self.judge.note(REFUSED, "NoSuchUpload while the vendor had the upload open")
                return
            replica = None
            await asyncio.sleep(0.05)

    def _is_open(self):
        is_merging = self._cloud.merging[self.judge.upload_id]
        return not (self._is_aborted or self.judge.merged or is_merging)

    async def _close(self):
        judge = self.judge
        await judge.close(self._lists)
        for content, code, seconds in self._refusals:
            # A client takes these for final. Past the time limit the gateway may give up.
            is_premature = code == "PreconditionFailed" or seconds < TIMEOUT_SECONDS
            if judge.is_merged(content) and code != "InvalidPart" and is_premature:
                judge.note(UNACKNOWLEDGED, f"{code} after {seconds:.1f} s")
        must_fail = self._is_aborted or (self.plan.create_only and judge.bystander)
        if not judge.merged and not must_fail:
            judge.note(REFUSED, str({code for _, code, _ in self._refusals}))

    async def _must(self, *request, or_else=""):
        for _ in range(_TRIES):
            if is_final(answer := await self._send(request)):
                break
            await asyncio.sleep(0.05)
        assert answer and error_of(answer) in ("", or_else), (request[:2], answer, self.history)
        return answer

    async def _send(self, request, replica=None):
        replicas = self._replicas
        replica = await (replicas.when_up(replica) if replica else replicas.pick(self._random))
        task = asyncio.create_task(client.send(self._session, replica.raw, *request))
        self._requests[task] = replica
        await asyncio.wait([task])
        del self._requests[task]
        answer = None if task.cancelled() else task.result()
        outcome = (error_of(answer) or "OK") if answer else "no answer"
        self.history.append(f"<{request[0]} on {replicas.all.index(replica)}: {outcome}>")
        return answer

    async def _hang_up(self, request, **where):
        replica = await self._replicas.pick(self._random)
        if await client.hang_up(replica.raw, *request, **where):
            self._count(self.plan.story)

    # Other writers

    async def _calmly(self, *request):
        answer = await client.send(self._session, self._calm, *request)
        assert not error_of(answer), (request[:2], answer)
        return answer

    async def _write_old_object(self):
        if self.plan.old == kinds.TWIN:
            await self._write_twin("old")
        elif self.plan.old == kinds.SAME_SIZE:
            old = self.judge.bystander = Content([self._content.data[::-1]], "old")
            await self._calmly("PUT", self._path, old.data, old.headers)

    async def _write_twin(self, label):
        twin = self.judge.bystander = Content(self._content.parts, label)
        created = await self._calmly("POST", f"{self._path}?uploads", b"", twin.headers)
        target = f"{self._path}?uploadId={quote(created.text_of('UploadId'))}"
        for number, data in enumerate(twin.parts, 1):
            await self._calmly("PUT", f"{target}&partNumber={number}", data)
        await self._calmly("POST", target, part_list_xml(twin.etags))

    async def _abort(self, story):
        if story == kinds.GATEWAY_ABORT:
            await self._must("DELETE", self._target, or_else="NoSuchUpload")  # on a retry
        else:
            upload_id = self.judge.upload_id
            answer = await self._cloud.direct("DELETE", self._bucket, self._key, uploadId=upload_id)
            assert answer.status == 204, answer
        if story == kinds.ABORT_THEN_TWIN:
            await self._write_twin("later")

    async def _replace_last_part(self):
        *kept, last = self._content.parts
        rival = Content([*kept, self._random.randbytes(len(last))], self._content.label)
        await self._must(*self._part(len(rival.parts), rival.parts[-1]))
        self._lists.append(rival)

    # The proxy

    async def intercept(self, exchange):
        step = step_of(exchange)
        self._is_proving |= step == "read result"
        if step == "HEAD":
            step = "proof HEAD" if self._is_proving else "HEAD before merge"
        self.history.append(step)
        if self._story == kinds.KILL and step == self.plan.kill_step:
            return await self._kill_during(exchange)
        is_own = step == "Complete" and upload_id_in(exchange.target) == self.judge.upload_id
        if is_own and (reply := await self._spoil_complete(exchange)) is not None:
            return reply
        for how in kinds.CUTS:
            cut = kinds.Cut(step, how)
            if self._cuts.get(cut) and (how != kinds.CLIENT_CUT or self._requests):
                self._cuts[cut] -= 1
                self._count(cut)
                return await self._cut(exchange, how)
        reply = await self._cloud.forward(exchange)
        if self._has_merged(exchange) and self.plan.loses_merge_reply:
            self._count(kinds.Cut(step, kinds.CUT_AFTER))
            self.lost_merge_reply = True
            return exchange.cut()
        return reply

    def _has_merged(self, exchange):
        return bool(self.judge.merged) and self.judge.merged.exchange is exchange

    async def _cut(self, exchange, how):
        if how == kinds.CUT_BEFORE:
            return exchange.cut()
        if how == kinds.CLIENT_CUT:
            for request in self._requests:
                request.cancel()
            await asyncio.sleep(0.01)
            return await self._cloud.forward(exchange)
        reply = await self._cloud.forward(exchange)
        self.lost_merge_reply |= self._has_merged(exchange)
        return exchange.cut() if how == kinds.CUT_AFTER else await cut_in_reply(exchange, reply)

    async def _kill_during(self, exchange):
        forwarding = asyncio.create_task(self._cloud.forward(exchange))
        self._story = None
        for replica in list(self._requests.values())[-1:]:
            if await self._replicas.kill(replica):
                self._count(kinds.KILL)
        return await forwarding

    async def _spoil_complete(self, exchange):
        """Tells the story on the first Complete that the vendor gets. None lets it pass on."""
        story, cloud = self._story, self._cloud
        if story in (*kinds.ABORTS, kinds.REPLACED_PART):
            self._story, self._is_aborted = None, story in kinds.ABORTS
            work = self._abort(story) if self._is_aborted else self._replace_last_part()
            self._interventions.append(asyncio.create_task(work))
            self._count(story)
        if self._interventions:
            await asyncio.wait(self._interventions)
        if story in (kinds.ERROR_UNMERGED, kinds.MERGE_FAILS_UNSEEN):
            cloud.doomed.add(self.judge.upload_id)
        elif story not in (kinds.ERROR_MERGED, kinds.CUT_IN_MERGE):
            return None

        self._story = None
        forwarding = asyncio.create_task(cloud.forward(exchange))
        if story in (kinds.CUT_IN_MERGE, kinds.MERGE_FAILS_UNSEEN):
            await asyncio.sleep(MERGE_SECONDS / 5)
            exchange.cut()
        reply = await forwarding
        self.lost_merge_reply |= self._has_merged(exchange)
        if reply.status == 200:
            self._count(story)
        if story == kinds.ERROR_MERGED:
            reply = await vendor_error(cloud.name, 200, "InternalError")(exchange)
        return reply

    def _count(self, kind):
        self._cloud.injected[kind] += 1
        self.history.append(f"[{': '.join(kind) if isinstance(kind, kinds.Cut) else kind}]")

"""A history with indexes, and the questions that several rules ask of it."""

import math
from collections import defaultdict

from tests.simulator.rig import faults
from tests.simulator.rig import history as h

MAKES_AN_OBJECT = (h.PUT, h.COPY, h.COMPLETE)
MAKING_CALLS = (h.PUT, h.COPY, h.MERGE)


def _write_of(request):
    return request.upload if request.kind == h.COMPLETE else request


class Case:
    """All Completes of one upload are one *write*. Any other request is a write of its own."""

    def __init__(self, history):
        self.history, self.setup = history, history.setup
        self.by_label, self.on_key, self.on_upload, self._attempts, self._calls, self._landings = (
            defaultdict(list) for _ in range(6)
        )
        self.creations = {}  # by upload id
        for request in history.requests:
            self.by_label[request.label].append(request)
            self.on_key[request.key].append(request)
            self.on_upload[request.upload].append(request)
            self._attempts[_write_of(request)].append(request)
            if "upload" in request.told:
                self.creations[request.told["upload"]] = request
        for call in history.calls:
            self._calls[call.label].append(call)
        for landing in history.landings:
            if request := self.request_behind(landing):
                self._landings[_write_of(request)].append(landing)
        self.part_landings = {}  # by upload id and number
        for landing in history.part_landings:
            # A Complete of staged parts copies them, which is judged by the object that it makes.
            if (request := self.sender_of(landing.call)).kind == h.PART:
                self.part_landings.setdefault((request.upload, landing.number), []).append(landing)

    def sender_of(self, call):
        """The request, or None if it is the sweep's call. Of a batch, the one for its first key."""
        return next(iter(self.by_label[call.label]), None)

    def request_behind(self, landing):
        requests = self.by_label[self._call_behind(landing).label]
        return next((each for each in requests if each.key == landing.key), None)

    def _call_behind(self, landing):
        """On JSS, a key's next writer writes the record that the last merge has left out."""
        if landing.call.kind != h.WRITE_OBJECT_RECORD or not landing.before:
            return landing.call
        earlier = (each for each in self.history.landings if each.time < landing.time)
        last = [each.call for each in earlier if each.key == landing.key][-1]
        is_its_record = last.kind == h.MERGE and (
            landing.before[-1].stamp != self.creations[last.upload].stamp == landing.after[-1].stamp
        )
        return last if is_its_record else landing.call

    def attempts(self, request):
        """The requests of its write."""
        return self._attempts[_write_of(request)]

    def has_rival_list(self, complete):
        return len({each.content for each in self.attempts(complete)}) > 1

    def versions_during(self, request):
        return [version for state in self.states(request) for version in state]

    def landings(self, request):
        """Those of its write."""
        return self._landings[_write_of(request)]

    def calls(self, request):
        return self._calls[request.label]

    def states(self, request, key=None, until=None):
        """All that the key held while the request ran."""
        return self.history.states[key or request.key].during(request.start, until or request.end)

    def acknowledged_writes(self, key):
        return [each for each in self.on_key[key] if each.kind in h.WRITES and each.answer == h.OK]

    def faults_of(self, request):
        return {call.fault.kind for call in self.calls(request) if call.fault}

    def faulty_calls(self, start, end):
        """Of any request: a gateway shares some calls between requests, and an outage hits all."""
        return [
            call
            for call in self.history.calls
            if call.fault and call.arrived <= end and call.ended + call.fault.seconds >= start
        ]

    def is_denied_for_good(self, start):
        return any(call.fault.kind == faults.DENIED for call in self.faulty_calls(start, math.inf))

    def damaged_contents(self):
        flips = [each for each in self.history.landings if each.call.has_fault(*faults.FLIPS_OUT)]
        return {each.after[-1].content for each in flips if each.after}

    def aborted_at(self, upload):
        """An empty upload is aborted at the vendor by its own Complete, which does not count."""
        life = self.history.uploads[upload]
        enders = self.by_label[life.ended_by.label] if life.ended_by else []
        return life.ended if all(each.kind != h.COMPLETE for each in enders) else math.inf

    def merge_of(self, request):
        """The landing that made the object of the request's upload, or None."""
        landings = self._landings[request.upload]
        return next((each for each in landings if each.call.kind in MAKING_CALLS), None)

    def merges_hiding_upload(self, request):
        """Other requests' merges during this one. OSS and JSS do not know an upload meanwhile."""
        return [
            call
            for call in self.history.calls
            if (call.kind, call.upload) == (h.MERGE, request.upload) and call.label != request.label
            if self.setup.cloud != "cos" and call.arrived <= request.end
            if call.ended >= request.start
        ]

    def fits(self, request, version, time):
        """Whether the version, at that time, is one that the request asks for."""
        asked = self.creations[request.upload] if request.kind == h.COMPLETE else request
        sources = self._sources(request, version, time)
        stamps = [each.stamp for each in sources] if asked.stamp is None else [asked.stamp]
        tags = [each.tags for each in sources] if asked.tags is None else [asked.tags]
        return (
            self.has_bytes(request, version, time)
            and version.stamp in stamps
            and version.tags in tags
            and (version.acl, version.encryption) == (asked.acl or h.PRIVATE, asked.encryption)
        )

    def has_bytes(self, request, version, time):
        if request.kind == h.COPY:
            return bool(self._sources(request, version, time))
        is_damaged = request.kind == h.COMPLETE and self._is_damaged_part(request, version)
        return is_damaged or version.content == request.content

    def _sources(self, copy, version, time):
        """What the copy's source was until then, while it had this version's bytes."""
        states = self.states(copy, copy.source, time) if copy.source else []
        found = [h.version_in(state, copy.source_version) for state in states]
        return [each for each in found if each and each.content == version.content]

    def _is_damaged_part(self, complete, version):
        """The client took the damaged part's ETag from ListParts, as its own part had failed."""
        requests = self.on_upload[complete.upload]
        return (
            version.content != complete.content
            and version.content.size == complete.content.size
            and any(each.kind == h.LIST_PARTS for each in requests)
            and any(
                is_unguarded(part) and part.answer != h.OK and self._has_lost_verdict(part)
                for part in requests
                if part.kind == h.PART and self.faults_of(part) & set(faults.FLIPS_OUT)
            )
        )

    def _has_lost_verdict(self, part):
        """A lost reply alone is not enough, where there are records to note the doubt in."""
        calls = self.faulty_calls(part.start, part.end)
        was_hindered = any(not call.has_fault(*faults.FLIPS_OUT) for call in calls)
        is_unseen = faults.FLIP_OUT_UNSEEN in self.faults_of(part)
        has_no_records = not self.setup.shares_records
        is_recorded_apart = self.setup.splits_records and any(
            each.kind == h.LIST_PARTS and each.replica != part.replica
            for each in self.on_upload[part.upload]
        )
        is_lost = part.answer == h.NO_ANSWER or was_hindered or (is_unseen and has_no_records)
        return is_lost or is_recorded_apart

    def was_merged_apart(self, request):
        """Its upload was merged by the other replica, whose records it cannot see."""
        merge = self.merge_of(request)
        return self.setup.splits_records and merge and merge.call.replica != request.replica

    def may_have_been_emptied(self, put):
        """On JSS without locks: a DeleteBucket removed an object's record while the put ran."""
        if not self.setup.attributes_are_in_records or self.setup.locks or put.kind != h.PUT:
            return False
        return any(
            call.kind == h.DELETE_OBJECT_RECORD and call.ended > put.start
            for each in self.on_key[put.bucket]
            if each.kind == h.DELETE_BUCKET and each.start < self.over(put)
            for call in self.calls(each)
        )

    def may_share_a_record(self, request, version):
        """On JSS without locks: the request overlapped another write of this version's bytes."""
        if not self.setup.attributes_are_in_records or self.setup.locks or not version:
            return False
        return any(
            other.start < self.over(request) and request.start < self.over(other)
            for other in self.on_key[request.key]
            if other.kind in h.WRITES and other is not request
            if self._concerns(other, version.content)
        )

    def over(self, request):
        """When it had ended, and the vendor was done with its calls.

        What a gateway tidies after a success must be harmless, and so excuses no race.
        """
        calls = self.calls(request)
        if request.answer == h.OK:
            calls = [each for each in calls if each.arrived <= request.end]
            calls = [each for each in calls if each.kind != h.DELETE_OBJECT_RECORD]
        return max([request.end, *(call.ended for call in calls)])

    def _concerns(self, write, content):
        """It writes, replaces or alters an object of those bytes."""
        replaced = self.states(write)[0]
        read = [] if write.content else self.states(write, write.source)
        held = [version.content for state in (replaced, *read) for version in state]
        return content in (write.content, *held)


def agrees(told, version, but=()):
    facts = version._asdict() | {"size": version.content.size if version.content else 0}
    return all(facts.get(name) == value for name, value in told.items() if name not in but)


def is_unguarded(request):
    """The vendor is not told the body's MD5, so it cannot refuse a damaged one."""
    most_held = h.HELD_BYTES if request.kind == h.PUT else h.BUFFERED_BYTES
    return request.content.size > most_held and not request.has_md5


def condition_holds(request, state):
    current = h.version_in(state)
    if request.if_match:
        return current is not None and current.etag == request.if_match
    return current is None or not request.create_only

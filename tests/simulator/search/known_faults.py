"""The faults that the searches find in today's protocol, and how to know each one again.

A violation that fits none of these is new. test_known_faults.py tells each one as a story. When a
fault is mended, its entry goes.
"""

from dataclasses import replace

from tests.simulator.judge import rules
from tests.simulator.judge.case import Case
from tests.simulator.judge.changes import overtaken_writes
from tests.simulator.judge.reads import judge_read
from tests.simulator.rig import faults
from tests.simulator.rig import history as h
from tests.simulator.rig.setups import ON, SCRATCH_BUCKET, SCRATCH_KEY, STAGED

KNOWN_FAULTS = {}  # by name: a test of a violation, whose docstring says what goes wrong
_ATTRIBUTE_WRITES = (h.SET_TAGS, h.SET_ACL)


def name_of(history, finding):
    """The name of the first known fault that fits, or else the rule that was broken."""
    violation = _Violation(history, finding)
    return next((name for name, fits in KNOWN_FAULTS.items() if fits(violation)), finding.rule)


class _Violation:
    def __init__(self, history, finding):
        self.case, self.setup, self.rule = Case(history), history.setup, finding.rule
        self.request = finding.request or h.Request("", "")
        self.kind, self.answer, self.time = self.request.kind, self.request.answer, finding.time
        self.landing = finding.culprit if isinstance(finding.culprit, h.Landing) else None
        self.calls = self.case.calls(self.request)

    def breaks(self, *broken):
        return self.rule in broken

    @property
    def was_sent_again(self):
        """The gateway tried a change more than once, and so it landed once too often."""
        return (
            self.breaks(rules.TWICE, rules.REFUSED_BUT_DONE)
            and self.landing is not None
            and self.landing.call.kind in h.WRITES
            and any(call.kind == self.landing.call.kind and call.nth > 1 for call in self.calls)
        )

    @property
    def has_call_twice(self):
        return any(call.is_change and call.nth > 1 for call in self.calls)

    @property
    def is_untrue_no_such_upload(self):
        is_of_complete = (self.kind, self.answer) == (h.COMPLETE, "NoSuchUpload")
        return is_of_complete and self.breaks(rules.UNTRUE_ERROR)

    @property
    def is_acknowledged_unlanded(self):
        landings = self.case.landings(self.request)
        return self.answer == h.OK and all(each.time > self.request.end for each in landings)

    @property
    def is_after_the_answer(self):
        return self.request.end < self.time

    @property
    def sets_attribute_at_vendor(self):
        return self.kind in _ATTRIBUTE_WRITES and self.setup.cloud != "jss"

    @property
    def follows_attribute_write(self):
        """Nothing but tags and ACLs has changed since the request first landed."""
        first = self.case.landings(self.request)[0]
        between = {
            each.call.kind
            for each in self.case.history.landings
            if each.key == first.key and first.time < each.time < self.time
            if each.call.label != first.call.label
        }
        return bool(between) and between <= set(_ATTRIBUTE_WRITES)

    @property
    def records_differ(self):
        return len({each.records for each in self.setup.replicas}) > 1

    @property
    def is_keyed(self):
        return self.landing.after[-1:] and self.landing.after[-1].encryption in (
            h.KMS,
            h.CUSTOMER_KEY,
        )

    @property
    def stale_fields(self):
        """What a copy onto itself has kept of its source, although that had changed."""
        source = h.version_in(self.landing.before, self.request.source_version)
        made = self.landing.after[-1]
        if source is None or source.content != made.content:
            return {"content"}
        kept = [name for name in ("stamp", "tags") if getattr(self.request, name) is None]
        return {name for name in kept if getattr(source, name) != getattr(made, name)}

    def on_key(self, kind):
        return [each for each in self.case.on_key[self.request.key] if each.kind == kind]

    def has_failed(self, kind):
        return any(call.fault for call in self.case.history.calls if call.kind == kind)


def _known(name):
    return lambda fits: KNOWN_FAULTS.setdefault(name, fits)


@_known("P1")
def _(v):
    """A copy is sent again after a failed look, and the second try lands on a later write."""
    is_late_copy = v.was_sent_again and v.landing.call.kind == h.COPY and v.is_after_the_answer
    return (
        is_late_copy and v.setup.locks and v.landing.before != v.case.landings(v.request)[0].after
    )


@_known("P7")
def _(v):
    """A change that is sent again makes two versions, or two delete markers."""
    return (
        v.was_sent_again
        and len(v.landing.after) > len(v.landing.before)
        and v.landing.after[-1].id != h.NULL
    )


@_known("P2")
def _(v):
    """Without locks, a delete is sent again and removes another client's object."""
    return v.was_sent_again and v.kind == h.DELETE and not v.setup.locks


@_known("P3")
def _(v):
    """A Complete's result is not recorded, and after an overwrite its repeat gets NoSuchUpload."""
    tries = v.case.attempts(v.request) if v.is_untrue_no_such_upload else []
    calls = [call for each in tries for call in v.case.calls(each)]
    never_arrived = all(call.kind != "write-result-record" for call in calls) and any(
        each.answer == h.OK and v.case.faulty_calls(each.start, each.end) for each in tries
    )
    return v.is_untrue_no_such_upload and (v.has_failed("write-result-record") or never_arrived)


@_known("P4")
def _(v):
    """A call that sets tags or an ACL lands after its answer, on a later write."""
    is_late = v.breaks(rules.TWICE, rules.OVERTAKEN) and v.is_after_the_answer
    return is_late and v.sets_attribute_at_vendor


@_known("P6")
def _(v):
    """A copy onto itself from the version null brings back bytes that were replaced meanwhile."""
    is_by_version = v.request.source_version == h.NULL
    return v.breaks(rules.STALE_COPY) and is_by_version and "content" in v.stale_fields


@_known("P5")
def _(v):
    """A copy onto itself brings back metadata that was replaced meanwhile."""
    under_lock = {"stamp", "tags"} if v.setup.cloud == "jss" else {"stamp"}
    return v.breaks(rules.STALE_COPY) and bool(v.stale_fields & under_lock)


@_known("P8")
def _(v):
    """A put under a KMS or customer key lands again after its answer, which changes its ETag."""
    is_late = v.answer == h.OK and v.is_after_the_answer
    return v.was_sent_again and v.kind == h.PUT and v.is_keyed and is_late


@_known("P13a")
def _(v):
    """After a merge of unknown outcome, a look-up that is denied blocks the key for good."""
    return v.breaks(rules.BLOCKED) and v.answer == "AccessDenied"


@_known("P13b")
def _(v):
    """After a merge of unknown outcome, only the records can show that its upload has ended."""
    enders = [each for each in v.on_key(h.ABORT) + v.on_key(h.COMPLETE) if each.answer == h.OK]
    return v.breaks(rules.BLOCKED) and any(
        not v.setup.shares_records or (each.kind == h.ABORT and v.case.faults_of(each))
        for each in enders
    )


@_known("P14")
def _(v):
    """On COS, the wait for listings ends when a look of another kind is denied."""
    writes = [each for each in v.case.acknowledged_writes(v.request.key) if each.end < v.time]
    is_denied = any(faults.DENIED in v.case.faults_of(each) for each in writes)
    return (
        v.breaks(rules.STALE_LISTING)
        and v.kind != h.LIST_PARTS
        and v.setup.cloud == "cos"
        and is_denied
    )


@_known("P19")
def _(v):
    """On COS, a reply that is read late misleads about the vendor's clock, and writes then fail."""
    lines = [line for line in v.case.history.log if line.label == v.request.label]
    has_expired = any("RequestHasExpired" in line.details for line in lines)
    return v.breaks(rules.BLOCKED, rules.STILL_FAILING, rules.NEEDLESS_ERROR) and has_expired


@_known("P20")
def _(v):
    """A replica whose records are in another place takes a running merge for an aborted one."""
    return (
        v.breaks(rules.OVERTAKEN, rules.BROKEN_CONDITION)
        and v.kind == h.COMPLETE
        and v.records_differ
    )


@_known("F1")
def _(v):
    """A copy onto itself that has not landed is reported as done, since the bytes are there."""
    is_onto_itself = v.request.source == v.request.key
    has_failed_call = v.case.faulty_calls(v.request.start, v.request.end)
    is_false = v.breaks(rules.FALSE_SUCCESS) and v.is_acknowledged_unlanded
    return is_false and is_onto_itself and bool(has_failed_call)


@_known("F2")
def _(v):
    """Tags and ACLs take no lock, so they undo other writes or are undone by them."""
    if v.breaks(rules.OVERTAKEN):
        overtaken = overtaken_writes(v.case, v.landing, v.request)
        return v.setup.cloud != "jss" and all(each.kind in _ATTRIBUTE_WRITES for each in overtaken)
    if v.breaks(rules.STALE_COPY):
        return v.stale_fields == {"tags"}
    return v.was_sent_again and (v.sets_attribute_at_vendor or v.follows_attribute_write)


@_known("F3")
def _(v):
    """A put or copy under a KMS or customer key is sent again, and readers see two ETags."""
    return v.was_sent_again and v.is_keyed


@_known("F4")
def _(v):
    """Without locks, a put or copy is sent again and replaces another client's write."""
    return v.was_sent_again and not v.setup.locks


@_known("F5")
def _(v):
    """Without locks, another write's object is taken for the request's own."""
    is_in_doubt = any(call.fault for call in v.calls)
    is_untrue = v.breaks(rules.WRONG_RESULT, rules.FALSE_SUCCESS)
    return is_untrue and v.kind in (h.PUT, h.COPY) and is_in_doubt and not v.setup.locks


@_known("F6")
def _(v):
    """An abort overtakes a Complete, whose repeats then get InternalError, not NoSuchUpload."""
    is_aborted = v.kind == h.COMPLETE and v.case.aborted_at(v.request.upload) < v.time
    return v.breaks(rules.STILL_FAILING, rules.NEEDLESS_ERROR) and is_aborted


@_known("F7")
def _(v):
    """The key is deleted while a Complete reads it for proof, and the client gets that error."""
    is_of_a_read = v.answer in ("MethodNotAllowed", "NoSuchKey", "NoSuchVersion")
    has_read = any(call.kind == h.GET for call in v.calls)
    is_untrue = v.breaks(rules.UNTRUE_ERROR, rules.REFUSED_BUT_DONE)
    return is_untrue and v.kind == h.COMPLETE and is_of_a_read and has_read


@_known("F8")
def _(v):
    """CreateMultipartUpload is sent again, which leaves an upload that no client knows."""
    return v.breaks(rules.TWICE) and v.kind == h.CREATE_UPLOAD


@_known("F9")
def _(v):
    """A replica takes a merge that is recorded in another place for its own Complete or abort."""
    is_false = v.breaks(rules.FALSE_SUCCESS) and v.kind in (h.COMPLETE, h.ABORT)
    merge = is_false and v.records_differ and v.case.merge_of(v.request)
    return bool(merge) and merge.after[-1].content == v.case.request_behind(merge).content


@_known("F10")
def _(v):
    """On OSS, a repeat of an empty upload's Complete puts the empty object again."""
    return v.breaks(rules.TWICE) and v.kind == h.COMPLETE and v.landing.call.kind == h.PUT


@_known("F11")
def _(v):
    """A call is refused after the change has landed, and that is taken for a refusal of it all."""
    return v.breaks(rules.REFUSED_BUT_DONE) and v.answer in ("AccessDenied", "NoSuchBucket")


@_known("F12")
def _(v):
    """While one part list is being merged, another gets NoSuchUpload, though the merge may fail."""
    others = {
        each.label for each in v.case.attempts(v.request) if each.content != v.request.content
    }
    merges = v.case.merges_hiding_upload(v.request) if v.is_untrue_no_such_upload else []
    return any(call.label in others for call in merges)


@_known("F13")
def _(v):
    """DeleteBucket removes the records of a write in flight, which loses metadata or its result."""
    on_bucket = v.case.on_key[SCRATCH_BUCKET]
    calls = [call for each in on_bucket for call in v.case.calls(each) if call.arrived < v.time]
    if v.is_untrue_no_such_upload and v.request.key == SCRATCH_KEY:
        began = v.case.creations[v.request.upload].start
        return any(call.kind == "delete-attempt-record" and call.ended > began for call in calls)
    return (
        v.breaks(rules.WRONG_CHANGE, rules.TWICE, rules.FALSE_SUCCESS, rules.WRONG_READ)
        and (v.landing or v.request).key == SCRATCH_KEY
        and any(call.kind == "delete-object-record" for call in calls)
    )


@_known("F14")
def _(v):
    """A merge lands with an error and the looks after it fail, so its success is never recorded."""
    merge = v.is_untrue_no_such_upload and v.case.merge_of(v.request)
    if not merge or not merge.call.has_fault(faults.FALSE_500, faults.ERROR_INSIDE):
        return False
    merger = v.case.request_behind(merge)
    return merger.answer != h.OK and len(v.case.faulty_calls(merge.call.arrived, merger.end)) > 1


@_known("F15")
def _(v):
    """On JSS, a listing that overlaps a write shows a multipart ETag without its part count."""
    if not (v.breaks(rules.STALE_LISTING) and v.setup.attributes_are_in_records):
        return False
    held = {version.etag for version in v.case.versions_during(v.request)}
    return len(v.case.states(v.request)) > 1 and any(
        each.startswith(f"{etag}-") for etag, _ in v.request.told["rows"] for each in held
    )


@_known("F16")
def _(v):
    """On OSS, if a look fails or the bucket goes, the client's own is called somebody else's."""
    return v.breaks(rules.UNTRUE_ERROR) and v.answer == "BucketAlreadyExists"


@_known("F17")
def _(v):
    """A part is sent again, and one try lands on a later part of that number."""
    return v.breaks(rules.TWICE) and v.kind == h.PART and v.has_call_twice


@_known("F18")
def _(v):
    """CreateBucket or DeleteBucket is sent again, and one try undoes a later request."""
    is_on_bucket = v.kind in (h.CREATE_BUCKET, h.DELETE_BUCKET)
    return v.breaks(rules.TWICE, rules.REFUSED_BUT_DONE) and is_on_bucket and v.has_call_twice


@_known("F19")
def _(v):
    """A Complete succeeds although its object's record was not written, so its checksum is lost."""
    lacks_checksum = v.request.told.get("checksum") == ""
    was_hindered = v.has_failed(h.WRITE_OBJECT_RECORD) or v.has_failed("write-result-record")
    if not (v.breaks(rules.WRONG_READ) and lacks_checksum and was_hindered):
        return False
    told = {name: value for name, value in v.request.told.items() if name != "checksum"}
    return judge_read(v.case, replace(v.request, told=told)) is None


@_known("F20")
def _(v):
    """On JSS, a failed write's record lands late, and outranks a later write's by its clock."""
    is_record = v.landing is not None and v.landing.call.kind == h.WRITE_OBJECT_RECORD
    return v.breaks(rules.OVERTAKEN) and is_record and v.kind in (h.PUT, h.COPY, h.COMPLETE)


@_known("F21")
def _(v):
    """An encrypted merge has an unknown outcome, and the next writer can find no proof of it."""
    if not (merge := v.is_untrue_no_such_upload and v.case.merge_of(v.request)):
        return False
    tries, encryption = v.case.attempts(v.request), merge.after[-1].encryption
    has_rival_list = v.case.has_rival_list(v.request)
    has_no_proof = encryption == h.CUSTOMER_KEY or (encryption == h.KMS and has_rival_list)
    return has_no_proof and v.setup.locks and all(each.answer != h.OK for each in tries)


@_known("F22")
def _(v):
    """On COS without records in the bucket, a null delete marker is acknowledged unlisted."""
    versions = v.case.versions_during(v.request) if v.breaks(rules.STALE_LISTING) else []
    is_marked = any(each.id == h.NULL and not each.content for each in versions)
    lacks_barrier = v.setup.cloud == "cos" and any(each.records != ON for each in v.setup.replicas)
    return is_marked and v.kind == h.LIST_VERSIONS and lacks_barrier


@_known("F23")
def _(v):
    """DeleteBucket answers BucketNotEmpty if another request writes a record meanwhile."""
    return (v.rule, v.answer) == (rules.UNTRUE_ERROR, "BucketNotEmpty") and any(
        call.kind.startswith("write-") and call.label != v.request.label
        for call in v.case.history.calls
        if call.key.startswith(f"{SCRATCH_BUCKET}/") and call.ended >= v.request.start
        if call.arrived <= v.request.end
    )


@_known("F24")
def _(v):
    """A put or copy whose call fails takes an identical version of the same second for its own."""
    if not (v.breaks(rules.FALSE_SUCCESS, rules.TWICE) and v.kind in (h.PUT, h.COPY)):
        return False
    named = h.version_in(v.case.states(v.request)[-1], v.request.told.get("id", ""))
    is_identical = named and named.content and v.case.fits(v.request, named, v.request.end)
    return v.is_acknowledged_unlanded and is_identical and any(call.fault for call in v.calls)


@_known("F25")
def _(v):
    """An abort overtakes a Complete, whose intent to merge then blocks the key all the same."""
    aborts = [each for each in v.on_key(h.ABORT) if each.answer == h.OK]
    return v.breaks(rules.BLOCKED) and any(
        call.kind in ("write-attempt-record", h.MERGE) and call.ended > abort.start
        for abort in aborts
        for complete in v.case.on_upload[abort.upload]
        for call in v.case.calls(complete)
    )


@_known("F26")
def _(v):
    """A Complete is paused until its time is over, and answers by a look from before the pause."""
    timeout = min(each.timeout_seconds for each in v.setup.replicas)
    calls = v.case.faulty_calls(v.request.end - 1, v.request.end)
    is_after_pause = any(call.has_fault(faults.PAUSE) for call in calls)
    return v.is_untrue_no_such_upload and is_after_pause and v.time - v.request.start > timeout


@_known("F27")
def _(v):
    """Two Completes copy the same staged parts under KMS, and one of them gets InvalidPart."""
    if (v.rule, v.answer, v.setup.bucket) != (rules.UNTRUE_ERROR, "InvalidPart", STAGED):
        return False
    is_keyed = v.case.creations[v.request.upload].encryption in (h.KMS, h.CUSTOMER_KEY)
    return is_keyed and len(v.case.attempts(v.request)) > 1


@_known("F28")
def _(v):
    """On JSS, a slow read gets the metadata of a later write of the same bytes."""
    if not (v.breaks(rules.WRONG_READ) and v.setup.attributes_are_in_records):
        return False
    held = {version.content for version in v.case.versions_during(v.request)}
    later = [each for each in v.case.on_key[v.request.key] if v.request.start < each.start < v.time]
    return any(each.kind in h.WRITES and each.content in held for each in later)


@_known("F29")
def _(v):
    """On JSS, the Complete of an aborted upload takes another upload of those bytes for its own."""
    if not (v.breaks(rules.FALSE_SUCCESS) and (v.kind, v.setup.cloud) == (h.COMPLETE, "jss")):
        return False
    tries = v.case.attempts(v.request)
    held = {version.content for each in tries for version in v.case.versions_during(each)}
    return v.case.aborted_at(v.request.upload) < v.time and v.request.content in held


@_known("F30")
def _(v):
    """A replica merges a damaged part, since the verdict on it is recorded in another place."""
    if not (v.kind == h.COMPLETE and v.records_differ):
        return False
    parts = [each for each in v.case.on_upload[v.request.upload] if each.kind == h.PART]
    is_damaged = any(faults.FLIP_OUT in v.case.faults_of(each) for each in parts)
    return is_damaged and v.breaks(rules.WRONG_CHANGE, rules.FALSE_SUCCESS)

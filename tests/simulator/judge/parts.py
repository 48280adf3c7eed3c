"""Parts: what lands under a number, and what UploadPart, ListParts and Complete say of it."""

from tests.simulator.judge import rules
from tests.simulator.judge.rules import Finding
from tests.simulator.rig import faults, setups
from tests.simulator.rig import history as h
from tests.support.stack import MIN_PART


def check(case):
    for landings in case.part_landings.values():
        for index, landing in enumerate(landings):
            request = case.sender_of(landing.call)
            if rule := _rule_broken_by(case, landing, request, landings[:index]):
                yield Finding(rule, landing.time, landing, request)


def _rule_broken_by(case, landing, request, earlier):
    is_as_sent = landing.content == request.content or landing.call.has_fault(*faults.FLIPS_OUT)
    if landing.number != request.part_number or not is_as_sent:
        return rules.WRONG_CHANGE
    if not earlier or (earlier[-1].content, earlier[-1].etag) == (landing.content, landing.etag):
        return None
    if any(each.call.label == request.label for each in earlier):
        return rules.TWICE
    replaced = case.sender_of(earlier[-1].call)
    return rules.LATE_CALL if replaced.answer == h.OK and replaced.start >= request.end else None


def _held(case, request, number):
    """Each landing that stood under the number while the request ran. None stands for no part."""
    timeline = h.Timeline(None)
    for landing in case.part_landings.get((request.upload, number), ()):
        timeline.set(landing.time, landing)
    return timeline.during(request.start, request.end)


def _is_in_doubt(case, request, number):
    """A part of this number was not acknowledged, so the gateway need not vouch for any."""
    sent = [each for each in case.on_upload[request.upload] if each.part_number == number]
    return any(
        (each.answer != h.OK or each.end > request.start) and each.start < request.end
        for each in sent
    )


def judge_part(case, part):
    held = [each for each in _held(case, part, part.part_number) if each]
    etags = [each.etag for each in held if each.content == part.content]
    if not etags:
        return rules.FALSE_SUCCESS
    return None if part.told["etag"] in etags else rules.WRONG_RESULT


def judge_list_of_parts(case, listing):
    told = listing.told["parts"]
    numbers = {number for upload, number in case.part_landings if upload == listing.upload}
    has_ended = case.history.uploads[listing.upload].ended <= listing.end
    for number in numbers | set(told):
        etags = [each and each.etag for each in _held(case, listing, number)]
        may_hide = number not in told and (has_ended or _is_in_doubt(case, listing, number))
        if told.get(number) not in etags and not may_hide:
            return rules.STALE_LISTING
    return None


def is_invalid(case, complete):
    """Whether InvalidPart is true of the Complete's list."""
    has_gaps = [number for number, _, _ in complete.parts][-1] != len(complete.parts)
    if has_gaps and case.setup.cloud == "cos" and case.setup.bucket != setups.STAGED:
        return True
    return any(
        _is_in_doubt(case, complete, number)
        or any(not each or each.etag != etag for each in _held(case, complete, number))
        for number, etag, _ in complete.parts
    )


def is_too_small(case, complete):
    # OSS's refusal of an empty upload is got round by records.
    if not complete.content.size and not case.setup.shares_records:
        return True
    return any(size < MIN_PART[case.setup.cloud] for _, _, size in complete.parts[:-1])

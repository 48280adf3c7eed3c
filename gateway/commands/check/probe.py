"""A short real cycle that holds the gateway's assumptions against what a vendor does."""

import asyncio
import secrets
import signal
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

from gateway.commands.check import guard_trials, listing_trials, multipart_trials, object_trials
from gateway.commands.check.diagnosis import diagnose, evidence, fault_of, vendor_code
from gateway.commands.check.report import Probe, Row
from gateway.commands.check.scratch import Scratch
from gateway.dialects.faults import Fault, VendorError
from gateway.s3.errors import S3Error
from gateway.store.backend.bucket import Bucket
from gateway.store.records.store import RecordStore

Trial = Callable[[Scratch, Row], Awaitable[None]]


def _trials(among_records: Scratch) -> dict[str, Trial]:
    return {
        "write and read": object_trials.round_trip,
        "returned digest": object_trials.stored_digest,
        "stated digests": object_trials.stated_digests,
        "records": partial(object_trials.records, scratch=among_records),
        "listing lag": partial(listing_trials.lag, listing_trials.create),
        "lag of an overwrite": partial(listing_trials.lag, listing_trials.overwrite),
        "lag of a delete": partial(listing_trials.lag, listing_trials.delete),
        "listings never go back": listing_trials.never_go_back,
        "listings keep order": listing_trials.keep_order,
        "listings are sorted": listing_trials.are_sorted,
        "awkward keys": object_trials.awkward_keys,
        "metadata": object_trials.metadata,
        "content headers": object_trials.content_headers,
        "closed range": object_trials.closed_range,
        "open range": object_trials.open_range,
        "suffix range": object_trials.suffix_range,
        "range past the end": object_trials.range_past_the_end,
        "range of empty object": object_trials.range_of_empty_object,
        "copy": object_trials.copy,
        "multipart ETag": multipart_trials.etag_formula,
        "upload marker": multipart_trials.marker,
        "repeated Complete": multipart_trials.repeated_complete,
        "abort against a merge": multipart_trials.abort_against_merge,
        "part gaps": multipart_trials.part_gaps,
        "unlisted part": multipart_trials.unlisted_part,
        "empty last part": multipart_trials.empty_last_part,
        "guard on a put": partial(guard_trials.guard, guard_trials.put),
        "guard on a copy": partial(guard_trials.guard, guard_trials.copy),
        "guard only at Complete": partial(guard_trials.guard, guard_trials.complete),
        "guard in a race": guard_trials.racing_creators,
        "If-Match on a put": partial(guard_trials.if_match, guard_trials.put),
        "If-Match on a copy": partial(guard_trials.if_match, guard_trials.copy),
        "If-Match at Complete": partial(guard_trials.if_match, guard_trials.complete),
        "If-Match on a delete": partial(guard_trials.if_match, guard_trials.delete),
        "If-Match in a race": guard_trials.racing_replacers,
    }


async def run_probe(name: str, bucket: Bucket) -> Probe:
    token, store = secrets.token_hex(8), RecordStore(bucket)
    scratch = Scratch(bucket, f"s3-gateway-probe-{token}/")
    afresh = Scratch(bucket, f"{scratch.prefix}again/")
    among_records = Scratch(store.home, f"{store.prefix}probes/{token}/")
    trials = _trials(among_records)
    probe = Probe(name, scratch.prefix, [Row(point) for point in trials])

    async def attempt(row: Row, place: Scratch = scratch) -> None:
        try:
            await trials[row.point](place, row)
        except S3Error as error:
            # A store may hang up after a refusal, and so cut off another trial's write.
            if fault_of(error) is Fault.CUT and place is scratch:
                return await attempt(row, afresh)
            _fail(row, error, bucket)

    async def cycle() -> None:
        first, *others = probe.points
        await attempt(first)
        if not first.is_bad:  # every other trial writes and reads too
            async with asyncio.TaskGroup() as group:
                for row in others:
                    group.create_task(attempt(row))

    running = asyncio.create_task(cycle())
    with _on_interrupt(running.cancel):
        try:
            await running
        except asyncio.CancelledError:
            probe.interrupted = True
        finally:
            probe.points.append(await _clean_up(afresh, scratch, among_records))
    return probe


def _fail(row: Row, error: S3Error, bucket: Bucket) -> None:
    text, advice, _ = diagnose(error, bucket.backend, bucket.name)
    seen = vendor_code(error)
    if isinstance(error, VendorError) and error.fault and not error.vendor_code:
        seen = "no usable reply"  # the error's code is the gateway's, not the vendor's
        if error.fault is Fault.BAD_REPLY:  # but dialect and endpoint have passed the check
            text = f"The gateway does not believe the reply{evidence(error)}."
            advice = "Clients get an error in place of such a reply."
    row.failed(seen, f"{text} {advice}".strip())


async def _clean_up(*scratches: Scratch) -> Row:
    row = Row("clean-up", "all that was written can be removed")
    advice = []
    for scratch in scratches:
        if errors := await scratch.clean_up():
            text = diagnose(errors[0], scratch.bucket.backend, scratch.bucket.name).text
            advice.append(
                f"{text} Remove any objects, versions and uploads under {scratch.prefix} "
                f"in {scratch.bucket.name}."
            )
    if advice:
        row.failed("something may be left", " ".join(advice))
    else:
        row.holds("no object or upload is left")
    return row


@contextmanager
def _on_interrupt(action: Callable[[], object]) -> Iterator[None]:
    """The first SIGINT or SIGTERM runs `action`, sparing the clean-up. A second one is fatal."""
    loop, numbers = asyncio.get_running_loop(), (signal.SIGINT, signal.SIGTERM)

    def restore() -> None:
        for number in numbers:
            loop.remove_signal_handler(number)

    def interrupt() -> None:
        restore()
        action()

    with suppress(RuntimeError):  # only the main thread gets signals
        for number in numbers:
            loop.add_signal_handler(number, interrupt)
    try:
        yield
    finally:
        restore()

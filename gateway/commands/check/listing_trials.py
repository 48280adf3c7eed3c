"""Trials of listings: their order, how late they show a change, and what the wait assumes."""

import math
from collections.abc import Awaitable, Callable

from gateway.commands.check.report import Row
from gateway.commands.check.scratch import Listing, Scratch
from gateway.concurrency import map_bounded
from gateway.s3.model import Entry, ListPage, ListQuery, Position
from gateway.store.backend.paging import every_entry
from gateway.store.listings.wait import DEFAULT_WAIT_SECONDS

REPEATED_LISTINGS = 8
# Neither rising nor falling, so that an index that catches up in the order of keys is found out.
_ORDER_OF_WRITES = "52704163"
# Sorting by age, without regard to case, or folder by folder gives another order than S3's.
_UNSORTED = ("c", "a/x", "a0", "B", "a-b", "a.d/e")
_MARKERS = ("a-b", "a/m", "a1")  # a key, and names that are none, inside a folder and outside
_HARM = (
    "A listing can miss a write that was acknowledged, and Complete can refuse good parts. "
    "No setting mends this: keep tools that rely on listings off this bucket."
)

# Changes the named object, and returns the ETag that listings should show from then on, if any.
Change = Callable[[Scratch, str], Awaitable[str | None]]


async def create(scratch: Scratch, name: str) -> str:
    return await scratch.put_for_etag(name, b"first")


async def overwrite(scratch: Scratch, name: str) -> str:
    return await scratch.put_for_etag(name, b"second")


async def delete(scratch: Scratch, name: str) -> None:
    await scratch.delete(name)


async def lag(change: Change, scratch: Scratch, row: Row) -> None:
    bucket, name = scratch.bucket, f"{change.__name__}-listed"
    settings, may_lag = bucket.backend.settings, bucket.can.listings_lag
    limit = settings.listing_wait_seconds or DEFAULT_WAIT_SECONDS
    is_awaited = may_lag and settings.listings != "eventual"
    row.assumed = "listed late" if may_lag else "listed at once"
    if is_awaited:
        row.assumed = f"listed within {limit:g} s"
    if change is not create and await _time_to_show(scratch, name, create) is None:
        return row.moot("the object was never listed")
    waited = await _time_to_show(scratch, name, change)
    if waited is None:
        return row.wrong(f"not listed after {scratch.patience:g} s", _HARM)
    seen = f"listed after {waited:.1f} s" if waited else "listed at once"
    if waited and not may_lag:
        return row.wrong(seen, f"The gateway does not wait for this vendor's listings. {_HARM}")
    if is_awaited and waited > limit:
        advice = (
            "Writes will be acknowledged before they are listed. "
            f"Raise listing_wait_seconds to {math.ceil(2 * waited)} or more."
        )
        return row.wrong(seen, advice)
    return row.holds(seen)


async def never_go_back(scratch: Scratch, row: Row) -> None:
    row.assumed = "what one has shown, later ones show too"
    name = "steady"
    for change in (create, overwrite, delete):
        etag = await change(scratch, name)
        if await _wait_for(scratch, name, etag) is None:
            return row.moot("a change was never listed")
        # At once, so that they use several connections and may reach several servers.
        listings = await map_bounded(scratch.listing, [name] * REPEATED_LISTINGS)
        if behind := sum(each.get(name) != etag for each in listings):
            seen = f"{behind} of {len(listings)} later ones lacked the {change.__name__}"
            return row.wrong(seen, _HARM)
    return row.holds(f"none of {3 * REPEATED_LISTINGS} went back")


async def keep_order(scratch: Scratch, row: Row) -> None:
    row.assumed = "once a write is listed, so are those before it"
    folder = "ordered/"
    names = [folder + each for each in _ORDER_OF_WRITES]
    due: list[str] = []
    overtaken: set[str] = set()

    def is_decided(listing: Listing) -> bool:
        # A listing is no snapshot, so it is held only to what those before it have shown.
        overtaken.update(name for name in due if name not in listing)
        newest = max((n for n, name in enumerate(names) if name in listing), default=0)
        was_complete = len(due) == len(names) - 1
        due[:] = names[: max(newest, len(due))]
        return was_complete or bool(overtaken)

    for name in names:
        await create(scratch, name)
        is_decided(await scratch.listing(folder))
    listing, _ = await scratch.watch_listing(folder, is_decided)
    if overtaken:
        row.wrong(f"{len(overtaken)} of {len(names)} writes were listed after later ones", _HARM)
    elif len(listing) < len(names):
        row.moot("a write was never listed")
    else:
        row.holds(f"{len(names)} writes were listed in order")


async def are_sorted(scratch: Scratch, row: Row) -> None:
    bucket, folder = scratch.bucket, "sorted/"
    is_sorted_here = bucket.backend.settings.sorts_listings is False
    row.assumed = "nothing: it sorts them" if is_sorted_here else "in S3's order, from any marker"
    for name in _UNSORTED:
        await scratch.put(folder + name, b"s")
    wanted = {folder + name for name in _UNSORTED}
    listing, _ = await scratch.watch_listing(folder, wanted.issubset)
    if not wanted.issubset(listing):
        return row.moot("a write was never listed")

    faults = []
    if await _listed_by_vendor(scratch, folder, "") != sorted(_UNSORTED):
        faults.append("not in S3's order")
    for marker in _MARKERS:
        later = sorted(name for name in _UNSORTED if name > marker)
        if sorted(await _listed_by_vendor(scratch, folder, marker)) != later:
            faults.append("other keys than those after a marker")
            break
    if not faults:
        return row.holds(f"in order, and right after {len(_MARKERS)} markers")
    seen, sorting = "; ".join(faults), "reads whole listings and sorts them"
    if is_sorted_here:
        return row.harmless(seen, f"sorts_listings is false, so the gateway {sorting}.")
    advice = "A listing can be out of order, and miss or repeat keys after a marker."
    if "sorts_listings" in bucket.dialect.options:
        advice += f" Set sorts_listings: false on this backend. The gateway then {sorting}."
    return row.wrong(seen, advice)


async def _listed_by_vendor(scratch: Scratch, folder: str, marker: str) -> list[str]:
    bucket, prefix = scratch.bucket, scratch.prefix + folder

    async def as_it_comes(query: ListQuery) -> ListPage[Entry]:
        return await bucket.run(bucket.dialect.list_objects(bucket.name, query))

    # On other backends `Bucket` never sorts, and it walks the folders of a hierarchical bucket.
    fetch = as_it_comes if bucket.can.may_ignore_parameters else bucket.list_objects
    query = ListQuery(prefix, after=Position(marker and prefix + marker), escaped=False)
    names = [entry.key.removeprefix(prefix) async for entry in every_entry(fetch, query)]
    return [name for name in names if name in _UNSORTED]  # without entries for the folders


async def _time_to_show(scratch: Scratch, name: str, change: Change) -> float | None:
    return await _wait_for(scratch, name, await change(scratch, name))


async def _wait_for(scratch: Scratch, name: str, etag: str | None) -> float | None:
    """Zero if the first listing shows it, and None if none does."""
    listing, waited = await scratch.watch_listing(name, lambda each: each.get(name) == etag)
    return waited if listing.get(name) == etag else None

"""What each upload of a campaign looks like and what goes wrong with it, drawn from a seed."""

import itertools
import random
from dataclasses import dataclass, field
from typing import NamedTuple

from tests.support.stack import MIN_PART

# What can happen when the gateway calls the vendor for a step.
CUT_BEFORE = "vendor cut before"
CUT_AFTER = "vendor cut after"
CUT_IN_REPLY = "vendor cut in reply"
CLIENT_CUT = "client cut"
CUTS = (CUT_BEFORE, CUT_AFTER, CUT_IN_REPLY, CLIENT_CUT)

_STEPS = (
    *("Create", "part", "ListParts", "HEAD before merge", "Complete", "proof HEAD"),
    *("write upload", "read upload", "write receipt", "list receipts"),
    *("write attempt", "read attempt", "write result", "read result"),
)
# Reached only where two part lists of one length compete and no ETag tells which has won.
READ_BACK = "proof GET"
STEPS = {
    "cos": (*_STEPS, "write fence", "list fences", "list attempts", READ_BACK),
    "oss": _STEPS,
    "jss": (*_STEPS, "write object record", "read object record"),
}
_RECOVERY_STEPS = {
    *("read attempt", "read result", "proof HEAD", "read object record"),
    *("write fence", "list fences", "list attempts"),
}
_CHECKSUM_STEPS = {"write receipt", "list receipts"}
_KILL_STEPS = ("part", "write upload", "write attempt", *["Complete"] * 4, "write result")

# Each upload also has one story.
KILL = "SIGKILL"
CUT_IN_MERGE = "vendor cut while merging"
ERROR_MERGED = "error inside 200, merged"
ERROR_UNMERGED = "error inside 200, not merged"
MERGE_FAILS_UNSEEN = "merge fails after a vendor cut"
OVERLAP = "overlapping duplicates"
CUT_IN_REQUEST = "client cut in its request"
CUT_IN_ANSWER = "client cut in the answer"
SHORTER_LIST = "rival list with fewer parts"
REPLACED_PART = "rival list with a replaced part"
GATEWAY_ABORT = "abort through the gateway"
VENDOR_ABORT = "abort at the vendor"
ABORT_THEN_TWIN = "abort, then an identical upload"
ABORTS = (GATEWAY_ABORT, VENDOR_ABORT, ABORT_THEN_TWIN)
STORIES = (
    *(KILL, CUT_IN_MERGE, ERROR_MERGED, ERROR_UNMERGED, MERGE_FAILS_UNSEEN, OVERLAP),
    *(CUT_IN_REQUEST, CUT_IN_ANSWER, SHORTER_LIST, REPLACED_PART, *ABORTS),
)
REPEAT = "repeat in sequence"

SAME_SIZE, TWIN, NOTHING = "same size", "identical bytes", "no object"
_CUTS_PER_UPLOAD = 4


class Cut(NamedTuple):
    step: str
    how: str


@dataclass
class Plan:
    seed: int
    story: str
    old: str
    sizes: list[int]
    checksum_type: str
    create_only: bool
    kill_step: str
    loses_merge_reply: bool = False
    # How many calls in a row each cut hits. Three outlast the gateway's own retries.
    cuts: dict[Cut, int] = field(default_factory=dict)


def every_cut(cloud):
    return [Cut(*each) for each in itertools.product(STEPS[cloud], CUTS)]


def every_kind(cloud):
    return [*every_cut(cloud), *STORIES, REPEAT]


class Planner:
    """Deals stories and cuts from shuffled decks, so that a short run meets each of them."""

    def __init__(self, cloud, seed):
        self._cloud = cloud
        self._random = random.Random(f"{cloud} {seed}")
        self._stories = self._deal(list(STORIES))
        self._cuts = self._deal([cut for cut in every_cut(cloud) if cut.step != READ_BACK])

    def next_plan(self):
        return self._plan(next(self._stories), list(itertools.islice(self._cuts, _CUTS_PER_UPLOAD)))

    def plan_for(self, kind):
        """For a fault whose step its own upload never reached."""
        if not isinstance(kind, Cut):
            return self._plan(kind, [])
        return self._plan(REPLACED_PART if kind.step == READ_BACK else OVERLAP, [kind])

    def _deal(self, deck):
        while True:
            yield from self._random.sample(deck, len(deck))

    def _plan(self, story, cuts):
        draw, steps = self._random, {cut.step for cut in cuts}
        old = draw.choices((SAME_SIZE, TWIN, NOTHING), (70, 20, 10))[0]
        has_guard = self._cloud != "jss"
        needs_guard = "HEAD before merge" in steps or draw.random() < 0.05
        create_only = has_guard and needs_guard
        if create_only and draw.random() < 0.75:
            old = NOTHING
        count = draw.choices((1, 2, 3), (75, 20, 5))[0]
        count = max(count, 2) if story == SHORTER_LIST else count
        # The last part falls on either side of the size up to which the gateway buffers.
        sizes = [MIN_PART[self._cloud]] * (count - 1) + [draw.randint(100, 150_000)]
        has_checksum = steps & _CHECKSUM_STEPS or draw.random() < 0.2
        checksum_type = draw.choice(("COMPOSITE", "FULL_OBJECT")) if has_checksum else ""
        seed, kill_step = draw.getrandbits(64), draw.choice(_KILL_STEPS)
        plan = Plan(seed, story, old, sizes, checksum_type, create_only, kill_step)
        has_rival = story in (SHORTER_LIST, REPLACED_PART)
        plan.loses_merge_reply = has_rival or bool(steps & _RECOVERY_STEPS)
        if story == REPLACED_PART and READ_BACK in STEPS[self._cloud]:
            cuts = [*cuts, Cut(READ_BACK, draw.choice(CUTS))]
        plan.cuts = {cut: draw.choice((1, 3)) for cut in cuts}
        return plan

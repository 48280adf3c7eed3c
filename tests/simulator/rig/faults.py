"""What can go wrong. Every fault strikes at a vendor call, which gives it a place in a replay."""

import math
from typing import NamedTuple

from tests.simulator.rig import history as h

# The call is not carried out.
DROPPED = "dropped"  # its connection breaks
SWALLOWED = "swallowed"  # nothing more is heard of it
REFUSED = "refused"  # with one 503
THROTTLED = "throttled"  # and so are such calls for that key, for some seconds
DENIED = "denied"  # and so are all calls of its kind, for some seconds or for good
# It is carried out, after some seconds.
SLOW = "slow"
LATE = "late"  # its connection breaks first
# It is carried out, and something befalls the reply.
SLOW_REPLY = "slow-reply"
REPLY_LOST = "reply-lost"
REPLY_CUT = "reply-cut"
FALSE_500 = "false-500"
ERROR_INSIDE = "error-inside-200"
# A merge or a copy fails after some seconds.
WORK_FAILS = "work-fails"
WORK_FAILS_UNSEEN = "work-fails-unseen"  # its connection breaks first
# A bit flips on the way to the vendor, or back.
FLIP_OUT = "flip-out"
FLIP_OUT_UNSEEN = "flip-out-unseen"  # and the reply is lost
FLIP_IN = "flip-in"
# The call takes some seconds, and meanwhile:
HANG_UP = "hang-up"  # the client leaves
CRASH = "crash"  # the gateway dies, and is started again
# The call is carried out at once, and for some seconds:
PAUSE = "pause"  # the gateway does not run
UNREACHABLE = "unreachable"  # the gateway has no connection to the vendor, and gets none
LOCK_STORE_DOWN = "lock-store-down"
LOCK_REPLIES_LOST = "lock-replies-lost"
CLOCK_JUMP = "clock-jump"  # the gateway's wall clock is off by that much from now on
CRASH_BEFORE = "crash-before"  # the gateway dies, and the call never arrives

DELAYING = (SLOW, LATE, WORK_FAILS, WORK_FAILS_UNSEEN, HANG_UP, CRASH)
LOCK_STORE_FAULTS = (LOCK_STORE_DOWN, LOCK_REPLIES_LOST)
OUTAGES = (CRASH, CRASH_BEFORE, PAUSE, UNREACHABLE, CLOCK_JUMP, *LOCK_STORE_FAULTS)
_AT_ANY_CALL = (
    *(DROPPED, SWALLOWED, REFUSED, THROTTLED, DENIED, SLOW, LATE),
    *(SLOW_REPLY, REPLY_LOST, REPLY_CUT, FALSE_500, HANG_UP, *OUTAGES),
)
AT_WORK = (ERROR_INSIDE, WORK_FAILS, WORK_FAILS_UNSEEN)
FLIPS_OUT = (FLIP_OUT, FLIP_OUT_UNSEEN)
KINDS = (*_AT_ANY_CALL, *AT_WORK, *FLIPS_OUT, FLIP_IN)
TIMED = (*DELAYING, THROTTLED, DENIED, SLOW_REPLY, PAUSE, UNREACHABLE, CLOCK_JUMP)
TIMED += LOCK_STORE_FAULTS
FOR_GOOD = math.inf
_LONGEST = 3600


class Fault(NamedTuple):
    kind: str
    seconds: float = 0

    def __str__(self):
        return f"{self.kind}:{self.seconds:g}" if self.seconds else self.kind

    @classmethod
    def parse(cls, text):
        kind, _, seconds = text.partition(":")
        if kind not in KINDS:
            raise ValueError(f"there is no fault called {kind}")
        fault = cls(kind, float(seconds or 0))
        least, most = -_LONGEST * (kind == CLOCK_JUMP), FOR_GOOD if kind == DENIED else _LONGEST
        if not least <= fault.seconds <= most:
            raise ValueError(f"{kind} takes from {least} to {most} seconds")
        return fault


def kinds_for(call, setup):
    kinds = [kind for kind in _AT_ANY_CALL if setup.locks or kind not in LOCK_STORE_FAULTS]
    if call.is_work:
        kinds += AT_WORK
    # Only objects have digests. A flip in a document is left to TCP and TLS.
    if call.size and call.kind.startswith((h.PUT, h.PART, "write")):
        kinds += FLIPS_OUT
    if call.kind == h.GET or call.kind.startswith("read"):
        kinds.append(FLIP_IN)
    return kinds

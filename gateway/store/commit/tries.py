"""What to do after a try that did not return its result. No I/O, and no clock."""

from enum import Enum, auto

from gateway.dialects.faults import Outcome


class Sight(Enum):
    """What a look has shown since the last try."""

    NOTHING = auto()  # it failed, was not possible, or showed somebody else's work
    NO_CHANGE = auto()
    OWN_STATE = auto()  # a change to what this request would leave, as another might too
    OWN_TOKEN = auto()


class Step(Enum):
    SUCCEED = auto()
    SEND_AGAIN = auto()
    LOOK_AGAIN = auto()
    FAIL = auto()  # with the last try's error: nothing has happened
    GIVE_UP = auto()  # with a server error: something may have happened


def next_step(
    tries: list[Outcome], sight: Sight, has_lock: bool, ends_upload: bool, may_send_again: bool
) -> Step:
    """`tries` are as they stood when the look began, and `has_lock` as it stood when that ended."""
    if not any(each.is_unknown for each in tries):
        return Step.SEND_AGAIN if may_send_again else Step.FAIL
    if sight is Sight.OWN_TOKEN:
        return Step.SUCCEED
    if not ends_upload:  # a second landing could be noticed
        if not has_lock:
            return Step.GIVE_UP
        if sight is Sight.OWN_STATE:
            return Step.SUCCEED
        if Outcome.OPEN in tries:
            return Step.LOOK_AGAIN
    return Step.SEND_AGAIN if sight is Sight.NO_CHANGE and may_send_again else Step.GIVE_UP

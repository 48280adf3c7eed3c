"""What to do after a try, for every combination of what is known."""

import itertools

import pytest

from gateway.dialects.faults import Fault, Outcome, fault_error, translate
from gateway.store.commit.tries import Sight, Step, next_step

NOT_SENT, REFUSED, OVER, OPEN = Outcome
NOTHING, NO_CHANGE, OWN_STATE, OWN_TOKEN = Sight
SUCCEED, SEND_AGAIN, LOOK_AGAIN, FAIL, GIVE_UP = Step
BOTH = (True, False)
KNOWN = [[NOT_SENT], [REFUSED], [NOT_SENT, REFUSED]]
ENDED = [[OVER], [REFUSED, OVER], [OVER, REFUSED], [OVER, NOT_SENT]]
RUNNING = [[OPEN], [OVER, OPEN], [OPEN, REFUSED]]
UNKNOWN = ENDED + RUNNING

# fmt: off
TABLE = [
    # tries   sight                            has lock  ends upload  may resend  step
    (KNOWN,   Sight,                           BOTH,     BOTH,        [True],     SEND_AGAIN),
    (KNOWN,   Sight,                           BOTH,     BOTH,        [False],    FAIL),
    (UNKNOWN, [OWN_TOKEN],                     BOTH,     BOTH,        BOTH,       SUCCEED),
    # A put, a copy, a delete and the like.
    (UNKNOWN, [NOTHING, NO_CHANGE, OWN_STATE], [False],  [False],     BOTH,       GIVE_UP),
    (UNKNOWN, [OWN_STATE],                     [True],   [False],     BOTH,       SUCCEED),
    (RUNNING, [NOTHING, NO_CHANGE],            [True],   [False],     BOTH,       LOOK_AGAIN),
    (ENDED,   [NO_CHANGE],                     [True],   [False],     [True],     SEND_AGAIN),
    (ENDED,   [NO_CHANGE],                     [True],   [False],     [False],    GIVE_UP),
    (ENDED,   [NOTHING],                       [True],   [False],     BOTH,       GIVE_UP),
    # A merge or an abort. No change means that the upload is open.
    (UNKNOWN, [NO_CHANGE],                     BOTH,     [True],      [True],     SEND_AGAIN),
    (UNKNOWN, [NO_CHANGE],                     BOTH,     [True],      [False],    GIVE_UP),
    (UNKNOWN, [NOTHING, OWN_STATE],            BOTH,     [True],      BOTH,       GIVE_UP),
]
# fmt: on


@pytest.mark.parametrize("row", TABLE, ids=lambda row: row[-1].name)
def test_a_row_of_the_table(row):
    for tries, sight, has_lock, ends_upload, may_send_again in itertools.product(*row[:-1]):
        facts = {"has_lock": has_lock, "ends_upload": ends_upload, "may_send_again": may_send_again}
        assert next_step(tries, sight, **facts) is row[-1], (tries, sight, facts)


def test_the_table_has_each_combination_once():
    listed = [repr(case) for row in TABLE for case in itertools.product(*row[:-1])]
    possible = itertools.product(KNOWN + UNKNOWN, Sight, BOTH, BOTH, BOTH)
    assert sorted(listed) == sorted(map(repr, possible))


@pytest.mark.parametrize(
    ("error", "outcome"),
    [
        (fault_error(Fault.CONNECT), NOT_SENT),
        (translate({}, 403, "AccessDenied", ""), REFUSED),
        (translate({}, 503, "SlowDown", ""), REFUSED),
        (translate({}, 500, "InternalError", ""), OVER),
        (translate({}, 503, "", ""), OPEN),  # something in front of the vendor may have said it
        (fault_error(Fault.CUT), OPEN),
        (fault_error(Fault.TIMEOUT), OPEN),
        (fault_error(Fault.BAD_REPLY), OPEN),
    ],
)
def test_a_failure_has_one_outcome(error, outcome):
    assert error.outcome is outcome

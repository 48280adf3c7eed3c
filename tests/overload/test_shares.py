"""The rule by which holders share a limit."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.admission.shares import SharedLimit


def shared(limit, holders, first_share=1):
    scarce = SharedLimit()
    scarce.configure(limit, first_share=first_share, rivals=holders - 1)
    return scarce


def take_all(scarce, holder, size=1):
    while scarce.allows(holder, size):
        scarce.add(holder, size)
    return scarce.held_by(holder)


def test_the_only_holder_that_there_can_be_gets_everything():
    assert take_all(shared(1024, holders=1), "a") == 1024


def test_the_shares_are_those_of_the_manual():
    scarce = shared(1024, holders=3)
    assert [take_all(scarce, holder) for holder in "abc"] == [865, 103, 26]


@pytest.mark.parametrize("holders", [2, 10, 129])
def test_each_holder_is_served_though_all_before_it_took_what_they_could(holders):
    scarce = shared(1024, holders)
    shares = [take_all(scarce, holder) for holder in range(holders)]
    assert shares[0] > 0.7 * 1024 and min(shares) >= 1 and sum(shares) <= 1024


def test_holders_whose_requests_end_at_the_same_pace_drift_to_equal_shares():
    scarce = shared(1024, holders=2)
    take_all(scarce, "early")
    for _ in range(100):
        for holder in ("early", "late"):
            scarce.add(holder, -(scarce.held_by(holder) // 10))
        for _ in range(200):
            for holder in ("early", "late"):
                scarce.add(holder, scarce.allows(holder, 1))
    assert abs(scarce.held_by("early") - scarce.held_by("late")) < 20


def test_one_request_may_take_all_but_the_first_shares_of_others():
    scarce = shared(1000, holders=3, first_share=10)
    assert scarce.most_for_one_request == 980
    assert scarce.allows("a", 980) and not scarce.allows("a", 981)


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(-300, 300), st.booleans()), max_size=200))
def test_the_limit_holds_and_a_first_share_is_left_whatever_others_do(steps):
    scarce = shared(1000, holders=5, first_share=20)
    for holder, amount, is_optional in steps:
        if amount < 0:
            scarce.add(holder, max(amount, -scarce.held_by(holder)))
        elif amount <= scarce.spare(holder) if is_optional else scarce.allows(holder, amount):
            scarce.add(holder, amount)
        assert scarce.used <= 1000 and scarce.allows("newcomer", 20)

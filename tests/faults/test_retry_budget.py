"""The table of budgets stays small, whatever names clients give their buckets."""

from gateway import clock
from gateway.upstream.budget import MOST_BUCKETS, TOKENS, RetryBudget


def test_many_names_neither_grow_the_table_nor_free_a_bucket_that_is_still_failing(monkeypatch):
    monkeypatch.setattr(clock, "now", lambda: 1000.0)
    budget = RetryBudget("backend")
    assert sum(budget.allows_retry("busy") for _ in range(2 * TOKENS)) == TOKENS
    for number in range(3 * MOST_BUCKETS):
        assert budget.allows_retry(f"bucket-{number}") and not budget.allows_retry("busy")
    assert len(budget._full_at) == MOST_BUCKETS

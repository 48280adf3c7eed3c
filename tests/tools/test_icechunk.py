"""Icechunk, whose commit is a put that must replace the branch file that it read."""

from tests.tools.harness import LOST_PUT, Steps, has_one_winner, race


def test_two_commits_and_a_conflict(cloud, relay, home):
    cloud.expected_refusals |= LOST_PUT | {("GetObject", "NoSuchKey")}
    icechunk = Steps(home, "icechunk", "Icechunk", relay.url, cloud.make_bucket())
    icechunk("create")
    assert icechunk("add", 1)
    assert icechunk("read") == {"history": ["add 1", "create"], "values": list(range(1, 4001))}

    statuses = race(relay, "branch.main/ref.json")
    accepted = icechunk.at_once(("add", 10), ("add", 20))
    assert has_one_winner(statuses), statuses
    assert sorted(accepted) == [False, True]
    winner = 10 if accepted[0] else 20
    assert icechunk("read") == {
        "history": [f"add {winner}", "add 1", "create"],
        "values": list(range(1 + winner, 4001 + winner)),
    }

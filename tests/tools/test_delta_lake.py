"""Delta Lake, whose commit is a put that must create the log's next file."""

from tests.tools.harness import LOST_PUT, Steps, has_one_winner, race


def test_two_writers_then_optimize_and_vacuum(cloud, relay, home):
    cloud.expected_refusals |= LOST_PUT | {("GetObject", "NoSuchKey")}
    delta = Steps(home, "delta_lake", "Delta Lake", relay.url, cloud.make_bucket())
    ids = list(range(900))
    first, *batches = (ids[start : start + 100] for start in range(0, 900, 100))
    delta("append", [first])

    statuses = race(relay, f"_delta_log/{1:020}.json")
    delta.at_once(("append", batches[:4]), ("append", batches[4:]))
    assert has_one_winner(statuses), statuses
    assert delta("read") == {"version": 8, "files": 9, "ids": ids}

    assert len(delta("optimize_and_vacuum")) == 9
    after = delta("read")
    assert (after["files"], after["ids"]) == (1, ids)
    assert len(cloud.stored("events/part-")) == 1

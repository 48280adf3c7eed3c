"""On COS a write is acknowledged only once listings show it."""

import pytest

from tests.consistency.tools import CREATE, DELETED, OK, WRITES, etag_of
from tests.faults.wire import never
from tests.support.process import wait_until
from tests.support.proxy import vendor_error

pytestmark = [pytest.mark.on("cos"), pytest.mark.usefixtures("stack", "lagging")]


def assert_no_wait_failed(replica):
    assert replica.metric("listing_wait_duration_seconds_count")
    assert replica.metric("listing_waits_failed_total") == 0


@pytest.mark.parametrize("status", ["", "Enabled", "Suspended"])
def test_another_replica_lists_every_change(site, other, status):
    replica = site.replica(**{} if status else {"locks": None})
    if status:
        replica.set_versioning("Enabled")
        replica.set_versioning(status)
    for kind in WRITES:
        answer = replica.prepare(kind, "k", kind.encode()).send()
        assert other.listed()["k"] == etag_of(answer)
    assert replica.delete("k").outcome == DELETED
    (source,) = other.listed()
    assert replica.delete_many({source: None, "never": None}) == {source: None, "never": None}
    assert other.listed() == {}
    assert_no_wait_failed(replica)


def test_versions_and_markers_come_and_go(one, other):
    one.set_versioning("Enabled")
    old, new = one.put("k", b"old"), one.put("k", b"new")
    ids = [each.headers["x-amz-version-id"] for each in (old, new, one.delete("k"))]
    assert other.listed_versions() == set(ids)
    for shown in ({"k": etag_of(new)}, {"k": etag_of(old)}, {}):
        assert one.delete("k", version=ids.pop()).outcome == DELETED
        assert (other.listed(), other.listed_versions()) == (shown, set(ids))
    assert_no_wait_failed(one)


def test_a_repeated_complete_waits_too(site, one, lagging):
    write = site.replica({"listings": "eventual"}).prepare("complete", "k")
    lagging.listing_lag_seconds = 1
    assert write.send(CREATE).outcome == OK
    repeat = write.send(CREATE, through=one)
    assert one.listed() == {"k": etag_of(repeat)}


@pytest.mark.parametrize("kind", WRITES)
def test_the_loser_of_a_race_lists_the_winner(site, one, lagging, kind):
    write, hasty = one.prepare(kind, "k"), site.replica({"listings": "eventual"})
    lagging.listing_lag_seconds = 0.7
    winner = hasty.put("k", b"winner")
    assert write.send(CREATE).status == 412
    assert one.listed()["k"] == etag_of(winner)
    assert hasty.delete("k").outcome == DELETED
    assert write.send({"If-Match": etag_of(winner)}).status == 404
    assert "k" not in one.listed()


def test_the_lock_is_free_during_the_wait(site, one, lagging):
    lagging.listing_lag_seconds = 60
    waiting = site.meanwhile(one.put, "k", b"first")
    wait_until(lambda: any(each.is_listing for each in site.proxy.seen))
    assert site.replica({"listings": "eventual"}, wait=0.05).put("k", b"second").outcome == OK
    lagging.listing_lag_seconds = 0
    assert waiting.result().outcome == OK
    assert_no_wait_failed(one)


def test_writers_of_one_key_all_end_early(site, one):
    changes = [lambda n=n: one.put("k", b"%d" % n) for n in range(9)]
    changes[3::3] = [lambda: one.delete("k")] * 2
    for each in [site.meanwhile(change) for change in changes]:
        assert each.result().outcome in (OK, DELETED)
    assert_no_wait_failed(one)


def test_writers_that_wait_together_share_listings(site, one, other):
    keys = [f"folder/{number:02}" for number in range(24)]
    stalled = site.gate(lambda each: each.is_listing)
    writers = [site.meanwhile(one.put, key) for key in keys]
    wait_until(lambda: len(other.listed()) == len(keys) if stalled.reached.is_set() else False)
    site.proxy.seen.clear()
    stalled.let_through()
    assert {each.result().outcome for each in writers} == {OK}
    assert sum(each.is_listing for each in site.proxy.seen) < len(keys) / 3


@pytest.mark.parametrize("switch", ["stale-listing", "short-pages"])
def test_awkward_keys_among_many_others(site, one, other, lagging, switch):
    quick = site.replica({"listings": "eventual"}, locks=None)
    for number in range(60):
        quick.put(f"d/{'ab'[number % 2]}{number}")
    lagging.behaviours.add(switch)
    ends = ["", " ", "!", "a", "a+b", "a%2F", "aé", "a~", "b\x01", "b<&", "c", "\U0001f600", "/x"]
    keys = [f"d/{end}" for end in ends]
    for each in [site.meanwhile(one.put, key) for key in keys]:
        assert each.result().outcome == OK
    assert other.listed().keys() >= set(keys)
    for each in [site.meanwhile(one.delete, key) for key in keys]:
        assert each.result().outcome == DELETED
    assert other.listed().keys().isdisjoint(keys)
    assert_no_wait_failed(one)


def test_eventual_listings_do_not_wait(site, lagging):
    lagging.listing_lag_seconds = 60
    replica = site.replica({"listings": "eventual"})
    assert replica.put("k").outcome == OK
    assert [each.target for each in site.proxy.seen if each.is_listing] == []
    assert replica.listed() == {}


def test_a_failing_listing_is_tried_again(site, one):
    site.proxy.on(lambda each: each.is_listing, vendor_error("cos", 503, "SlowDown"), times=4)
    assert one.put("k").outcome == OK
    assert "k" in one.listed()


def test_a_wait_that_fails_is_logged_and_counted_and_the_write_stands(site, lagging):
    lagging.listing_lag_seconds = 60
    process, replica = site.process({"listing_wait_seconds": 1})
    assert replica.put("late").outcome == OK
    site.proxy.on(lambda each: each.is_listing, vendor_error("cos", 403, "AccessDenied"))
    assert [replica.put(key).outcome for key in "ab"] == [OK, OK]
    assert replica.read("late") == replica.read("b") == b"plain"

    name = "s3gateway_listing_waits_failed_total"
    assert [process.metric(name, cause=cause) for cause in ("timeout", "denied")] == [1, 2]
    warnings = [line["event"] for line in process.log_lines() if line["level"] == "warning"]
    assert warnings == ["listing_wait_ran_out", "listing_denied"]


def test_a_refusal_waits_no_longer_than_a_write_would(site):
    replica, heads = site.replica({"listing_wait_seconds": 0.5}), []
    assert replica.put("k", b"first").outcome == OK

    def is_second_look(exchange):
        heads.extend([exchange] * (exchange.method == "HEAD"))
        return exchange.method == "HEAD" and len(heads) == 2

    site.proxy.on(is_second_look, lambda exchange: never())
    assert site.meanwhile(replica.put, "k", b"second", CREATE).result(20).status == 412
    assert len(heads) == 2


@pytest.mark.on("cos")
def test_credentials_that_may_not_list_can_delete_a_batch(stack, site):
    replica = site.replica()
    replica.put("k")
    site.proxy.on(lambda each: each.is_listing, vendor_error("cos", 403, "AccessDenied"))
    assert replica.delete_many({"k": None}) == {"k": None}


@pytest.mark.on("cos")
def test_a_batch_delete_in_a_versioned_bucket_shares_listings(stack, site, one, lagging):
    one.set_versioning("Enabled")
    lagging.listing_lag_seconds = 1
    one.delete_many({f"d/{n}": None for n in range(100)})
    assert sum(each.is_listing for each in site.proxy.seen) < 100


@pytest.mark.on("cos")
@pytest.mark.parametrize("records", [True, False])
def test_a_batch_delete_in_many_folders_runs_at_most_16_listings_at_once(stack, site, records):
    running, counts = set(), []

    async def count(exchange):
        running.add(id(exchange))
        counts.append(len(running))
        try:
            return await exchange.forward()
        finally:
            running.remove(id(exchange))

    replica = site.replica({"records": {"enabled": records}}, locks=None)
    site.proxy.on(lambda each: each.is_listing, count)
    assert set(replica.delete_many({f"{n}/k": None for n in range(200)}).values()) == {None}
    assert max(counts) <= 16
    assert len(counts) <= (10 if records else 200)

"""obstore, the Python face of the Rust crate object_store."""

import pytest

from tests.clients.files import digest
from tests.tools.harness import LOST_PUT, Steps, has_one_winner, race


@pytest.fixture
def obstore(cloud, relay, home):
    cloud.expected_refusals |= LOST_PUT
    return Steps(home, "obstore", "obstore", relay.url, cloud.make_bucket())


def test_create_mode(cloud, obstore):
    obstore("put", "key", "first", "create")
    assert obstore("put", "key", "second", "create") == "AlreadyExistsError"
    assert cloud.stored() == {"key": digest(b"first")}


def test_update_mode(cloud, obstore):
    cloud.expected_refusals.add(("PutObject", "NoSuchKey"))
    first = obstore("put", "key", "first", "overwrite")
    second = obstore("put", "key", "second", first)
    assert obstore("put", "key", "stale", first) == "PreconditionError"
    assert obstore("put", "missing", "third", second) == "PreconditionError"
    assert cloud.stored() == {"key": digest(b"second")}


def test_two_counters_lose_no_update(cloud, relay, obstore):
    obstore("put", "counter", "0", "overwrite")
    statuses = race(relay, "/counter")
    obstore.at_once(("count", "counter", 10), ("count", "counter", 10))
    assert has_one_winner(statuses), statuses
    assert cloud.stored() == {"counter": digest(b"20")}

"""What counts as a change of a key."""

import pytest

from gateway.s3.model import Attributes, ObjectInfo
from gateway.store.backend.key_state import KeyState


def state(etag="a", modified=1, version_id="", storage_class=""):
    attributes = Attributes(storage_class=storage_class)
    return KeyState(
        ObjectInfo(
            size=1, etag=etag, modified=modified, version_id=version_id, attributes=attributes
        )
    )


@pytest.mark.parametrize("later", [{"version_id": "null"}, {"storage_class": "GLACIER"}])
def test_a_buckets_own_settings_change_no_key(later):
    assert state(**later) == state()


@pytest.mark.parametrize("later", [{"etag": "b"}, {"modified": 2}, {"version_id": "v2"}])
def test_a_write_does(later):
    assert state(**later) != state()

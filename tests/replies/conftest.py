import pytest

from tests.support.place import Place


@pytest.fixture
def place(stack, bucket):
    """Behind a gateway of its own, since a gateway remembers a store's habits."""
    gateway = stack.another_gateway({"attempts": 2}, limits={"held_put_bytes": 65536})
    return Place(gateway.s3, gateway.raw, bucket)

"""Nothing accumulates in a gateway that meets faults for a long time."""

import pytest

from tests.faults.soak import run_soak


@pytest.mark.slow
@pytest.mark.timeout(1800)
async def test_tasks_sockets_and_memory_return_to_their_level(tmp_path):
    assert await run_soak(tmp_path, 20_000, seed=1) == []

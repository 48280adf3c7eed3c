"""Large XML bodies are parsed while the loop turns; cuts in a chunked body lose nothing."""

from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.s3 import acl, bodies
from gateway.s3.chunked import ChunkPortions
from gateway.s3.errors import S3Error
from gateway.s3.parsing import parse_body
from tests.front import wire
from tests.front.test_fair_turns import Turns

PART = b"<Part><PartNumber>%d</PartNumber><ETag>a</ETag></Part>"


async def test_the_longest_part_list_is_parsed_off_the_loop():
    rows = b"".join(PART % number for number in range(1, 10_001))
    body, turns = b"<CompleteMultipartUpload>%s</CompleteMultipartUpload>" % rows, Turns()
    await turns.start(count_calls=True)
    try:
        parts = await parse_body(bodies.parse_part_list, body)
    finally:
        await turns.stop()
    assert [part.number for part in parts] == list(range(1, 10_001))
    assert turns.most_calls < 5000


@pytest.mark.parametrize("count", [1, 10_000])
async def test_a_refusal_reaches_the_caller(count):
    body = b"<AccessControlPolicy>%s</AccessControlPolicy>" % (b"<Grant/>" * count)
    with pytest.raises(S3Error, match="NotImplemented"):
        await parse_body(acl.parse_policy, body)


@given(st.lists(st.integers(0, 400), max_size=8))
def test_portions_stay_small_wherever_the_reads_end(cuts):
    body = b"".join(wire.frames([b"1\r\n" * 20, b"\n" * 17, *[b"x"] * 2000]))
    edges, portions, seen = [0, *sorted(set(cuts) - {0}), len(body)], ChunkPortions(), []
    for data in (body[first:last] for first, last in pairwise(edges)):
        start = 0
        while start < len(data):
            end = portions.end_of_next(data, start)
            seen.append(data[start:end])
            start = end
    assert b"".join(seen) == body
    assert max(each.count(b"x") for each in seen) <= 257
